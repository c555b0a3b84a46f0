from collections import Counter

import msgspec
import pytest
import tomli

from epagent.ingest.cycles.cutters import make_assembler
from epagent.ingest.cycles.rows import Run
from epagent.ingest.format_settings import Format
from epagent.ingest.intake import Intake
from epagent.ingest.settings import Layout
from epagent.plugin import Message
from epagent.store.keyvalue import State
from epagent.store.records import StoredMonitor, StoredStreams


class Line:
    """One monitor's way from messages to cycles, set up from TOML. `restart` goes through stored state."""

    def __init__(self, monitor="", source="", **sources):
        defaults = {
            "sources": list(sources or "s"),
            "sensors": ["a", "b"],
            "samples": 3,
            "cycle": {"by": "count"},
        }
        keys = {key: value for key, value in (defaults | tomli.loads(monitor)).items() if value != 0}
        self._layout = msgspec.convert(keys, Layout)
        self._formats = {
            n: msgspec.convert(tomli.loads(t), Format) for n, t in (sources or {"s": source}).items()
        }
        self._stored = State()
        self._open_cycles = StoredMonitor(self._stored, "m").open_cycles
        self.cycles, self.refused, self.details = [], Counter(), ""
        self._load()

    def _refuse(self, reason, detail, count=1):
        self.refused[reason] += count
        self.details += detail + "\n"

    def _load(self):
        self.assembler = make_assembler(self._layout, self._refuse, self._open_cycles.load())
        self._intakes = {
            name: Intake(name, keys, {"m": self._layout}, self._refuse, self._streams(name).load)
            for name, keys in self._formats.items()
        }

    def _streams(self, source):
        return StoredStreams(self._stored, source, self._formats[source].format)

    def restart(self):
        for name, intake in self._intakes.items():
            self._streams(name).save(intake.decoder.save())
        self._open_cycles.save(self.assembler.save())
        self._load()

    def receive(self, *messages, source="s"):
        for _, item in self._intakes[source].read(messages):
            self.cycles += self.assembler.feed(item) if isinstance(item, Run) else self.assembler.notice(item)
        return self

    def send(self, *payloads, topic="t", source="s", **fields):
        encoded = (
            p if isinstance(p, bytes) else p.encode() if isinstance(p, str) else msgspec.json.encode(p)
            for p in payloads
        )
        return self.receive(*(Message(data, topic, **fields) for data in encoded), source=source)

    def stream(self, *pieces, **fields):
        return self.send(*pieces, topic="f.csv", stream="1", **fields)

    def read(self, data):
        return self.stream(data).stream(b"", ending="end").finish()

    def wait(self, seconds):
        self.cycles += self.assembler.wait(seconds) + self.assembler.wait(seconds)
        return self

    def finish(self):
        self.cycles += self.assembler.finish()
        return self

    @property
    def results(self):
        """For each cycle, its curves sensor by sensor, or why it is invalid."""
        return [
            cycle.curves.values.T.round(9).tolist() if cycle.curves else cycle.problem
            for cycle in self.cycles
        ]

    @property
    def ids(self):
        return [cycle.id for cycle in self.cycles]


@pytest.fixture(scope="session")
def line():
    return Line
