"""Lets the user decide between readings that fit equally well."""

import shlex
import sys

from epagent.cli.common import printable
from epagent.cli.failure import Failure
from epagent.cli.init.display import sensor_lines
from epagent.survey.findings import Reading, Undecided

_PLOTTED_SENSORS = 2


def choose(undecided: Undecided, sample: str) -> Reading:
    """Asks on a terminal. Anywhere else it stops, with the flags that choose each reading."""
    readings = undecided.readings
    if not readings:
        raise Failure(printable(f"{sample}: {undecided}"))
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        problem = printable(f"{sample} can be read in {len(readings)} ways. Choose one with its flags:")
        choices = (printable(f"  {shlex.join(each.flags)}: {each.summary}") for each in readings)
        raise Failure("\n".join([problem, *choices]))
    _say("The recording can be read in more than one way.")
    for number, reading in enumerate(readings, 1):
        _say("", f"{number}) {reading.summary}")
        if reading.cycles:
            _say(*sensor_lines(reading, reading.cycles, sys.stderr, _PLOTTED_SENSORS))
    _say("")
    answers = {str(number): reading for number, reading in enumerate(readings, 1)}
    while True:
        print(f"Which is your machine? (1 to {len(readings)}, or q) ", end="", file=sys.stderr, flush=True)
        line = sys.stdin.buffer.readline().decode("ascii", "replace")
        if not line or line.strip().lower() == "q":
            raise Failure("nothing was chosen; --cycle, --sensors and --samples describe another reading")
        if chosen := answers.get(line.strip()):
            _say(f"Next time, {shlex.join(chosen.flags)} gives this answer.", "")
            return chosen


def _say(*lines: str) -> None:
    print("\n".join(map(printable, lines)), file=sys.stderr)
