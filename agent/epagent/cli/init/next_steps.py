"""What to run after `init`. It names only commands that were rehearsed."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from epagent.cli.init.rehearsal import Rehearsal, as_argument
from epagent.core.checks.screening import MIN_CYCLES

_LISTED_FILES = 3


def next_steps(
    output: Path, recording: Sequence[Path], rehearsal: Rehearsal, *, topics: bool
) -> Iterator[str]:
    if not rehearsal.learnable:
        yield f"Wrote {output}. A baseline needs at least {MIN_CYCLES} cycles, which this recording lacks."
        yield "Record more, or start the daemon, which learns from the first cycles that it sees."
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
    yield f"The others have fewer than {MIN_CYCLES} cycles here, and the daemon learns them as they come."


def _for_a_shell(paths: Sequence[Path]) -> str:
    """Many files are named by a pattern, if it gives just these in this order."""
    folder, suffix = paths[0].parent, paths[0].suffix
    if len(paths) > _LISTED_FILES and suffix[1:].isalnum():
        matches = sorted(path for path in folder.glob(f"*{suffix}") if not path.name.startswith("."))
        if matches == list(paths):
            return f"{shlex.quote(as_argument(folder))}/*{suffix}"
    return shlex.join(map(as_argument, paths))
