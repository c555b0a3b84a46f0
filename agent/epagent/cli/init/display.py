"""Shows what was found in a recording, so that its owner can tell whether that is the machine."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from typing import TextIO

import numpy as np

from epagent.cli.common import printable
from epagent.cli.init.plot import marks_for, plot
from epagent.cli.init.rehearsal import Rehearsal
from epagent.ingest.cycles.rows import Rows
from epagent.survey.findings import Reading
from epagent.wording import counted

_PLOTTED_CYCLES = 3
_PLOTTED_SENSORS = 8
_NAMED = 12


def show_findings(reading: Reading, rehearsal: Rehearsal, stream: TextIO) -> None:
    """The figures are those of the whole recording, as `learn` reads it."""
    cycles = [cycle.curves.values for cycles in rehearsal.found.values() for cycle in cycles]
    lines = [
        *_count(reading, rehearsal),
        "",
        *sensor_lines(reading, cycles, stream, _PLOTTED_SENSORS),
        *_left_out(reading.left_out),
        *_problems(reading, rehearsal),
    ]
    for line in lines:
        print(printable(line), file=stream)


def sensor_lines(reading: Reading, cycles: Sequence[Rows], stream: TextIO, plotted: int) -> Iterator[str]:
    lows = np.min([cycle.min(axis=0) for cycle in cycles], axis=0)
    highs = np.max([cycle.max(axis=0) for cycle in cycles], axis=0)
    # The first, a middle one and the last, since a recording that is cut wrongly shows it at its ends.
    picked = [cycles[at] for at in np.unique(np.linspace(0, len(cycles) - 1, _PLOTTED_CYCLES).astype(int))]
    width = int(np.clip((shutil.get_terminal_size().columns - 12) // _PLOTTED_CYCLES, 4, 30))
    for at, sensor in enumerate(reading.monitor["sensors"]):
        low, high, unit = lows[at], highs[at], reading.units.get(sensor, "")
        yield f"  {sensor}: {_span(low, high)} {unit}".rstrip()
        if at < plotted and low < high and any(len(cycle) > 1 for cycle in picked):
            rows = plot([cycle[:, at] for cycle in picked], low, high, width, marks_for(stream))
            yield from (f"    {row}".rstrip() for row in rows)


def _span(low: float, high: float) -> str:
    if low == high:
        return f"always {low:.7g}"
    digits = next(digits for digits in range(6, 18) if f"{low:.{digits}g}" != f"{high:.{digits}g}")
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _count(reading: Reading, rehearsal: Rehearsal) -> Iterator[str]:
    samples = reading.monitor.get("samples")
    length = counted(samples, "sample") if samples and "resample" not in reading.monitor else "varying length"
    yield f"Found {counted(rehearsal.cycles, 'cycle')} of {length}, {_cut_in_words(reading)}."
    if rehearsal.surplus:
        yield f"`learn` takes the first {rehearsal.cycles - rehearsal.surplus} of them."
    if len(rehearsal.found) > 1:
        kinds = [
            f"{recipe or monitor} ({len(cycles)})" for (monitor, recipe), cycles in rehearsal.found.items()
        ]
        yield f"Each of these gets a baseline of its own: {_listed(kinds)}."


def _cut_in_words(reading: Reading) -> str:
    cut = reading.monitor["cycle"]
    field = cut.get("field")
    if cut["by"] == "count":
        return f"cut where {cut['index']} starts again" if "index" in cut else "cut by counting"
    level = next((f"{side} {cut[side]:g}" for side in ("above", "below") if side in cut), "on")
    words = {
        "id": f"one for each value of {field}",
        "message": "one in each file or message",
        "gate": f"one each time that {field} is {level}",
        "trigger": f"each started by {field}",
        "gap": "parted by pauses",
    }
    return words.get(cut["by"], f"one for each {cut['by']}")


def _left_out(reasons: dict[str, str]) -> Iterator[str]:
    fields: dict[str, list[str]] = {}
    for field, why in reasons.items():
        fields.setdefault(why, []).append(field)
    if fields:
        yield from ("", "Left out (--sensors chooses others):")
    for why, names in fields.items():
        line, width = printable(f"{_listed(names)}: {why}"), max(40, shutil.get_terminal_size().columns)
        yield from textwrap.wrap(line, width, initial_indent="  ", subsequent_indent="    ")


def _problems(reading: Reading, rehearsal: Rehearsal) -> Iterator[str]:
    if rehearsal.unused:
        yield from ("", rehearsal.unused)
        yield from (f"  {complaint}" for complaint in rehearsal.complaints)
    if warnings := reading.warnings + rehearsal.warnings:
        yield ""
        yield from (f"Warning: {warning}" for warning in warnings)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
