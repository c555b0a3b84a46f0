"""The message that a source hands to the agent, and the reasons for which input is refused."""

import time
from typing import Literal, Protocol

import msgspec


class Message(msgspec.Struct, frozen=True, gc=False):
    """Bytes as they arrived. The agent does all framing and parsing.

    Attributes:
        origin: where they came from, such as a topic, a file or a port.
        stream: None if `data` is complete in itself. Otherwise a key that ties together the pieces of
            one byte stream, which may be cut anywhere.
        ending: for a stream, "idle" when nothing more has come for a while, and "end" when nothing will.
        opening: for a stream, marks the first bytes after joining a live line: "quiet" if the line was
            silent then, and "busy" if they may be the rest of a reading.
        follows: on a stream's first message, another stream whose CSV header holds until it has its own.
        lost: why readings before this one may be missing. It is logged and counted.
        arrived: on the monotonic clock.
    """

    data: bytes
    origin: str = ""
    stream: str | None = None
    ending: Literal["idle", "end"] | None = None
    opening: Literal["quiet", "busy"] | None = None
    lost: str = ""
    follows: str | None = None
    arrived: float = msgspec.field(default_factory=time.monotonic)


Reason = Literal[
    "unreadable",
    "noise",
    "too_large",
    "no_header",
    "missing_field",
    "bad_value",
    "repeated",
    "late",
    "too_many",
    "lost",
    "skipped",
    "unusable_id",
]


class Refuse(Protocol):
    """Takes note of input that was not used. `detail` names the cause and the place."""

    def __call__(self, reason: Reason, detail: str, count: int = 1) -> None: ...


def ignore_refusal(reason: Reason, detail: str, count: int = 1) -> None:
    """A `Refuse` for trial runs, whose refusals nobody needs to hear of."""


def place(origin: str, line: int) -> str:
    return f"{origin} line {line}" if line else origin


def excerpt(value: object) -> str:
    text = repr(value[:70] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= 70 else f"{text[:67]}..."
