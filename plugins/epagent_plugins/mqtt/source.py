"""Takes readings from a persistent MQTT session, and acknowledges them only once they are stored."""

import asyncio
import re
import struct
import time
import zlib
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from epagent.plugin import Message, PluginError, Source, SourceContext
from epagent_plugins.mqtt.connection import Connection, MqttSession, connect
from epagent_plugins.mqtt.packets import Publication
from epagent_plugins.mqtt.settings import SourceSettings

_MARK = struct.Struct("<2sI")  # a stored message's packet id and checksum
_PAGE_BYTES = 32 * _MARK.size  # small, as the last page is written again with every commit
_PAGES = 256
_TOPICS = 10_000  # whose retained message is remembered
_MARKS = "marks/"
_OLD_MARKS = "seen/"  # from release 0.1.0, whose checksums leave out the topic
_LATEST = "latest/"

_GRACE_SECONDS = 0.1  # a message is overdue this long after its usual time
_SLOWEST_PACE = 1.0  # seconds between messages; a slower machine's next one is not waited for
_FIRST_CAUTION_SECONDS, _LONGEST_CAUTION_SECONDS = 2.0, 3600.0

_BACKLOG_MESSAGES = 2000
_BACKLOG_BYTES = 2**19
_PACKET_OVERHEAD = 100


