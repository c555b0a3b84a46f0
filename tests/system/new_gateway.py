"""A new gateway: installed as the README says, then put to work. The tests share one machine."""

import json
import re
import shlex

import pytest

from epagent.demo import station as plc
from tests.support.cell import LEARN, as_csv, as_lines, script_of
from tests.system import images
from tests.system.gateway import (
    ALARM,
    BASE,
    CHIP,
    CONFIG,
    HEARTBEAT,
    LATCH,
    READY,
    SPOOL,
    WHEELS,
    monitor,
    relay,
)

README = (images.ROOT / "README.md").read_text()
INSTALL, *SET_UP, ENABLE, STATUS = re.search(r"```sh\n(sudo systemd/.*?)```", README, re.DOTALL)[
    1
].splitlines()
ADAPTER = "/dev/ttyUSB0"
PYTHON = "/opt/epagent/current/bin/python"
STATION = f"""
[sources.plc]
type = "modbus"
host = "127.0.0.1"
port = 5020
word_order = "big"
trigger = "counter"
deadline = 14.0
read.counter = "{plc.COUNTER}:u16"
read.part = "{plc.PART}:u32"
read.length = "{plc.LENGTH}:u16"
read.force = "{plc.FORCE}:f32[250]"
write = {{ result = "{plc.RESULT}:u16", done = "{plc.DONE}:u16", heartbeat = "{plc.HEARTBEAT}:u16" }}

[monitors.press]
sources = ["plc"]
sensors = ["force"]
cycle = {{ by = "message", field = "part" }}
resample = "index"
samples = 50
learn = 20

[web]
port = 8080
password_credential = "web-password"
"""
FETCH = """
import sys, urllib.request
path, *body = sys.argv[1:]
data, headers = "".join(body).encode() or None, {"Authorization": "Bearer open sesame 42"}
request = urllib.request.Request(f"http://127.0.0.1:8080{path}", data, headers)
print(urllib.request.urlopen(request).read().decode())
"""


@pytest.fixture(scope="module")
def gateway(boot):
    """Its power was cut the moment that the installer ended."""
    with boot(images.fresh_disk) as gateway:
        gateway.as_engineer(INSTALL)
        gateway.restart_by_power_cut()
        yield gateway


def test_the_install_survives_a_power_cut(gateway):
    gateway.assert_installed_whole()
    assert gateway.run("epagent --version").endswith("(compiled kernel)")
    assert gateway.run("stat -c '%G %a' /dev/gpiochip0") == "gpio 660"
    assert gateway.run("ls /sys/class/net") == "lo"


def test_the_readmes_steps_lead_to_verdicts_despite_a_power_cut(gateway, cell):
    gateway.write(f"{WHEELS}/good.csv", as_csv(cell.readings("." * 20)).decode())
    gateway.as_engineer(" && ".join([*SET_UP, "sudo epagent export baseline.json"]))
    gateway.restart_by_power_cut()
    assert json.loads(gateway.run(f"cat {WHEELS}/baseline.json"))
    gateway.as_engineer(ENABLE)
    assert "monitor cycle: OK" in gateway.as_engineer(STATUS)

    assert not gateway.succeeds("runuser -u engineer -- epagent status")
    gateway.run("usermod -aG epagent engineer")
    gateway.write(f"{WHEELS}/today.csv", as_csv(cell.readings("..X")).decode())
    gateway.as_engineer(f"cp today.csv {SPOOL}")
    gateway.wait_for_verdict("cycle", cell.number)
    assert script_of(gateway.verdicts("cycle")) == "..X"
    assert "monitor cycle: ALARM" in gateway.as_engineer("epagent status")


def test_gpio_lines_follow_the_alarm_with_no_glitch(gateway, cell):
    gateway.run(f"echo pull-up > {CHIP}/sim_gpio{ALARM}/pull")  # the relay's resistor: high is off
    gateway.trace_lines()
    grasp = monitor("grasp", keys=LATCH)
    gateway.serve(grasp + relay())
    for level in (1, 0, 1):
        gateway.wait_for_level(HEARTBEAT, level)
    assert (gateway.level(ALARM), gateway.level(READY)) == (1, 0)
    gateway.send("grasp", cell.learning())
    gateway.wait_for_level(READY, 1)
    gateway.send("grasp", cell.readings(".X."))
    gateway.wait_for_level(ALARM, 0)

    for config in (grasp + relay() + monitor("other"), grasp + relay(beat=0.5)):
        gateway.write(CONFIG, BASE + config)
        gateway.run("systemctl reload epagent")
        for level in (1, 0, 1):
            gateway.wait_for_level(HEARTBEAT, level)
        assert (gateway.history_of(ALARM), gateway.history_of(READY)) == ("10", "01")

    gateway.run("epagent ack")
    gateway.wait_for_level(ALARM, 1)
    gateway.run("systemctl stop epagent")
    assert (gateway.history_of(ALARM), gateway.history_of(READY)) == ("101-", "010-")


