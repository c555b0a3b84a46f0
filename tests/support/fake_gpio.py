"""Runs epagent with a stand-in for the GPIO chip: python fake_gpio.py run -c FILE

Only `gpiod.Chip` is replaced; the settings and values are gpiod's own. The "chip" is a file, which gets a
line with the voltages after every change. Beside it, CHIP.label may hold its label, and CHIP.busy the
numbers of lines that another program holds.
"""

import errno
import json
import os
import sys
from collections import defaultdict
from contextlib import AbstractContextManager
from pathlib import Path
from types import SimpleNamespace

import gpiod
from gpiod.line import Direction, Value

from epagent.cli import main

NAMES = {"ALARM": 17, "READY": 27, "BEAT": 22}
LINES = 32
_volts = defaultdict(lambda: dict.fromkeys(NAMES.values()))
_requested = set()


def _error(number):
    return OSError(number, os.strerror(number))


class Chip(AbstractContextManager):
    def __init__(self, path):
        self.path = path
        if not Path(path).exists():
            raise _error(errno.ENOENT)

    def _beside(self, suffix):
        path = Path(f"{self.path}.{suffix}")
        return path.read_text() if path.exists() else ""

    def get_info(self):
        return SimpleNamespace(label=self._beside("label") or self.path, num_lines=LINES)

    def line_offset_from_id(self, line):
        if isinstance(line, str) and line not in NAMES:
            raise _error(errno.ENOENT)
        if NAMES.get(line, line) >= LINES:
            raise ValueError("out of range")
        return NAMES.get(line, line)

    def get_line_info(self, offset):
        holder = "epagent" if (self.path, offset) in _requested else ""
        holder = "other" if str(offset) in self._beside("busy").split() else holder
        name = next((name for name, number in NAMES.items() if number == offset), "")
        return SimpleNamespace(name=name, used=bool(holder), consumer=holder)

    def request_lines(self, config, consumer):
        if any(self.get_line_info(offset).used for offset in config):
            raise _error(errno.EBUSY)
        return Request(self.path, config)

    def close(self):
        pass

    def __exit__(self, *_):
        self.close()


class Request:
    def __init__(self, path, config):
        self._path = path
        _requested.update((path, offset) for offset in config)
        self.reconfigure_lines(config, "request")

    def reconfigure_lines(self, config, step="reconfigure"):
        assert all(type(s) is gpiod.LineSettings and s.direction is Direction.OUTPUT for s in config.values())
        self._config = config
        self.set_values({line: settings.output_value for line, settings in config.items()}, step)

    def get_values(self):
        if not Path(self._path).exists():
            raise _error(errno.ENODEV)

    def set_values(self, values, step="set"):
        self.get_values()
        for line, value in values.items():
            assert isinstance(value, Value)
            _volts[self._path][line] = int((value is Value.ACTIVE) != self._config[line].active_low)
        with Path(self._path).open("a") as file:
            file.write(json.dumps({"step": step, **_volts[self._path]}) + "\n")

    def release(self):
        _requested.difference_update((self._path, offset) for offset in self._config)
        if Path(self._path).exists():
            self.set_values({}, "release")
        self._config = None


if __name__ == "__main__":
    gpiod.Chip = Chip
    sys.exit(main())
