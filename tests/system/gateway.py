"""The emulated machine as a gateway: its service, its verdicts and its GPIO lines."""

import json
import re
import shlex
from itertools import groupby

from epagent.demo.robot import SENSORS
from tests.support.cell import LEARN, as_lines
from tests.system.machine import Machine

CONFIG, STATE, SPOOL = "/etc/epagent/config.toml", "/var/lib/epagent", "/var/spool/epagent"
EVENTS = f"{STATE}/events.jsonl"
INSTALLED = {
    "epagent.service": "/etc/systemd/system/epagent.service",
    "epagent.sysusers": "/etc/sysusers.d/epagent.conf",
    "epagent.tmpfiles": "/etc/tmpfiles.d/epagent.conf",
    "epagent.modules": "/etc/modules-load.d/epagent.conf",
    "60-epagent.rules": "/etc/udev/rules.d/60-epagent.rules",
    "uninstall.sh": "/opt/epagent/uninstall.sh",
}
WHEELS = "/home/engineer/wheels"
ALARM, READY, HEARTBEAT = 0, 1, 2
LINES = 8
# Half a cycle must outlast an install or a boot under emulation.
PATIENT_CYCLE = '{ by = "id", field = "cycle", index = "sample", timeout = 3600.0 }'
LATCH = "alarm = { latch = true, clear_after = 1 }"
CHIP = "/sys/devices/platform/gpio-sim.0/gpiochip0"
TRACING = "/sys/kernel/tracing"

BASE = f"""
[agent]
name = "cell7"
state_dir = "{STATE}"

[sinks.log]
type = "jsonl"
path = "{EVENTS}"
"""


def monitor(name, source=None, keys=""):
    """A monitor with a source of the same name, by default a log in the spool."""
    source = source or f'type = "file"\npath = "{SPOOL}/{name}.jsonl"'
    return f"""
[sources.{name}]
{source}

[monitors.{name}]
sources = ["{name}"]
sensors = {json.dumps(SENSORS)}
samples = 15
cycle = {PATIENT_CYCLE}
learn = {LEARN}
{keys}
"""


def relay(beat=1.0):
    return f"""
[sinks.relay]
type = "gpio"
monitors = ["grasp"]
alarm = {{ line = {ALARM}, active_low = true }}
ready = {{ line = {READY} }}
heartbeat = {{ line = {HEARTBEAT}, seconds = {beat} }}
"""


class Gateway(Machine):
    def as_engineer(self, command):
        """In a new login, in the folder that was copied over."""
        return self.run(f"runuser -l engineer -c {shlex.quote(f'cd {WHEELS} && {command}')}")

    def unpack_wheels(self):
        self.run("tar -xf /dev/vdb -C /home/engineer && chown -R engineer: /home/engineer && sync")

    def wait_until(self, test, seconds=600, pause=0.7):
        loop = shlex.quote(f"until {test}; do sleep {pause}; done")
        assert self.succeeds(f"timeout {seconds} sh -c {loop}"), (
            f"waited in vain for {test}\n{self.journal()}"
        )

    def journal(self):
        return self.run("journalctl --unit epagent --lines 40 --no-pager")

    def unit(self, name):
        return self.run(f"systemctl show --value --property {name} epagent")

    def status(self):
        return json.loads(self.run("epagent status --json"))

    def serve(self, config):
        """Starts the service anew, with no state and an empty spool."""
        self.run(f"systemctl stop epagent && rm -rf {STATE}/* {SPOOL}/*")
        self.write(CONFIG, BASE + config)
        assert self.succeeds("systemctl enable --now epagent && sync"), self.journal()

    def restart_by_power_cut(self):
        self.cut_power()
        self.boot()

    def wait_for_service(self):
        self.wait_until("systemctl --quiet is-active epagent", pause=2)

    def append(self, name, readings):
        self.run(f"cat >> {SPOOL}/{name}.jsonl && sync", as_lines(readings).decode())

    def send(self, name, readings):
        """Waits for the last cycle's verdict."""
        self.append(name, readings)
        self.wait_for_verdict(name, readings[-1]["cycle"])

    def wait_for_verdict(self, name, cycle):
        self.wait_until(f"""grep -qs '"monitor": *"{name}", *"cycle": *"{cycle}"' {EVENTS}""")

    def events(self):
        lines = self.attempt(f"cat {EVENTS}").stdout.split("\n")[:-1]  # the last may be unfinished
        return [json.loads(line) for line in lines]

    def verdicts(self, name):
        return [event for event in self.events() if "result" in event and event["monitor"] == name]

    def level(self, line):
        return int(self.run(f"cat {CHIP}/sim_gpio{line}/value"))

    def wait_for_level(self, line, level):
        self.wait_until(f"grep -q {level} {CHIP}/sim_gpio{line}/value")

    def trace_lines(self):
        """Has the kernel record each level that is set, and each line that is let go."""
        self.run(
            f"cd {TRACING} && echo 'p:gpio/released gpio_sim_free line=$arg2:u32' > kprobe_events"
            " && echo 1 > events/gpio/enable"
        )

    def history_of(self, line):
        """The line's levels in turn, with `-` where it was let go."""
        steps = []
        for entry in self.run(f"cat {TRACING}/trace").splitlines():
            if (found := re.search(r"gpio_value: (\d+) set (\d)", entry)) and int(found[1]) % LINES == line:
                steps.append(found[2])
            elif re.search(rf"released: .* line={line}$", entry):
                steps.append("-")
        return "".join(step for step, _ in groupby(steps))

    def assert_installed_whole(self):
        for name, path in INSTALLED.items():
            self.run(f"cmp {WHEELS}/systemd/{name} {path}")
        assert self.unit("LoadState") == "loaded"
        self.run("/usr/bin/python3 - /opt/epagent/current", _CHECK_RECORDS)


# pip lists each file that it installed, with its size.
_CHECK_RECORDS = """
import csv, pathlib, sys
(site,) = pathlib.Path(sys.argv[1]).glob("lib/*/site-packages")
rows = [row for record in site.glob("*/RECORD") for row in csv.reader(record.open())]
sizes = [(name, size, (site / name).stat().st_size) for name, _, size in rows]
short = [name for name, size, found in sizes if size and found != int(size)]
short += [path for path in site.rglob("*.pyc") if not path.stat().st_size]
assert list(site.glob("numpy/__pycache__/*.pyc"))
assert len(rows) > 1000 and not short, short[:10]
"""