def test_a_reload_takes_a_good_file_and_fails_on_one_that_is_refused(gateway, cell):
    gateway.serve(monitor("grasp"))
    daemon = gateway.unit("MainPID")
    good = BASE + monitor("grasp") + monitor("added")
    gateway.write(CONFIG, good)
    gateway.run("systemctl reload epagent")
    assert set(gateway.status()["monitors"]) == {"grasp", "added"}

    # A typo, and a valid file that only a restart can take.
    for bad, cause in (
        (good.replace("samples", "smaples"), "smaples"),
        (good.replace("cell7", "c8"), "restart"),
    ):
        gateway.write(CONFIG, bad)
        assert not gateway.succeeds("systemctl reload epagent")
        assert cause in " ".join(gateway.status()["health"]["warnings"])
    gateway.send("added", cell.readings("."))
    assert gateway.unit("MainPID") == daemon


def test_the_watchdog_leaves_an_idle_daemon_and_replaces_a_frozen_one(gateway, cell):
    gateway.serve(monitor("grasp", keys=LATCH) + relay())
    gateway.send("grasp", cell.learning() + cell.readings("X"))
    daemon = gateway.unit("MainPID")
    assert gateway.unit("WatchdogUSec") == "1min"
    for _ in range(3):
        fed = gateway.unit("WatchdogTimestampMonotonic")
        gateway.wait_until(
            f"! systemctl show --property WatchdogTimestampMonotonic epagent | grep -q ={fed}$"
        )
    assert gateway.unit("MainPID") == daemon

    gateway.run(f"kill -STOP {daemon}")
    gateway.wait_until(f"[ ! -e /proc/{daemon} ]")
    gateway.wait_for_service()
    assert "Watchdog timeout" in gateway.journal()
    gateway.send("grasp", cell.readings("."))
    assert script_of(gateway.verdicts("grasp")) == "L" * LEARN + "X."
    gateway.wait_for_level(ALARM, 0)


def test_a_serial_adapter_may_come_late_and_be_plugged_in_again(gateway, cell):
    gateway.serve(monitor("grasp", f'type = "serial"\nport = "{ADAPTER}"\nbaud = 115200') + relay())
    daemon = gateway.unit("MainPID")
    for script in ("." * LEARN, "..", ".X"):
        link = gateway.status()["health"]["sources"]["grasp"]
        assert not link["up"] and ADAPTER in link["problem"]
        with gateway.plug_in_adapter() as line:
            gateway.wait_until("epagent status | grep -q 'source grasp: up'", pause=2)
            line.sendall(as_lines(cell.readings(script)))
            gateway.wait_for_verdict("grasp", cell.number)
            gateway.wait_for_level(READY, 1)
        gateway.wait_for_level(READY, 0)
        gateway.wait_until(f"[ ! -e {ADAPTER} ]")
    assert script_of(gateway.verdicts("grasp")) == "L" * LEARN + "...X"
    assert gateway.unit("MainPID") == daemon


def test_a_plc_gets_its_answers_and_the_page_takes_a_command_inside_the_sandbox(gateway):
    gateway.run("umask 077 && echo 'open sesame 42' > /root/web-password")
    gateway.run("mkdir -p /etc/systemd/system/epagent.service.d")
    gateway.write(
        "/etc/systemd/system/epagent.service.d/override.conf",
        "[Service]\nLoadCredential=web-password:/root/web-password\n",
    )
    gateway.run("systemctl daemon-reload")
    gateway.serve(STATION)
    press = (images.HERE / "guest/press.py").read_text()
    assert re.fullmatch("4{20,}12", gateway.run(f"timeout 900 {PYTHON} - 5020", press))

    assert "This was good" in gateway.run("python3 - '/monitor?name=press'", FETCH)
    assert "Chart.js" in gateway.run("python3 - /static/Chart.bundle.js", FETCH)
    command = shlex.quote(json.dumps({"command": "ack", "monitor": "press"}))
    assert json.loads(gateway.run(f"python3 - /api/v1/command {command}", FETCH))["ok"]
    assert "sesame" not in gateway.journal()
