"""A gateway on release 0.1.0: upgraded, cut off from power, and cleared. The tests run in this order."""

import random
import re
import time

import pytest

from tests.support.cell import LEARN, Cell, as_lines, script_of
from tests.system import images
from tests.system.gateway import (
    ALARM,
    CONFIG,
    EVENTS,
    INSTALLED,
    LATCH,
    READY,
    SPOOL,
    STATE,
    WHEELS,
    monitor,
    relay,
)

STREAMING_CUTS = 8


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


def test_power_cuts_while_streaming_lose_nothing_and_repeat_nothing(gateway):
    """One machine syncs its log. The other does not, so each cut takes the end of its log away."""
    names = ("synced", "unsynced", "unbroken")
    gateway.serve(monitor("grasp", keys=LATCH) + relay() + "".join(map(monitor, names)))
    held, synced, unsynced, chance = Cell(1), Cell(2), Cell(3), random.Random(0)
    gateway.send("grasp", held.learning() + held.readings("X"))
    gateway.send("unsynced", unsynced.learning())
    gateway.write("/root/feed.py", (images.HERE / "guest/feed.py").read_text())
    gateway.write("/root/synced", as_lines(synced.learning() + synced.readings(".....X...." * 200)).decode())

    for _ in range(STREAMING_CUTS):
        gateway.write("/root/unsynced", as_lines(unsynced.readings("." * 300)).decode())
        count = len(gateway.events())
        gateway.run("sync")
        for feed in (f"synced {SPOOL}/synced.jsonl --sync", f"unsynced {SPOOL}/unsynced.jsonl"):
            gateway.run(f"cd /root; setsid --fork python3 feed.py {feed} >/dev/null 2>&1")
        gateway.wait_until(f"[ $(wc -l < {EVENTS}) -gt {count + 30} ]")
        time.sleep(chance.random())
        told = gateway.events()
        gateway.restart_by_power_cut()
        gateway.wait_for_service()
        gateway.wait_until(f"[ $(wc -l < {EVENTS}) -ge {len(told)} ]")
        assert gateway.events()[: len(told)] == told
        gateway.wait_for_level(READY, 1)
        assert gateway.run("gpioinfo | grep -c epagent") == "3" and gateway.level(ALARM) == 0
        assert gateway.unit("NRestarts") == "0"

    gateway.send("unsynced", unsynced.readings("."))
    gateway.run(f"cp {SPOOL}/synced.jsonl {SPOOL}/unbroken.jsonl")
    whole = whole_cycles(gateway, "synced")
    assert LEARN + STREAMING_CUTS < len(whole) < synced.number
    for name in ("synced", "unbroken"):
        gateway.wait_for_verdict(name, whole[-1])
    cut, unbroken = (
        [(verdict["cycle"], verdict["result"], verdict["score"]) for verdict in gateway.verdicts(name)]
        for name in ("synced", "unbroken")
    )
    assert cut == unbroken and [cycle for cycle, *_ in cut] == whole

    judged = [verdict["cycle"] for verdict in gateway.verdicts("unsynced")]
    assert len(judged) == len(set(judged))
    assert set(whole_cycles(gateway, "unsynced")) < set(judged)  # and fewer, or no cut shortened the log

    gateway.run("systemctl stop epagent")
    check = f"import sqlite3; print(*sqlite3.connect('{STATE}/state.db').execute('pragma integrity_check'))"
    assert gateway.run("runuser -u epagent -- python3", check) == "('ok',)"


def whole_cycles(gateway, name):
    log = gateway.run(f"cat {SPOOL}/{name}.jsonl")
    return re.findall(r'^\{"cycle": (\d+), "sample": 14,[^{\n]*\}$', log, re.MULTILINE)


def test_an_uninstall_keeps_the_configuration_and_the_state(gateway):
    gateway.run("systemctl start epagent")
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
    spool = gateway.run(f"find {SPOOL}")
    gateway.run(f"{WHEELS}/systemd/uninstall.sh --purge")
    leftovers = "find /etc /opt /usr/local /var/lib /var/spool -path '*epagent*'"
    assert gateway.run(leftovers) == spool and "grasp.jsonl" in spool
    gateway.run(f"rm {SPOOL}/* && {WHEELS}/systemd/uninstall.sh --purge")
    assert not gateway.run(leftovers)
    assert not gateway.succeeds("grep epagent /etc/passwd /etc/group")
