"""Tries `learn` with the proposed configuration, and then tells the user which commands to run next."""

import argparse
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from epagent.cli.common import printable
from epagent.cli.failure import Failure
from epagent.cli.init.template import SOURCE
from epagent.cli.learn import fitted
from epagent.cli.learning_cycles import Key, collect
from epagent.cli.recordings import Recordings
from epagent.cli.unused_input import UnusedInput
from epagent.config.reader import ConfigError, parse_config
from epagent.config.settings import MAX_LEARN, Config
from epagent.core.checks import model
from epagent.core.checks.screening import MIN_CYCLES
from epagent.store.records import Recording

_NOT_WRITTEN = "nothing was written, because `learn` would fail"

_LISTED_FILES = 3


@dataclass
class Rehearsal:
    """What `learn` found when it was tried on the recording with the proposed configuration."""

    found: dict[Key, list[Recording]]
    surplus: int  # good cycles beyond those that a baseline holds
    invalid: int
    unused: str  # the totals of what was refused
    complaints: list[str]
    learnable: list[Key] = field(default_factory=list)  # those with enough cycles
    warnings: list[str] = field(default_factory=list)

    @property
    def cycles(self) -> int:
        return sum(map(len, self.found.values())) + self.surplus


def checked_config(text: str, path: Path) -> Config:
    try:
        return parse_config(text.encode(), path)
    except ConfigError as error:
        raise Failure(
            printable(f"nothing was written, because the configuration would be refused: {error}")
        ) from None


def as_argument(path: Path) -> str:
    """Writes a path so that no command takes it for a flag, or for SOURCE=DATA."""
    return f"./{path}" if str(path).startswith(("-", f"{SOURCE}=")) else str(path)


def rehearse(config: Config, files: list[Path], *, topics: bool) -> Rehearsal:
    data = [as_argument(file) for file in files]
    options = argparse.Namespace(data=data, topics=topics, source=None, monitor=None, recipe=None)
    told: list[str] = []
    complaints = UnusedInput(lambda _reason, detail: told.append(detail))
    found, surplus, silence, _ = collect(Recordings(config, options), options, MAX_LEARN, complaints)
    complaints.release()
    if not found:
        raise Failure(complaints.blaming(f"{_NOT_WRITTEN} to find a usable cycle", silence))
    invalid = sum(counts["invalid"] for counts in complaints.counts.values())
    rehearsal = Rehearsal(found, surplus, invalid, complaints.summary(), told)
    (settings,) = config.monitors.values()
    for kind, count, most in (
        ("machines", len({monitor for monitor, _ in found}), settings.max_machines),
        ("recipes", len({recipe for _, recipe in found}), settings.max_recipes),
    ):
        if count > most:
            raise Failure(f"{_NOT_WRITTEN}: it holds {count} {kind}, and a monitor takes at most {most}")
    for key, cycles in found.items():
        if len(cycles) >= MIN_CYCLES:
            try:
                report = model.decode(fitted(key[0], settings, cycles).detector).report
            except ValueError as error:
                raise Failure(printable(f"{_NOT_WRITTEN}: {key[0]}: {error}")) from None
            rehearsal.learnable.append(key)
            rehearsal.warnings += (
                each for each in (*report.warnings, report.doubt) if each and each not in rehearsal.warnings
            )
    return rehearsal


def next_steps(
    output: Path, recording: Sequence[Path], rehearsal: Rehearsal, *, topics: bool
) -> Iterator[str]:
    if not rehearsal.learnable:
        yield f"Wrote {output}. A baseline needs at least {MIN_CYCLES} cycles, and this recording has fewer."
        yield "Record more, or start the agent, which learns from the first cycles that it sees."
        return
    yield f"Wrote {output}. Read it, then learn the baseline:"
    command = f"  epagent learn -c {shlex.quote(as_argument(output))} {_for_a_shell(recording)}"
    command += " --topics" if topics else ""
    if len(rehearsal.learnable) == len(rehearsal.found):
        yield command
        return
    for monitor, recipe in rehearsal.learnable:
        only = [f"--monitor={monitor}", f"--recipe={recipe}"] if recipe else [f"--monitor={monitor}"]
        yield f"{command} {shlex.join(only)}"
    yield f"The others have fewer than {MIN_CYCLES} cycles here, and the agent learns them as they come."


def _for_a_shell(paths: Sequence[Path]) -> str:
    """Writes the paths for a shell, as a pattern if there are many and it gives exactly these."""
    folder, suffix = paths[0].parent, paths[0].suffix
    if len(paths) > _LISTED_FILES and suffix[1:].isalnum():
        matches = sorted(path for path in folder.glob(f"*{suffix}") if not path.name.startswith("."))
        if matches == list(paths):
            return f"{shlex.quote(as_argument(folder))}/*{suffix}"
    return shlex.join(map(as_argument, paths))
