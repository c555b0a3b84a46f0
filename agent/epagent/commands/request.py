"""A command as it arrives."""

from typing import Annotated, Any, TypeVar, get_args

import msgspec

from epagent.ingest import capacity
from epagent.ingest.message import excerpt
from epagent.plugin import CommandName
from epagent.store.exported import MAX_FILE_BYTES, Exported, FaultName, LessonNumber
from epagent.store.records import MAX_NAMED
from epagent.wording import nearest

Label = Annotated[str, msgspec.Meta(max_length=4 * capacity.LABEL_LENGTH)]
Reply = dict[str, Any]
T = TypeVar("T")
_SEVERAL = msgspec.Meta(min_length=1, max_length=MAX_NAMED)
MAX_SHELVE_SECONDS = 30 * 86400
MAX_REQUEST_BYTES = MAX_FILE_BYTES + 2**20  # an imported baseline travels in one


class Request(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    command: CommandName
    monitor: Label | None = None
    recipe: Label | None = None
    cycle: Label | int | list[Label | int] | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=MAX_SHELVE_SECONDS)] | None = None
    pause: bool = False
    cancel: bool = False
    baseline: Exported | None = None
    by: Label | None = None  # who asks, in their own words
    id: Label | None = None  # comes back in the reply
    alarm: bool | Label = False  # all cycles of the latest alarm; its id makes sure of which that is
    name: FaultName | None = None
    dry_run: bool = False
    lesson: LessonNumber | Annotated[list[LessonNumber], _SEVERAL] | None = None
    whole: bool = False  # rollback goes to the earlier baseline, whatever lessons there are
    keep_faults: bool = False  # import takes over the faults that were taught here
    alike: bool = False  # the cycles are of one kind, so only as many are taught as cover them all
    revision: Label | None = None  # from `lessons`; the command is refused if the recipe has changed since


def listed(value: T | list[T] | None) -> list[T]:
    """A field that takes one value or several."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


class Refused(Exception):
    """The command cannot be carried out, for the reason given."""


def parse_request(data: bytes) -> Request:
    """Takes JSON, or a command's name alone."""
    try:
        if data.lstrip().startswith(b"{"):
            return msgspec.json.decode(data, type=Request)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refused(f"the command cannot be read: {str(error)[:200]}") from None
    word = data[:100].decode(errors="replace").strip().strip('"').lower()
    if word not in get_args(CommandName):
        raise Refused(f"no command {excerpt(word)}; {nearest(word, get_args(CommandName))}")
    return msgspec.convert({"command": word}, Request)


def address(request: Request, monitor: str) -> None:
    """Puts in the monitor to which the request was sent, as by an MQTT topic. It may name a machine of it."""
    named = request.monitor
    if named and named.partition(":")[0] == monitor:
        return
    if named and named not in (monitor, monitor.partition(":")[0]):
        raise Refused(f"the command was sent to {monitor!r}, but names the monitor {named!r}")
    request.monitor = monitor
