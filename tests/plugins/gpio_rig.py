"""The real daemon with a stand-in for the GPIO chip."""

import itertools

from tests.support import wait_for
from tests.support.agents import json_lines
from tests.support.cell import append, config

ALARM, READY, BEAT = "17", "27", "22"
WITH_FAKE_CHIP = "import gpiod, tests.support.fake_gpio as fake; gpiod.Chip = fake.Chip"


class Rig:
    def __init__(self, make_agent, lines, **options):
        more = f'{options.pop("more", "")}\n[sinks.relay]\ntype = "gpio"\nchip = "chip"\n{lines}'
        self.agent = make_agent(config(more=more, **options), prepare=WITH_FAKE_CHIP)
        self.chip = self.agent.folder / "chip"
        self.chip.touch()

    def start(self):
        """The daemon is ready without waiting for its sinks."""
        self.agent.start()
        wait_for(lambda: json_lines(self.chip), "the lines to be requested")

    def send(self, readings):
        append(self.agent.folder / "a.in", readings)

    def levels(self, line):
        driven = (step[line] for step in json_lines(self.chip) if step[line] is not None)
        return [level for level, _ in itertools.groupby(driven)]

    def expect(self, line, *levels):
        wait_for(lambda: self.levels(line) == list(levels), lambda: f"{levels}, with {self.levels(line)}")
