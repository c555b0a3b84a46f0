"""A command as it arrives."""

from typing import Annotated, Any, Literal, get_args

import msgspec

from epagent.ingest import capacity
from epagent.ingest.message import excerpt
from epagent.store.records import Exported
from epagent.wording import nearest

Verb = Literal[
    "status",
    "ack",
    "clear",
    "shelve",
    "unshelve",
    "accept",
    "relearn",
    "rollback",
    "export",
    "import",
    "forget",
    "restore",
]
Label = Annotated[str, msgspec.Meta(max_length=4 * capacity.LABEL_LENGTH)]
Reply = dict[str, Any]
MAX_SHELVE_SECONDS = 30 * 86400
MAX_REQUEST_BYTES = 256 * 2**20  # an imported baseline travels in one


class Request(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    command: Verb
    monitor: Label | None = None
    recipe: Label | None = None
    cycle: Label | int | None = None
    seconds: Annotated[float, msgspec.Meta(gt=0, le=MAX_SHELVE_SECONDS)] | None = None
    pause: bool = False
    cancel: bool = False
    baseline: Exported | None = None
    by: Label | None = None  # who asks, in their own words
    id: Label | None = None  # comes back in the reply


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
    if word not in get_args(Verb):
        raise Refused(f"no command {excerpt(word)}; {nearest(word, get_args(Verb))}")
    return msgspec.convert({"command": word}, Request)
