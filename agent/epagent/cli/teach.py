"""`epagent accept`, `reject`, `lessons` and `undo`, which take lists of cycles or lessons, or print one."""

import argparse
from typing import Any

import msgspec

from epagent.cli import operate
from epagent.cli.client import report, send
from epagent.cli.common import config_of, printable
from epagent.commands.replies import LessonNote
from epagent.commands.request import make_request
from epagent.config.settings import Config

add_arguments = operate.add_arguments


def run(options: argparse.Namespace) -> None:
    config, fields = config_of(options), operate.fields_in(options)
    _allow_no_monitor(options.command, fields, config)
    if len(fields.get("cycle", ())) == 1:
        # A daemon that has not been restarted since an upgrade takes no list.
        fields["cycle"] = fields["cycle"][0]
    reply = send(config, make_request(options.command, **fields))
    report(reply, as_json=options.json)
    if options.command == "lessons" and not options.json:
        for note in msgspec.convert(reply["lessons"], list[LessonNote]):
            print(printable(_lesson_line(note)))
        for conflict in reply.get("conflicts", ()):
            print(printable(f"Conflict: {conflict['reason']}"))


def _allow_no_monitor(command: str, fields: dict[str, Any], config: Config) -> None:
    """In `undo 3 4` and `reject 17`, the first word is a lesson or a cycle, and not a monitor."""
    first, cycles = fields.get("monitor"), fields.get("cycle", [])
    if first is None or first.partition(":")[0] in config.monitors or fields.get("alarm"):
        return
    if command == "undo" and first.isdecimal():
        fields.update(monitor=None, lesson=[int(first), *fields.get("lesson", ())])
    elif (command in ("accept", "reject") and first.isdecimal()) or (command == "reject" and not cycles):
        fields.update(monitor=None, cycle=[first, *cycles])


def _lesson_line(note: LessonNote) -> str:
    name = f" as {note.name!r}" if note.name else ""
    time = f" at {note.time}" if note.time else ""
    by = f" by {note.by}" if note.by else ""
    whole = f" (answer {note.answer}, of {note.cycles} cycles)" if note.cycles > 1 else ""
    return f"{note.number:4}  {note.kind}ed cycle {note.cycle}{name}{time}{by}{whole}"
