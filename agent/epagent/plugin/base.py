"""The classes that plugins extend, and what the agent hands to them."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol

import msgspec
from structlog.typing import FilteringBoundLogger

from epagent.command_table import COMMANDS
from epagent.ingest.message import Message, Reason
from epagent.plugin.outputs import Event, Status

# A type checker cannot work out a Literal from the table.
if TYPE_CHECKING:
    CommandName = str
else:
    CommandName = Literal[tuple(COMMANDS)]


class PluginError(Exception):
    """An expected failure, in words for the user. It is logged without a traceback."""


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """A plugin's keys in the configuration. Raise ValueError in `__post_init__` to refuse them.

    A `pathlib.Path` field starts from the configuration file's folder. The names in a sink's
    `monitors` field are checked against the configured monitors.
    """

    @classmethod
    def spell_out(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Expands short forms in the table as it was written, before its values are checked."""
        return table

    def held_alone(self) -> Sequence[str]:
        """Names the resources that no other sink may use, such as "line 17 of /dev/gpiochip0"."""
        return ()


class Secret:
    """A setting that never shows in a log."""

    def __init__(self, value: str) -> None:
        self._value = value

    def reveal(self) -> str:
        return self._value

    def __repr__(self) -> str:
        return "<secret>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and other._value == self._value

    def __hash__(self) -> int:
        return hash(self._value)


class Context(Protocol):
    """What the agent tells every plugin."""

    name: str  # of this source or sink
    agent: str
    log: FilteringBoundLogger

    @property
    def instance(self) -> str:
        """An id that is the same on every start, and different on every gateway."""


class SourceContext(Context, Protocol):
    """What a source uses to hand its messages to the agent."""

    temporary: bool  # true under `epagent tap`, which must leave no trace and take nothing from the agent
    is_text: bool  # false where the format is binary
    whole_cycles: bool  # whether a monitor takes each message or file as one cycle

    @property
    def positions(self) -> Mapping[str, Any]:
        """What `deliver` has stored, in this run and in earlier ones."""

    async def deliver(self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None) -> None:
        """Returns once the messages' effects and the positions are on disk, in one transaction.

        That is the moment to acknowledge them. Positions are numbers, text, bytes, or lists and dicts
        of those; None deletes one. Cancelling the wait does not take the messages back.
        """

    def deliver_unhurried(
        self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None
    ) -> asyncio.Future[None]:
        """As `deliver`, but the commit may wait for a verdict, or `commit_within` seconds, to spare flash.

        The messages are judged at once. Go on delivering, and acknowledge them when the future is done.
        Any `deliver`, even of nothing, stores all that came before it.
        """

    def refused(self, reason: Reason, detail: str, count: int = 1) -> None:
        """Counts and logs messages that this source received and does not deliver."""

    def cannot_read(self, problem: str) -> None:
        """Reports input that cannot be read although the link is up. An empty text withdraws it.

        Meanwhile the monitors that this source feeds are in the state `fault`, and not ready.
        """


class SinkContext(Context, Protocol):
    """What a sink uses to read the agent's status, pass on commands and report problems."""

    @property
    def status(self) -> Status: ...

    @property
    def alive(self) -> bool:
        """Whether the pipeline is making progress."""

    async def command(self, request: bytes, origin: str, monitor: str | None = None) -> bytes:
        """Runs an operator's command, given as a word or as JSON, and returns the JSON reply."""

    def dropped(self, why: str) -> None:
        """Counts and logs an event that this sink gave up on."""

    def warn(self, problem: str) -> None:
        """Shows a lasting problem in the agent's health. An empty text withdraws it."""


class Plugin(ABC):
    """The base of sources and sinks.

    The agent makes a new object for every attempt, and tries again whenever a method raises.
    Plugins of one class share a thread and an event loop, which they must not block.
    """

    settings_type: ClassVar[type[Settings]] = Settings
    patience: float = 30.0  # seconds after which `start`, `send`, `show` or a blocked loop counts as hung

    async def start(self) -> None:  # noqa: B027
        """Connects. The plugin counts as up once this returns."""

    @abstractmethod
    async def run(self) -> None:
        """Works until it is cancelled. Raises when the link is lost."""

    async def stop(self) -> None:  # noqa: B027
        """Releases all that it holds. Also called after a `start` that failed."""


class Source(Plugin):
    """A plugin that receives messages and delivers their bytes to the agent."""

    def __init__(self, settings: Any, context: SourceContext) -> None:
        self.settings = settings
        self.context = context


class Sink(Plugin):
    """A plugin that sends out events and shows the status. Events wait on disk until they are sent."""

    batch_size: ClassVar[int] = 256
    successors: Sequence[Settings] = ()  # set before a reload's `stop`: the settings that replace it

    def __init__(self, settings: Any, context: SinkContext) -> None:
        self.settings = settings
        self.context = context

    async def run(self) -> None:
        await asyncio.Event().wait()

    def wants(self, event: Event) -> bool:
        return True

    @abstractmethod
    async def send(self, events: Sequence[Event]) -> None:
        """Returns once the events have arrived. If it raises, they are sent again."""

    async def show(self, status: Status) -> None:
        """Called after `start` and on changes. Statuses in between may be left out."""
