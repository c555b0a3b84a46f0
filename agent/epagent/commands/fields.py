"""Which fields of a request each command uses, and what becomes of the others."""

from typing import NamedTuple

from epagent.commands.request import Refused, Request
from epagent.plugin import CommandName

_FOR_ALL = {"command", "by", "id"}
# Each of these says what to act on, or not to act after all. To pass over one would be to do something else.
_BINDING = {"monitor", "recipe", "cycle", "alarm", "lesson", "revision", "seconds", "cancel", "dry_run"}


class Fields(NamedTuple):
    """A command's own fields, and those binding fields that it can pass over with no harm."""

    used: str
    harmless: str = ""


_LOOKING = " ".join(_BINDING)
_FIELDS: dict[CommandName, Fields] = {
    "status": Fields("monitor", _LOOKING),
    "lessons": Fields("monitor recipe revision", _LOOKING),
    "export": Fields("monitor recipe revision", _LOOKING),
    "ack": Fields("monitor alarm cycle recipe", "lesson revision seconds"),
    "clear": Fields("monitor alarm cycle recipe", "lesson revision seconds"),
    "shelve": Fields("monitor alarm cycle seconds", "lesson revision"),
    "unshelve": Fields("monitor", "recipe cycle alarm lesson revision seconds"),
    "accept": Fields("monitor recipe revision cycle alarm alike dry_run"),
    "reject": Fields("monitor recipe revision cycle alarm alike dry_run name"),
    "dismiss": Fields("monitor recipe revision cycle cancel"),
    "undo": Fields("monitor recipe revision lesson"),
    "relearn": Fields("monitor recipe revision pause cancel"),
    "rollback": Fields("monitor recipe revision whole"),
    "import": Fields("monitor recipe revision baseline keep_faults"),
    "forget": Fields("monitor recipe revision"),
    "restore": Fields(""),
}


def check_fields(request: Request) -> list[str]:
    """Refuses a field that would change what the command means. Returns a warning of other unused ones."""
    used, harmless = (names.split() for names in _FIELDS[request.command])
    unused = [
        name
        for name in request.__struct_fields__
        if name not in _FOR_ALL and name not in used and _is_given(getattr(request, name))
    ]
    if binding := [name for name in unused if name in _BINDING and name not in harmless]:
        takes = f"; it takes {_listed(used, 'and')}" if used else ""
        raise Refused(f"{request.command} cannot take {_listed(binding, 'or')}, so nothing was done{takes}")
    return [f"{request.command} does not use {_listed(unused, 'or')}."] if unused else []


def _is_given(value: object) -> bool:
    """A form sends its empty fields too. A cycle's id can be 0."""
    return value is not None and value is not False and value != ""


def _listed(names: list[str], word: str) -> str:
    *first, last = (f"`{name}`" for name in names)
    return f"{', '.join(first)} {word} {last}" if first else last