class MqttSource(Source):
    """Subscribes to the configured topics, and delivers each message once."""

    settings_type = SourceSettings
    settings: SourceSettings

    def __init__(self, settings: SourceSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._connection: Connection | None = None
        self._backlog: list[Publication] = []
        self._backlog_bytes = 0
        # For each delivery that is not acknowledged yet: its commit, its packets and their size.
        self._unacknowledged: deque[tuple[asyncio.Future[None], list[Publication], int]] = deque()
        self._unacknowledged_count = self._unacknowledged_bytes = 0
        most = min(settings.receive_maximum, settings.broker_window or settings.receive_maximum)
        self._window = AcknowledgementWindow(most, is_known=settings.broker_window is not None)
        self._retained = RetainedFilter(context.positions)
        self._changed = asyncio.Event()
        self._storing: asyncio.Task[None] | None = None
        self._stopping = False

    async def start(self) -> None:
        settings, context = self.settings, self.context
        client_id = settings.client_id or f"epagent-{context.agent}-{context.name}-{context.instance}"
        keep = max(1, int(settings.session_days * 86400))
        if context.temporary:
            client_id, keep = f"epagent-tap-{context.instance}", 0
        session = MqttSession(client_id, self._on_message, keep, settings.receive_maximum)
        self._connection = connection = await connect(settings, session)
        connection.on_failure = self._changed.set
        self._redeliveries = RedeliveryFilter(context.positions, session_present=connection.session_present)
        if forgotten := self._redeliveries.pop_changes():
            await context.deliver([], forgotten)
        before = context.positions.get("topics", [])
        if before and not connection.session_present:
            why = "the broker had no session for this agent, so what was published meanwhile is gone"
            await context.deliver([Message(b"", settings.topics[0], lost=why)])
        # A backlog may come before the broker's answers, and has to be stored to make way for them.
        self._storing = asyncio.create_task(self._keep_storing(connection))
        if dropped := [topic for topic in before if topic not in settings.topics]:
            await connection.unsubscribe(dropped)
        topics = _unshared(settings.topics) if context.temporary else settings.topics
        if 0 in await connection.subscribe(topics):
            context.log.warning("the broker grants only QoS 0, so readings can be lost")
        if before != settings.topics:
            await context.deliver([], {"topics": settings.topics})

    async def run(self) -> None:
        assert self._connection and self._storing
        await asyncio.shield(self._storing)
        raise self._connection.failure or PluginError("the connection ended")

    async def stop(self) -> None:
        """Stores what has arrived, as a message at QoS 0 will not come again."""
        self._stopping = True
        self._changed.set()
        try:
            if self._storing:
                await self._storing
        finally:
            if self._connection:
                self._connection.close()

    async def _keep_storing(self, connection: Connection) -> None:
        """Delivers what arrives, and acknowledges it once it is stored, until the connection ends."""
        while True:
            self._changed.clear()
            last = self._stopping or connection.failure
            if self._backlog:
                self._hand_over_backlog(connection)
            self._acknowledge_stored(connection)
            if self._unacknowledged and (last or self._must_commit_now()):
                await self.context.deliver([])
                await self._unacknowledged[-1][0]
                self._acknowledge_stored(connection)
            elif not last:
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(self._window.overdue_at(self._unacknowledged_count)):
                        await self._changed.wait()
            if last:
                return

    def _must_commit_now(self) -> bool:
        """Whether too much is unstored, or the broker may be waiting for acknowledgements."""
        held, now = self._unacknowledged_count, time.monotonic()
        if self._unacknowledged_bytes >= _BACKLOG_BYTES or self._window.may_be_full(held, now):
            return True
        overdue_at = self._window.overdue_at(held)
        if is_overdue := overdue_at is not None and now >= overdue_at:
            self._window.note_pause(held, now)
        return is_overdue

    def _on_message(self, packet: Publication) -> None:
        self._backlog.append(packet)
        self._backlog_bytes += len(packet.payload)
        self._changed.set()
        full = len(self._backlog) >= _BACKLOG_MESSAGES or self._backlog_bytes >= _BACKLOG_BYTES
        if full and self._connection:
            self._connection.set_reading(False)

    def _hand_over_backlog(self, connection: Connection) -> None:
        packets, size = self._backlog, self._backlog_bytes + _PACKET_OVERHEAD * len(self._backlog)
        self._backlog, self._backlog_bytes = [], 0
        connection.set_reading(not self._stopping)
        fresh, positions = self._drop_repeats(packets)
        messages = [Message(packet.payload, packet.topic, arrived=packet.arrived) for packet in fresh]
        stored = self.context.deliver_unhurried(messages, positions)
        stored.add_done_callback(lambda _: self._changed.set())
        numbered = [packet for packet in packets if packet.number]
        self._unacknowledged.append((stored, numbered, size))
        self._unacknowledged_count += len(numbered)
        self._unacknowledged_bytes += size
        if numbered:
            self._window.note_arrival(self._unacknowledged_count, time.monotonic())

    def _drop_repeats(self, packets: list[Publication]) -> tuple[list[Publication], dict[str, Any]]:
        """Returns the new readings among the packets, and the positions to store. It counts the rest."""
        unstored = self._redeliveries.sift(packets)
        if repeats := len(packets) - len(unstored):
            self.context.refused("repeated", "the broker sent stored messages again", repeats)
        if self.settings.retained:
            fresh = [packet for packet in unstored if self._retained.is_news(packet)]
            if repeats := len(unstored) - len(fresh):
                self.context.refused("repeated", "a retained message came again", repeats)
        else:
            fresh = [packet for packet in unstored if not packet.retained]
            if skipped := len(unstored) - len(fresh):
                topic = next(packet.topic for packet in unstored if packet.retained)
                detail = f"{topic}: a retained message; set `retained = true` to take it as a reading"
                self.context.refused("skipped", detail, skipped)
        return fresh, self._redeliveries.pop_changes() | self._retained.pop_changes()

    def _acknowledge_stored(self, connection: Connection) -> None:
        packets: list[Publication] = []
        while self._unacknowledged and self._unacknowledged[0][0].done():
            stored, numbered, size = self._unacknowledged.popleft()
            stored.result()
            packets += numbered
            self._unacknowledged_bytes -= size
        self._unacknowledged_count -= len(packets)
        if packets:
            connection.acknowledge(packets)


class RedeliveryFilter:
    """Drops messages that the broker sends again although they are stored.

    The DUP flag does not say whether a message was stored. So this keeps the packet ids and checksums of
    stored messages, which works even for readings without an id. Each connection has its own filter, and
    `pop_changes` gives the positions to store.
    """

    def __init__(self, positions: Mapping[str, Any], *, session_present: bool) -> None:
        old, pages = _pages(positions, _OLD_MARKS), _pages(positions, _MARKS)
        self._number = max(pages, default=0)
        self._page = pages.get(self._number, b"")
        self._keys = {key for key in positions if key.startswith((_MARKS, _OLD_MARKS))}
        self._changes: dict[str, Any] = {}
        self._unwritten: list[bytes] = []
        self._awaits_repeats = True
        self._repeats: list[bytes] = []  # the marks of all that came again on this connection
        self._known: dict[bytes, tuple[int, bool]] = {}  # by id, the checksum and whether it is from 0.1.0
        if session_present:
            self._load(b"".join(old.values()), is_old=True)
            self._load(b"".join(pages.values()), is_old=False)
        else:
            self._forget_all()

    def sift(self, packets: Sequence[Publication]) -> list[Publication]:
        """Marks the packets, and returns those that are not stored yet."""
        fresh = []
        for packet in packets:
            if packet.number:
                mark = _MARK.pack(packet.number, _checksum(packet))
                if self._awaits_repeats and not packet.repeat:
                    self._forget_all()  # a broker sends its repeats first, so it has had all the rest
                if self._awaits_repeats:
                    self._repeats.append(mark)
                    if self._is_stored(packet):
                        continue
                self._unwritten.append(mark)
            fresh.append(packet)
        return fresh

    def pop_changes(self) -> dict[str, Any]:
        changes, self._changes = self._changes, {}
        if self._unwritten:
            marks, self._unwritten = self._page + b"".join(self._unwritten), []
            for start in range(0, len(marks), _PAGE_BYTES):
                if start:
                    self._number += 1
                key, oldest = f"{_MARKS}{self._number}", f"{_MARKS}{self._number - _PAGES}"
                changes[key] = self._page = marks[start : start + _PAGE_BYTES]
                self._keys.add(key)
                if oldest in self._keys:
                    self._keys.remove(oldest)
                    changes[oldest] = None
        return changes

    def _load(self, marks: bytes, *, is_old: bool) -> None:
        for number, checksum in _MARK.iter_unpack(marks):
            # An id in use again was acknowledged, and so was everything before it.
            while number in self._known:
                del self._known[next(iter(self._known))]
            self._known[number] = checksum, is_old

    def _is_stored(self, packet: Publication) -> bool:
        checksum, is_old = self._known.pop(packet.number, (None, False))
        return checksum == (zlib.crc32(packet.payload) if is_old else _checksum(packet))

    def _forget_all(self) -> None:
        self._changes |= dict.fromkeys(self._keys)
        self._keys, self._known, self._number, self._page = set(), {}, 0, b""
        self._unwritten, self._repeats, self._awaits_repeats = self._repeats, [], False


class RetainedFilter:
    """Drops a retained message that was already taken, as every subscription brings it again."""

    def __init__(self, positions: Mapping[str, Any]) -> None:
        self._checksums = {key: value for key, value in positions.items() if key.startswith(_LATEST)}
        self._changes: dict[str, Any] = {}

    def is_news(self, packet: Publication) -> bool:
        """Whether the packet is new. It also records the packet."""
        key, checksum = _LATEST + packet.topic, _checksum(packet)
        latest, retained = self._checksums.pop(key, (None, None))
        self._changes[key] = self._checksums[key] = [checksum, checksum if packet.retained else retained]
        if len(self._checksums) > _TOPICS:
            oldest = next(iter(self._checksums))
            del self._checksums[oldest]
            self._changes[oldest] = None
        return not packet.retained or checksum not in (latest, retained)

    def pop_changes(self) -> dict[str, Any]:
        changes, self._changes = self._changes, {}
        return changes


class AcknowledgementWindow:
    """Guesses when the broker has stopped sending because too many messages are unacknowledged.

    A broker does not say at which count it stops, so a pause in the usual pace is taken for a full window.
    For a while after that, longer each time, no acknowledgement is delayed at that count.
    """

    def __init__(self, most: int, *, is_known: bool) -> None:
        self._most, self._is_known = most, is_known
        self._gaps: deque[float] = deque(maxlen=8)
        self._arrived: float | None = None
        self._pauses: dict[int, tuple[float, float]] = {}  # by count, since when and for how long

    def note_arrival(self, held: int, now: float) -> None:
        if self._arrived is not None:
            self._gaps.append(now - self._arrived)
        self._arrived = now
        self._pauses = {count: pause for count, pause in self._pauses.items() if count >= held}

    def note_pause(self, held: int, now: float) -> None:
        _, before = self._pauses.get(held, (0.0, 0.0))
        self._pauses[held] = now, min(max(_FIRST_CAUTION_SECONDS, 8 * before), _LONGEST_CAUTION_SECONDS)

    def may_be_full(self, held: int, now: float) -> bool:
        since, seconds = self._pauses.get(held, (now, 0.0))
        return held >= self._most or now < since + seconds

    def overdue_at(self, held: int) -> float | None:
        """When silence begins to look like a full window, if ever."""
        if self._is_known or not held or self._arrived is None:
            return None
        pace = sorted(self._gaps)[len(self._gaps) // 4] if self._gaps else 0.0
        return self._arrived + _GRACE_SECONDS + (pace if pace <= _SLOWEST_PACE else 0.0)


def _checksum(packet: Publication) -> int:
    return zlib.crc32(packet.payload, zlib.crc32(packet.topic.encode()))


def _pages(positions: Mapping[str, Any], prefix: str) -> dict[int, bytes]:
    found = ((int(key[len(prefix) :]), page) for key, page in positions.items() if key.startswith(prefix))
    return dict(sorted(found))


def _unshared(topics: list[str]) -> list[str]:
    """Removes the prefix of a shared subscription, as `tap` must not take messages from its members."""
    return list(dict.fromkeys(re.sub(r"^(\$share/[^/]+|\$queue)/", "", topic) for topic in topics))
