"""The command line.

Each subcommand has a module with `add_arguments` and `run`, which is loaded only when it is used.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from epagent import __version__, command_table
from epagent.cli.failure import FAILED, USAGE, Failure
from epagent.remedies import with_remedy
from epagent.unit import service_credentials

# Each subcommand's module and help. Those that send a request to the agent come from the table of commands.
COMMANDS = {
    "init": ("init", "Look at a recording, and write a configuration for it."),
    "check": ("check", "Check a configuration without connecting to anything."),
    "tap": ("tap", "Show what a source or a file delivers, and how it is parsed and cut."),
    "replay": ("replay", "Judge recorded files. The state is not changed, and no sink is used."),
    "demo": ("demo", "Watch a simulated robot cell, or a press with a PLC, end to end."),
    "run": ("run", "Run the agent."),
    "reload": ("operate", "Make the running agent read its configuration again, and wait for that."),
    **{
        name: (command.cli_module, command.help)
        for name, command in command_table.COMMANDS.items()
        if "cli" in command.transports
    },
    "backup": ("backup", "Copy the state to a file, also while the agent runs."),
    "history": ("history", "Print past verdicts, or operators' actions, as CSV."),
    "learn": ("learn", "Learn a baseline from recorded files of good cycles, and of bad ones."),
    "fleet": ("fleet", "Show every agent and alarm that the broker knows of."),
}
_NEED_CREDENTIALS = ("tap", "fleet")
_EXIT_CODES = "exit status: 0 done, 1 failed, 2 wrong usage or configuration, 3 the agent is not running"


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
        with service_credentials() if options.command in _NEED_CREDENTIALS else nullcontext():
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
