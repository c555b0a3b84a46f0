"""epagent with one more command, `greet`, made of nothing but an entry in the table and a handler."""

import sys

from epagent.command_table import COMMANDS, MONITOR, Argument, Command

ENTRY = Command(
    "Greet a monitor.",
    "__main__:greet",
    "operator",
    MONITOR.on_cli("monitor", "whom to greet", nargs="?"),
    Argument("times", int, required=True).on_cli("--times", "how often", type=int),
)


def greet(context, times):
    return "hello " * times + context.monitor().name


if __name__ == "__main__":
    COMMANDS["greet"] = ENTRY  # before anything has been made from the table
    from epagent.cli import main

    sys.exit(main())
