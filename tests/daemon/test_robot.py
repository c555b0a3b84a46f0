import json

import pytest

from tests.support.cell import timeless
from tests.support.robot_run import RobotRun


def replayed(data, run):
    return [
        json.loads(line)
        for line in run.agent.cli("replay", "--json", data / "robot/lp1.csv").stdout.splitlines()
    ]


@pytest.mark.parametrize("way", ["mqtt", "serial", "file"])
def test_real_cycles_in_and_verdicts_out(data, way, broker, port, make_agent):
    run = RobotRun(data, way, broker, port, make_agent)
    run.agent.launch()
    run.plant.wait_for_status("online")
    run.send()
    assert timeless(run.check()) == timeless(replayed(data, run))
    assert run.plant.wait_for_events("/grasp/alarm", 1)[0]["verdict"]["cycle"] == "19"
    run.agent.stop()
    run.plant.wait_for_status("offline")
    assert len(run.plant.payloads("/verdict")) == 88


@pytest.mark.parametrize("way", ["mqtt", "file"])
def test_kill_in_the_middle_of_cycles_changes_no_verdict(data, way, mosquitto, port, make_agent):
    run, sent = RobotRun(data, way, mosquitto, port, make_agent), 0
    for cycles in (5, 13, 16, 40):
        run.agent.start()
        run.send(sent, sent := cycles * 15 + 7)
        run.plant.wait_for_events("/verdict", cycles)
        run.agent.kill()
        run.plant.wait_for_status("offline")
    run.send(sent)
    run.agent.start()
    assert timeless(run.check()) == timeless(replayed(data, run))


def test_the_numpy_kernel_gives_the_same_verdicts(data, broker, port, make_agent):
    run = RobotRun(data, "file", broker, port, make_agent, env={"EPAGENT_KERNEL": "numpy"})
    assert run.agent.start().log("starting")[0]["kernel"] == "numpy"
    run.send()
    for ours, theirs in zip(timeless(run.check()), timeless(replayed(data, run)), strict=True):
        assert ours == theirs | {"score": theirs["score"] and pytest.approx(theirs["score"], rel=1e-4)}
