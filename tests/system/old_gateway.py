"""A gateway that runs release 0.1.0: upgraded, and in the end cleared. The tests run in this order."""

import pytest

from tests.support.cell import LEARN, script_of
from tests.system import images
from tests.system.gateway import ALARM, CONFIG, INSTALLED, LATCH, READY, SPOOL, STATE, WHEELS, monitor, relay


@pytest.fixture(scope="module")
def gateway(boot):
    with boot(images.released_disk) as gateway:
        yield gateway


def test_an_upgrade_keeps_the_state_and_survives_a_power_cut(gateway, cell):
    gateway.serve(monitor("grasp", keys=LATCH) + relay())
    gateway.send("grasp", cell.learning() + cell.readings("..h"))
    gateway.run("epagent accept grasp")
    gateway.send("grasp", cell.readings("X"))
    before, alarm = gateway.events(), gateway.status()["monitors"]["grasp"]["alarm"]
    old_release, old_daemon = gateway.run("realpath /opt/epagent/current"), gateway.unit("MainPID")
    split = cell.readings(".")
    gateway.append("grasp", split[:7])

    gateway.as_engineer("sudo systemd/install.sh")
    daemon = gateway.run("systemctl is-active epagent && systemctl show --value --property MainPID epagent")
    gateway.restart_by_power_cut()
    assert daemon.split()[1] != old_daemon
    gateway.assert_installed_whole()
    assert gateway.run("realpath /opt/epagent/current") != old_release

    gateway.wait_for_service()
    gateway.wait_for_level(READY, 1)
    assert gateway.level(ALARM) == 0
    assert gateway.status()["monitors"]["grasp"]["alarm"]["since"] == alarm["since"]
    gateway.send("grasp", split[7:] + cell.readings("hX"))
    assert gateway.events()[: len(before)] == before
    assert script_of(gateway.verdicts("grasp")) == "L" * LEARN + "..XX" + "..X"
    gateway.run("systemctl reload epagent")


def test_an_uninstall_keeps_the_configuration_and_the_state(gateway):
    gateway.wait_for_service()
    daemon, config = gateway.unit("MainPID"), gateway.run(f"cat {CONFIG}")
    verdicts = gateway.verdicts("grasp")
    gateway.as_engineer("sudo /opt/epagent/uninstall.sh")
    assert not gateway.succeeds(f"test -e /proc/{daemon}")
    assert gateway.unit("LoadState") == "not-found"
    assert gateway.run("gpioinfo | grep -c unused") == "8"
    assert gateway.run("find /etc /opt /usr/local -name '*epagent*'") == "/etc/epagent"
    assert not any(gateway.succeeds(f"test -e {path}") for path in INSTALLED.values())
    assert gateway.run(f"cat {CONFIG}") == config and gateway.verdicts("grasp") == verdicts
    assert gateway.run(f"test -s {STATE}/state.db && stat -c %U {STATE}/state.db") == "epagent"


def test_a_purge_leaves_only_the_machines_files(gateway):
    gateway.run(f"{WHEELS}/systemd/uninstall.sh --purge")
    leftovers = "find /etc /opt /usr/local /var/lib /var/spool -path '*epagent*'"
    assert gateway.run(leftovers).split() == [SPOOL, f"{SPOOL}/grasp.jsonl"]
    gateway.run(f"rm {SPOOL}/* && {WHEELS}/systemd/uninstall.sh --purge")
    assert not gateway.run(leftovers)
    assert not gateway.succeeds("grep epagent /etc/passwd /etc/group")
