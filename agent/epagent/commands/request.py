"""Reads a request, and checks it against its command's entry in the table."""

import re
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from epagent.command_table import COMMANDS, Argument, Transport, load
from epagent.commands.context import Scope
from epagent.commands.replies import Refused
from epagent.ingest.message import excerpt
from epagent.store.exported import MAX_FILE_BYTES
from epagent.wording import nearest

MAX_REQUEST_BYTES = MAX_FILE_BYTES + 2**20  # an imported baseline travels in one
_ARGUMENTS = {argument.name: argument for command in COMMANDS.values() for argument in command.arguments}
_WAYS: dict[Transport, str] = {"cli": "on the command line", "http": "over HTTP", "plugin": "from a plugin"}
# How msgspec words a value that does not fit, and what a user reads instead.
_PLAIN_WORDS = (
    (r"^Expected (.*) - at `\$\.(.*)`$", r"`\2` must be \1"),
    (r"^Object contains unknown field", "there is no field"),
    (r"^Object missing required field", "it lacks the field"),
    (r"^Invalid enum value (.*) - at `\$\.command`$", r"there is no command \1"),
    (r" \| null|, got `.*`$", ""),
    (r"`(\w+) \| (\w+)", r"`\1` or `\2"),
    (r"`(\w+) \| (\w+)", r"`\1` or `\2"),
    (r"`int`", "a whole number"),
    (r"`float`", "a number"),
    (r"`str`", "text"),
    (r"`bool`", "true or false"),
    (r"`array`", "a list"),
    (r" >= ", ", at least "),
    (r" <= ", ", at most "),
    (r" > ", " above "),
    (r" of length,", " with a length of"),
)


def _field(argument: Argument) -> tuple[str, Any, Any]:
    """A field's name, type and default."""
    kind = load(argument.type) if isinstance(argument.type, str) else argument.type
    return (argument.name, bool, False) if kind is bool else (argument.name, kind | None, None)


# The published schema is one object with the fields of all commands.
if TYPE_CHECKING:
    Request = Scope
else:
    Request = msgspec.defstruct(
        "Request",
        [("command", Literal[tuple(COMMANDS)]), *(_field(each) for each in _ARGUMENTS.values() if each.type)],
        bases=(Scope,),
        module=__name__,
    )


def make_request(command: str, **fields: Any) -> Request:
    """Builds a request with fields that a type checker cannot see. `parse_request` checks the values."""
    return Request(command, **fields)


def parse_request(data: bytes) -> Request:
    """Takes JSON, or a command's name alone."""
    try:
        if data.lstrip().startswith(b"{"):
            return msgspec.json.decode(data, type=Request)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refused(
            "unreadable", "the command cannot be read: {problem}", problem=_in_plain_words(str(error))[:200]
        ) from None
    word = data[:100].decode(errors="replace").strip().strip('"').lower()
    if word not in COMMANDS:
        problem = f"no command {excerpt(word)}"
        raise Refused("unreadable", "{problem}", nearest(word, COMMANDS), problem=problem)
    return Request(word)


def _in_plain_words(problem: str) -> str:
    for pattern, words in _PLAIN_WORDS:
        problem = re.sub(pattern, words, problem)
    return problem


def check_transport(request: Request, transport: Transport) -> None:
    name = request.command
    if transport not in (allowed := COMMANDS[name].transports):
        advice = f"run `epagent {name}` on the gateway" if "cli" in allowed else ""
        raise Refused("not_allowed", "{command} is not allowed " + _WAYS[transport], advice, command=name)


def address(request: Request, monitor: str) -> None:
    """Puts in the monitor to which the request was sent, as by an MQTT topic.

    The request may name one machine of that monitor, but no other monitor.
    """
    named = request.monitor
    if named and named.partition(":")[0] == monitor:
        return
    if named and named not in (monitor, monitor.partition(":")[0]):
        raise Refused(
            "other_monitor",
            "the command was sent to {monitor!r}, but names the monitor {named!r}",
            monitor=monitor,
            named=named,
        )
    request.monitor = monitor


def check_fields(request: Request) -> list[str]:
    """Refuses a field that would change what the command means. Returns a warning about other unused ones."""
    name, command = request.command, COMMANDS[request.command]
    own = [argument.name for argument in command.arguments]
    unused = [field for field in _ARGUMENTS if field not in own and _is_given(getattr(request, field))]
    refused = {each.name for each in _ARGUMENTS.values() if each.binding}
    refused -= {each.name for each in command.ignores}
    refused |= {each.name for each in command.refuses}
    if wrong := [field for field in unused if field in refused]:
        takes = f"it takes {', '.join(own)}" if own else ""
        template = "{command} cannot take `{fields}`, so nothing was done"
        raise Refused("wrong_field", template, takes, command=name, fields=wrong)
    return [f"{name} does not use {' or '.join(f'`{field}`' for field in unused)}."] if unused else []


def handler_arguments(request: Request) -> dict[str, Any]:
    """The keyword arguments for the command's handler. Refuses a request that lacks a required one."""
    arguments = COMMANDS[request.command].arguments
    if missing := [a.name for a in arguments if a.required and not _is_given(getattr(request, a.name))]:
        raise Refused("missing_field", "{command} needs `{fields}`", command=request.command, fields=missing)
    return {argument.name: getattr(request, argument.name) for argument in arguments if argument.type}


def _is_given(value: object) -> bool:
    """A form sends its empty fields too. A cycle's id can be 0."""
    return value is not None and value is not False and value != ""
