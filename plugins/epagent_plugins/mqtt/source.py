"""Readings from a persistent MQTT session, acknowledged only once they are stored."""

import asyncio
import struct
import zlib
from collections.abc import Mapping
from typing import Any

from epagent.plugin import Message, PluginError, Source, SourceContext
from epagent_plugins.mqtt.connection import Connection, Session, connect
from epagent_plugins.mqtt.inlet import Publication
from epagent_plugins.mqtt.settings import SourceSettings

_BACKLOG_MESSAGES = 2000
_BACKLOG_BYTES = 2**19
_MARK = struct.Struct("<2sI")
_PAGE_BYTES = 128 * _MARK.size
_PAGES = 64


class Ledger:
    """The packet ids and checksums of the latest stored messages.

    A crash between the commit and the acknowledgement makes the broker send a message again. Its DUP
    flag does not say whether it was stored, but this does, even for readings that carry no id.
    """

    def __init__(self, positions: Mapping[str, Any], *, session_present: bool) -> None:
        pages = {int(key[5:]): page for key, page in positions.items() if key.startswith("seen/")}
        self._number = max(pages, default=0)
        self._page: bytes = pages.get(self._number, b"")
        self._known: set[tuple[bytes, int]] = set()
        if session_present:
            self._known = {mark for page in pages.values() for mark in _MARK.iter_unpack(page)}

    def has(self, packet: Publication) -> bool:
        if not packet.repeat:
            self._known = set()  # a broker sends its repeats first
        return bool(self._known) and _mark(packet) in self._known

    def add(self, packets: list[Publication]) -> dict[str, Any]:
        """Returns the positions to store."""
        marks = self._page + b"".join([_MARK.pack(*_mark(packet)) for packet in packets if packet.number])
        changes: dict[str, Any] = {}
        while len(marks) > _PAGE_BYTES:
            changes[f"seen/{self._number}"], marks = marks[:_PAGE_BYTES], marks[_PAGE_BYTES:]
            self._number += 1
            changes[f"seen/{self._number - _PAGES}"] = None
        if marks != self._page or changes:
            changes[f"seen/{self._number}"] = self._page = marks
        return changes


def _mark(packet: Publication) -> tuple[bytes, int]:
    return packet.number, zlib.crc32(packet.payload)


class MqttSource(Source):
    settings_type = SourceSettings
    settings: SourceSettings

    def __init__(self, settings: SourceSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._connection: Connection | None = None
        self._backlog: list[Publication] = []
        self._backlog_bytes = 0
        self._changed = asyncio.Event()
        self._storing: asyncio.Task[None] | None = None
        self._stopping = False

    async def start(self) -> None:
        settings, context = self.settings, self.context
        client_id = settings.client_id or f"epagent-{context.agent}-{context.name}-{context.instance}"
        keep = max(1, int(settings.session_days * 86400))
        if context.temporary:
            client_id, keep = f"epagent-tap-{context.instance}", 0
        session = Session(client_id, self._on_message, keep, settings.receive_maximum)
        self._connection = connection = await connect(settings, session)
        connection.on_failure = self._changed.set
        self._ledger = Ledger(context.positions, session_present=connection.session_present)
        before = context.positions.get("topics", [])
        if before and not connection.session_present:
            why = "the broker had no session for this agent, so what was published meanwhile is gone"
            await context.deliver([Message(b"", settings.topics[0], lost=why)])
        # A backlog may come before the broker's answers, and has to be stored to make way for them.
        self._storing = asyncio.create_task(self._keep_storing(connection))
        if dropped := [topic for topic in before if topic not in settings.topics]:
            await connection.unsubscribe(dropped)
        if 0 in await connection.subscribe(settings.topics):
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
        while True:
            self._changed.clear()
            last = self._stopping or connection.failure
            if self._backlog:
                await self._store_backlog(connection)
            elif not last:
                await self._changed.wait()
            if last:
                return

    def _on_message(self, packet: Publication) -> None:
        self._backlog.append(packet)
        self._backlog_bytes += len(packet.payload)
        self._changed.set()
        full = len(self._backlog) >= _BACKLOG_MESSAGES or self._backlog_bytes >= _BACKLOG_BYTES
        if full and self._connection:
            self._connection.set_reading(False)

    async def _store_backlog(self, connection: Connection) -> None:
        packets, self._backlog, self._backlog_bytes = self._backlog, [], 0
        connection.set_reading(not self._stopping)
        fresh = [p for p in packets if not self._ledger.has(p) and (self.settings.retained or not p.retained)]
        if fresh:
            messages = [Message(packet.payload, packet.topic, arrived=packet.arrived) for packet in fresh]
            await self.context.deliver(messages, self._ledger.add(fresh))
        connection.acknowledge(packets)
