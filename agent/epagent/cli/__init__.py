"""The command line. Each command's module has `add_arguments` and `run`, and loads only when it is used."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from epagent import __version__
from epagent.cli.credentials import service_credentials
from epagent.cli.failure import FAILED, USAGE, Failure
from epagent.remedies import with_remedy

# Command -> its module, and what it does.
COMMANDS = {
    "init": ("init", "Look at a recording, and write a configuration for it."),
    "check": ("check", "Validate a configuration without connecting to anything."),
    "tap": ("tap", "Show what a source or a file delivers, and how it is parsed and cut."),
    "replay": ("replay", "Run recorded files through the monitors, touching no state and no sink."),
    "demo": ("demo", "Watch a simulated robot cell, or a press with a PLC, end to end."),
    "run": ("run", "Run the daemon."),
    "reload": ("reload", "Have the running daemon read its configuration again, and wait for that."),
    "status": ("status", "Show how the running daemon's monitors, sources and sinks stand."),
    "ack": ("operate", "Acknowledge an alarm, or a cycle that could not be judged."),
    "clear": ("operate", "End an alarm now. The next bad cycle raises a new one."),
    "shelve": ("operate", "Raise no alarms for a set time. Cycles are still judged."),
    "unshelve": ("operate", "End shelving early."),
    "accept": ("teach", "Say that alarmed cycles were good, so that their like pass."),
    "reject": ("teach", "Say that cycles were bad, so that their like alarm."),
    "lessons": ("teach", "List the cycles that were accepted or rejected."),
    "undo": ("teach", "Take lessons back, by their numbers."),
    "relearn": ("operate", "Learn a new baseline from the next cycles, as after a tool change."),
    "rollback": ("operate", "Take back the latest accept or reject, or else the latest baseline."),
    "forget": ("operate", "Delete a recipe's or a machine's baselines, to make room for another."),
    "history": ("history", "Print past verdicts, or operators' actions, as CSV."),
    "learn": ("learn", "Learn a baseline from recorded files of good cycles, and of bad ones."),
    "export": ("transfer", "Write a baseline to a file."),
    "import": ("transfer", "Install a baseline from a file."),
    "backup": ("backup", "Copy the state to a file, also while the daemon runs."),
    "restore": ("backup", "Put a backup's baselines and history back, also while the daemon runs."),
    "fleet": ("fleet", "Show every agent and alarm that the broker knows of."),
}
_CONNECTING = ("tap", "fleet")
_EXIT_CODES = "exit status: 0 done, 1 failed, 2 wrong usage or configuration, 3 the daemon is not running"


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "epagent",
        description="Learns a machine's good cycles and raises an alarm when one differs.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="store_true", help="show the version and which kernel runs")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        if name == chosen:
            module = importlib.import_module(f"epagent.cli.{module_name}")
            module.add_arguments(command, name)
            command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and idle threads cost memory
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = _parser(next((word for word in arguments if not word.startswith("-")), None))
    options = parser.parse_args(arguments)
    if options.version:
        from epagent.core.native import KERNEL

        print(f"epagent {__version__} ({KERNEL} kernel)")
        return 0
    if options.command is None:
        parser.print_help(sys.stderr)
        return USAGE
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with service_credentials() if options.command in _CONNECTING else nullcontext():
            status: int = options.run(options) or 0
        sys.stdout.flush()
        return status
    except Failure as failure:
        print(f"epagent: {failure}", file=sys.stderr)
        return failure.status
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        problem = f"{error.filename or options.command}: {error.strerror or error}"
        print(f"epagent: {with_remedy(problem)}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return 130
