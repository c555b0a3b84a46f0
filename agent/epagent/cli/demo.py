"""`epagent demo`: runs the agent on a simulated robot cell or press."""

import argparse
import importlib.util
import shlex
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from epagent.cli.failure import Failure
from epagent.demo.cell import Cell, cell_story
from epagent.demo.stage import Cycle, DemoError, Stage, Story, keep_running, say, tell
from epagent.demo.station import PressStation, station_story


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    parser.add_argument(
        "--station", action="store_true", help="simulate a press whose PLC waits for each verdict"
    )
    parser.add_argument("--keep", action="store_true", help="keep running until Ctrl-C, to try the page")
    parser.add_argument(
        "--report",
        type=Path,
        default=Path("demo-report.html"),
        metavar="FILE",
        help="where to write the report (default: demo-report.html)",
    )


def run(options: argparse.Namespace) -> None:
    needed = ("pymodbus" if options.station else "amqtt", "aiohttp", "prometheus_client")
    if not all(map(importlib.util.find_spec, needed)):
        raise Failure("the demo needs more packages: install epagent with its demo extra")
    # An ordinary exit stops the broker and the agent too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with ExitStack() as stack:
            if options.station:
                _show(station_story(), PressStation(stack), options)
            else:
                _show(cell_story(), Cell(stack), options)
    except DemoError as error:
        raise Failure(str(error)) from None


def _show(story: Story[Cycle], stage: Stage[Cycle], options: argparse.Namespace) -> None:
    stage.start()
    page = f"The operator's page is at {stage.page}\nSign in with any name and the password {stage.password}"
    say(page)
    tell(story, stage)
    stage.write_report(options.report)
    say(f"The charts are in {options.report.absolute()}. They show these cycles as judged after the lesson.")
    if not options.keep:
        flags = "--station --keep" if options.station else "--keep"
        commands = f"epagent demo {flags}, or make demo ARGS={shlex.quote(flags)}"
        say(f"To keep it running and try the page: {commands}")
        return
    say(f"\n{page}")
    say(f"Commands work too, as in: epagent lessons -c {stage.config}")
    say("The machine keeps running. Ctrl-C stops it.")
    with suppress(KeyboardInterrupt):
        keep_running(story, stage)
