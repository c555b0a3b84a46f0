"""Runs epagent with a stand-in for the GPIO chip: python fake_gpio.py run -c FILE

Only `gpiod.request_lines` is replaced; the settings and values are gpiod's own. The "chip" is a file,
which gets a line with the voltages after every change.
"""

import errno
import json
import sys
from pathlib import Path

import gpiod
from gpiod.line import Direction, Value

from epagent.cli import main

NAMES = {"ALARM": 17, "READY": 27, "BEAT": 22}


class Request:
    def __init__(self, path, config, consumer=None):
        self._chip, self._config, self._volts = Path(path), config, {}
        if not self._chip.exists() or any(isinstance(line, str) and line not in NAMES for line in config):
            raise OSError(errno.ENOENT, "No such file or directory")
        assert consumer and all(
            type(s) is gpiod.LineSettings and s.direction is Direction.OUTPUT for s in config.values()
        )
        self.set_values({line: settings.output_value for line, settings in config.items()}, "request")

    def set_values(self, values, step="set"):
        for line, value in values.items():
            assert isinstance(value, Value)
            self._volts[NAMES.get(line, line)] = int((value is Value.ACTIVE) != self._config[line].active_low)
        with self._chip.open("a") as file:
            file.write(json.dumps({"step": step, **self._volts}) + "\n")

    def release(self):
        self.set_values({}, "release")
        self._config = None


if __name__ == "__main__":
    gpiod.request_lines = Request
    sys.exit(main())
