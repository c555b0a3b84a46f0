import pytest

from tests.support.cell import append, config


def test_reload_waits_and_fails_if_the_daemon_refuses_the_file(make_agent):
    agent = make_agent(config()).start()
    agent.edit("[sinks.log]", "[sinks.record]")
    assert "Reloaded" in agent.cli("reload").stdout
    assert list(agent.status()["health"]["sinks"]) == ["record"]
    agent.edit('"cell7"', '"cell8"')  # valid, so only the daemon can refuse it
    assert "needs a restart" in agent.cli("reload", status=1).stderr
    agent.edit('"cell8"', '"cell7"')
    agent.stop()
    assert "not running" in agent.cli("reload", status=3).stderr


@pytest.mark.parametrize(("typo", "named"), [("lern = 13", "'lern'"), ("learn = = 13", "not valid TOML")])
def test_a_typo_does_not_lock_the_operator_out(make_agent, cell, typo, named):
    agent = make_agent(config().replace('"state"', "'elsewhere'  # moved")).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    agent.events(1, "event")
    agent.edit("learn = 13", typo)
    assert named in agent.cli("reload", status=1).stderr
    assert named in agent.cli("ack").stderr
    assert ", acknowledged" in agent.cli("status").stdout
    agent.stop()
    assert named in agent.cli("status", status=2).stderr
