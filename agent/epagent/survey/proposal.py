"""The hints that go into a survey, and the proposal or the question that comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from epagent.ingest.cycles.rows import Rows


@dataclass(frozen=True)
class Hints:
    """The flags of `init`. `cycle` is a field's name, or "file", "line" or "pause"."""

    format: str | None = None
    sensors: tuple[str, ...] = ()
    cycle: str | None = None
    samples: int | None = None
    recipe: str | None = None


@dataclass
class Proposal:
    """One way to read a sample. `source` and `monitor` are keys for the configuration."""

    source: dict[str, Any]
    monitor: dict[str, Any]
    cycles: list[Rows]  # the valid ones, each samples x sensors
    invalid: list[str]  # what is wrong with each of the others
    left_out: dict[str, str]  # a field, and why
    units: dict[str, str]
    summary: str
    flags: tuple[str, ...]  # the arguments that choose it
    warnings: list[str] = field(default_factory=list)


class Undecided(ValueError):
    """Is raised when no way to read the sample fits, or when several do."""

    def __init__(self, question: str, proposals: Sequence[Proposal] = ()) -> None:
        super().__init__(question)
        self.proposals = list(proposals)
