"""Shows what `init` found in a recording, and lets the user choose between proposals that fit equally."""

import locale
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from epagent.cli.common import printable
from epagent.cli.failure import Failure
from epagent.cli.init.rehearsal import Rehearsal
from epagent.ingest.cycles.rows import Rows
from epagent.survey.proposal import Proposal, Undecided
from epagent.wording import counted

ROWS = 3
# For an empty cell, its lower half, its upper half, and both.
_BLOCKS, _ASCII = " \u2584\u2580\u2588", " .'|"

_PLOTTED_CYCLES = 3
_PLOTTED_SENSORS = 8
_NAMED = 12

_SENSORS_PER_CHOICE = 2


def _plot_characters(stream: TextIO) -> str:
    """The characters to plot with. Python writes UTF-8 in the C locale too, so the locale is checked."""
    try:
        for encoding in (stream.encoding or "ascii", locale.getencoding()):
            _BLOCKS.encode(encoding)
    except (UnicodeError, LookupError):
        return _ASCII
    return _BLOCKS


def plot(curves: Sequence[Rows], low: float, high: float, width: int, characters: str) -> list[str]:
    """Draws the curves side by side as lines of text, each `width` characters wide."""
    panels = [_panel((curve - low) / (high - low or 1), width, characters) for curve in curves]
    return ["   ".join(parts).rstrip() for parts in zip(*panels, strict=True)]


def _panel(shares: Rows, width: int, characters: str) -> list[str]:
    """Draws one curve. Each column spans all the values that fall in it, so that no spike is lost."""
    edges = np.linspace(0, len(shares) - 1, width + 1)
    at_edges = np.interp(edges, np.arange(len(shares)), shares)
    lit = np.zeros((2 * ROWS, width), int)
    for column in range(width):
        inside = shares[int(np.ceil(edges[column])) : int(edges[column + 1]) + 1]
        levels = (np.append(inside, at_edges[column : column + 2]) * 2 * ROWS).clip(0, 2 * ROWS - 1)
        lit[int(levels.min()) : int(levels.max()) + 1, column] = 1
    return ["".join(characters[cell] for cell in row) for row in (lit[::2] + 2 * lit[1::2])[::-1]]


def show_findings(proposal: Proposal, rehearsal: Rehearsal, stream: TextIO) -> None:
    """Prints the cycles and sensors of the whole recording, as `learn` reads it."""
    cycles = [cycle.curves.values for cycles in rehearsal.found.values() for cycle in cycles]
    lines = [
        *_count(proposal, rehearsal),
        "",
        *sensor_lines(proposal, cycles, stream, _PLOTTED_SENSORS),
        *_left_out(proposal.left_out),
        *_problems(proposal, rehearsal),
    ]
    for line in lines:
        print(printable(line), file=stream)


