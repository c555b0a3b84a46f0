"""The commands that only pass their arguments on to the running daemon."""

import argparse
import re

from epagent.cli.client import report, send_to_running
from epagent.cli.common import add_config, add_json
from epagent.commands.request import MAX_SHELVE_SECONDS, Request

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def duration(text: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhd])", text)
    if not match or not 0 < float(match[1]) * _SECONDS[match[2]] <= MAX_SHELVE_SECONDS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time up to 30d, such as 90s, 15m or 8h")
    return float(match[1]) * _SECONDS[match[2]]


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add_config(parser)
    default = "all" if command in ("ack", "clear", "shelve", "unshelve") else "the only one"
    parser.add_argument("monitor", nargs="?", help=f"a monitor, or MONITOR:MACHINE (default: {default})")
    if command == "rollback":
        parser.add_argument(
            "--whole", action="store_true", help="go to the previous baseline, whatever was taught since"
        )
    if command == "shelve":
        parser.add_argument(
            "--for", dest="seconds", type=duration, required=True, metavar="TIME", help="such as 15m"
        )
    if command in ("relearn", "rollback", "forget"):
        usual = "" if command == "forget" else " (default: that of the latest cycle)"
        parser.add_argument("--recipe", help=f"the recipe{usual}")
    if command == "relearn":
        way = parser.add_mutually_exclusive_group()
        way.add_argument("--pause", action="store_true", help="do not judge by the old baseline meanwhile")
        way.add_argument("--cancel", action="store_true", help="stop relearning, and keep the old baseline")
    add_json(parser, "the reply")


def run(options: argparse.Namespace) -> None:
    fields = {key: value for key, value in vars(options).items() if key in Request.__struct_fields__}
    report(send_to_running(options.config, Request(**fields)), as_json=options.json)
