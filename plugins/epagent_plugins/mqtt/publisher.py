"""Publishes for the sink, and skips what the broker refuses, so that it holds up nothing else.

Many brokers refuse by hanging up, just as a link fails. So a message counts as refused only if it alone ends
several new connections in a row, and the broker then keeps a connection that is without it.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from epagent.plugin import PluginError
from epagent_plugins.mqtt.connection import (
    LASTING_REFUSALS,
    Connection,
    HungUp,
    MqttSession,
    RefusedSubscription,
    connect,
)
from epagent_plugins.mqtt.settings import BrokerSettings

_TRIES = 3
_STABLE_SECONDS = 0.1  # a connection that lasts this long shows that the network is not the cause
_SKIP_SECONDS = 60.0
_HANGS_UP = "it closes the connection"


class RefusedTopic(NamedTuple):
    """A topic that makes the broker disconnect. The cause may be the size, so smaller messages are tried."""

    size: int
    until: float
    why: str


@dataclass
class KnownRefusals:
    """The topics and filters that made the broker disconnect. They are kept across connections."""

    topics: dict[str, RefusedTopic] = field(default_factory=dict)
    filters: set[str] = field(default_factory=set)


def _is_alarm(topic: str) -> bool:
    return topic.endswith("/alarm")


class Publisher:
    """The sink's connection to a broker, which tells a refusal from an outage."""

    connection: Connection

    def __init__(
        self,
        settings: BrokerSettings,
        session: MqttSession,
        refusals: KnownRefusals,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when a connection has ended."""
        self._settings, self._session, self._on_change = settings, session, on_change
        self._refusals = refusals
        self._lock = asyncio.Lock()
        self.connections = 0  # how many have been opened

    async def open(self) -> None:
        self.close()
        try:
            self.connection = await connect(self._settings, self._session)
        except PluginError:
            self._refusals.topics.clear()  # it may come back with other rules
            self._refusals.filters.clear()
            raise
        self.connections += 1
        self.connection.on_failure = self._on_change

    def close(self) -> None:
        if self.connections:
            self.connection.close()

    async def check(self) -> None:
        """Raises if the link is lost."""
        async with self._lock:
            if self.connection.failure:
                raise self.connection.failure

    async def subscribe(self, filters: Mapping[str, bool]) -> set[str]:
        """Takes each filter with whether it keeps the retain flag, and returns those that are refused."""
        async with self._lock:
            while True:
                refused = self._refusals.filters & set(filters)
                connections = self.connections
                for topic in [topic for topic in filters if topic not in refused]:
                    request = partial(self._subscribe, topic, filters[topic])
                    try:
                        if await self._hangs_up_on(request):
                            self._refusals.filters.add(topic)
                    except RefusedSubscription:
                        refused.add(topic)
                if self.connections == connections:  # or else the earlier ones went with their connection
                    return refused

    async def unsubscribe(self, topic: str) -> None:
        async with self._lock:
            await self.connection.unsubscribe([topic])

    async def publish(self, messages: Sequence[tuple[str, bytes]], *, retain: bool = False) -> list[str]:
        """Returns, for each message, why it is refused, or "" if it was taken. Raises if the link is lost."""
        async with self._lock:
            if self.connection.failure:
                raise self.connection.failure
            answers = {
                index: why for index, each in enumerate(messages) if (why := self._known_refusal(*each))
            }

            async def send(indexes: Sequence[int]) -> None:
                indexes = [index for index in indexes if index not in answers]

                def refused_for_good() -> list[int]:
                    return [index for index in indexes if answers.get(index) in LASTING_REFUSALS]

                try:
                    await self.connection.publish(
                        [messages[index] for index in indexes],
                        retain=retain,
                        on_answer=lambda at, why: answers.update({indexes[at]: why}),
                    )
                    if refused_for_good():
                        await self.connection.ping()  # Mosquitto 2.0.11 gives its reason, and then hangs up
                except HungUp:
                    for index in refused_for_good():
                        self._remember_refusal(messages[index][0], 0, answers[index])
                    raise

            def unanswered() -> list[int]:
                return [index for index in range(len(messages)) if index not in answers]

            try:
                await send(unanswered())
            except HungUp:
                await self.open()
                for index in sorted(unanswered(), key=lambda index: not _is_alarm(messages[index][0])):
                    if why := await self._try_alone(*messages[index], partial(send, [index])):
                        answers[index] = why
            return [answers[index] for index in range(len(messages))]

    async def _subscribe(self, topic: str, keep_retain_flag: bool) -> None:
        await self.connection.subscribe([topic], keep_retain_flag=keep_retain_flag)

    def _known_refusal(self, topic: str, payload: bytes) -> str:
        known = self._refusals.topics.get(topic)
        if known and len(payload) >= known.size and time.monotonic() < known.until:
            return known.why
        return ""

    async def _try_alone(self, topic: str, payload: bytes, send: Callable[[], Awaitable[None]]) -> str:
        """Sends one message by itself. Returns why it is refused, or an empty text."""
        if why := self._known_refusal(topic, payload):
            return why
        if not await self._hangs_up_on(send):
            return ""
        self._remember_refusal(topic, len(payload), _HANGS_UP)
        return _HANGS_UP

    def _remember_refusal(self, topic: str, size: int, why: str) -> None:
        if not _is_alarm(topic):  # each alarm is worth a try
            self._refusals.topics[topic] = RefusedTopic(size, time.monotonic() + _SKIP_SECONDS, why)

    async def _hangs_up_on(self, request: Callable[[], Awaitable[None]]) -> bool:
        """Whether the broker disconnects at every attempt of this request, but not without it."""
        for _ in range(_TRIES):
            try:
                await request()
            except HungUp:
                await self.open()
                await self.connection.ping()
            else:
                return False
        await asyncio.sleep(_STABLE_SECONDS)
        await self.connection.ping()
        return True