def sensor_lines(proposal: Proposal, cycles: Sequence[Rows], stream: TextIO, plotted: int) -> Iterator[str]:
    lows = np.min([cycle.min(axis=0) for cycle in cycles], axis=0)
    highs = np.max([cycle.max(axis=0) for cycle in cycles], axis=0)
    # The first, a middle one and the last, since a recording that is cut wrongly shows it at its ends.
    picked = [cycles[at] for at in np.unique(np.linspace(0, len(cycles) - 1, _PLOTTED_CYCLES).astype(int))]
    width = int(np.clip((shutil.get_terminal_size().columns - 12) // _PLOTTED_CYCLES, 4, 30))
    for at, sensor in enumerate(proposal.monitor["sensors"]):
        low, high, unit = lows[at], highs[at], proposal.units.get(sensor, "")
        yield f"  {sensor}: {_span(low, high)} {unit}".rstrip()
        if at < plotted and low < high and any(len(cycle) > 1 for cycle in picked):
            rows = plot([cycle[:, at] for cycle in picked], low, high, width, _plot_characters(stream))
            yield from (f"    {row}".rstrip() for row in rows)


def _span(low: float, high: float) -> str:
    if low == high:
        return f"always {low:.7g}"
    digits = next(digits for digits in range(6, 18) if f"{low:.{digits}g}" != f"{high:.{digits}g}")
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _count(proposal: Proposal, rehearsal: Rehearsal) -> Iterator[str]:
    samples = proposal.monitor.get("samples")
    length = (
        counted(samples, "sample") if samples and "resample" not in proposal.monitor else "varying length"
    )
    yield f"Found {counted(rehearsal.cycles, 'cycle')} of {length}, {_cut_in_words(proposal)}."
    if rehearsal.surplus:
        yield f"`learn` takes the first {rehearsal.cycles - rehearsal.surplus} of them."
    if len(rehearsal.found) > 1:
        kinds = [
            f"{recipe or monitor} ({len(cycles)})" for (monitor, recipe), cycles in rehearsal.found.items()
        ]
        yield f"Each of these gets a baseline of its own: {_listed(kinds)}."


def _cut_in_words(proposal: Proposal) -> str:
    cut = proposal.monitor["cycle"]
    field = cut.get("field")
    if cut["by"] == "count":
        return f"cut where {cut['index']} starts again" if "index" in cut else "cut by counting"
    level = next((f"{side} {cut[side]:g}" for side in ("above", "below") if side in cut), "on")
    words = {
        "id": f"one for each value of {field}",
        "message": "one in each file or message",
        "gate": f"one each time that {field} is {level}",
        "trigger": f"each started by {field}",
        "gap": "separated by pauses",
    }
    return words[cut["by"]]


def _left_out(reasons: dict[str, str]) -> Iterator[str]:
    fields: dict[str, list[str]] = {}
    for field, why in reasons.items():
        fields.setdefault(why, []).append(field)
    if fields:
        yield from ("", "Left out (--sensors chooses others):")
    for why, names in fields.items():
        line, width = printable(f"{_listed(names)}: {why}"), max(40, shutil.get_terminal_size().columns)
        yield from textwrap.wrap(line, width, initial_indent="  ", subsequent_indent="    ")


def _problems(proposal: Proposal, rehearsal: Rehearsal) -> Iterator[str]:
    if rehearsal.unused:
        yield from ("", rehearsal.unused)
        yield from (f"  {complaint}" for complaint in rehearsal.complaints)
    if warnings := proposal.warnings + rehearsal.warnings:
        yield ""
        yield from (f"Warning: {warning}" for warning in warnings)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def choose(undecided: Undecided, sample: str) -> Proposal:
    """Asks the user on a terminal. Anywhere else it fails, and lists the flags for each choice."""
    proposals = undecided.proposals
    if not proposals:
        raise Failure(printable(f"{sample}: {undecided}"))
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        problem = printable(f"{sample} can be read in {len(proposals)} ways. Choose one with its flags:")
        choices = (printable(f"  {shlex.join(each.flags)}: {each.summary}") for each in proposals)
        raise Failure("\n".join([problem, *choices]))
    _say("The recording can be read in more than one way.")
    for number, proposal in enumerate(proposals, 1):
        _say("", f"{number}) {proposal.summary}")
        if proposal.cycles:
            _say(*sensor_lines(proposal, proposal.cycles, sys.stderr, _SENSORS_PER_CHOICE))
    _say("")
    answers = {str(number): proposal for number, proposal in enumerate(proposals, 1)}
    while True:
        print(f"Which is your machine? (1 to {len(proposals)}, or q) ", end="", file=sys.stderr, flush=True)
        line = sys.stdin.buffer.readline().decode("ascii", "replace")
        if not line or line.strip().lower() == "q":
            raise Failure(
                "nothing was chosen; to read it in another way, use --cycle, --sensors or --samples"
            )
        if chosen := answers.get(line.strip()):
            _say(f"Next time, {shlex.join(chosen.flags)} gives this answer.", "")
            return chosen


def _say(*lines: str) -> None:
    print("\n".join(map(printable, lines)), file=sys.stderr)
