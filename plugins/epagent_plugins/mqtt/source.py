"""Readings from a persistent MQTT session, acknowledged only once they are stored."""

import asyncio
import re
import time
from collections import deque
from contextlib import suppress
from typing import Any

from epagent.plugin import Message, PluginError, Source, SourceContext
from epagent_plugins.mqtt.connection import Connection, Session
from epagent_plugins.mqtt.inlet import Publication
from epagent_plugins.mqtt.ledger import Latest, Ledger
from epagent_plugins.mqtt.negotiation import connect
from epagent_plugins.mqtt.settings import SourceSettings
from epagent_plugins.mqtt.window import Window

_BACKLOG_MESSAGES = 2000
_BACKLOG_BYTES = 2**19
_PACKET_OVERHEAD = 100


def _unshared(topics: list[str]) -> list[str]:
    """A member of a shared subscription takes its messages from the others."""
    return list(dict.fromkeys(re.sub(r"^(\$share/[^/]+|\$queue)/", "", topic) for topic in topics))


class MqttSource(Source):
    settings_type = SourceSettings
    settings: SourceSettings

    def __init__(self, settings: SourceSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._connection: Connection | None = None
        self._backlog: list[Publication] = []
        self._backlog_bytes = 0
        # With the agent, and not yet acknowledged: each delivery's commit, packets and bytes.
        self._held: deque[tuple[asyncio.Future[None], list[Publication], int]] = deque()
        self._held_numbers = self._held_bytes = 0
        most = min(settings.receive_maximum, settings.broker_window or settings.receive_maximum)
        self._window = Window(most, is_known=settings.broker_window is not None)
        self._latest = Latest(context.positions)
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
        if forgotten := self._ledger.pop_changes():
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
        while True:
            self._changed.clear()
            last = self._stopping or connection.failure
            if self._backlog:
                self._hand_over_backlog(connection)
            self._acknowledge_stored(connection)
            if self._held and (last or self._must_hurry()):
                await self.context.deliver([])
                await self._held[-1][0]
                self._acknowledge_stored(connection)
            elif not last:
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(self._window.overdue_at(self._held_numbers)):
                        await self._changed.wait()
            if last:
                return

    def _must_hurry(self) -> bool:
        held, now = self._held_numbers, time.monotonic()
        if self._held_bytes >= _BACKLOG_BYTES or self._window.may_be_full(held, now):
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
        fresh, positions = self._sift(packets)
        messages = [Message(packet.payload, packet.topic, arrived=packet.arrived) for packet in fresh]
        stored = self.context.deliver_unhurried(messages, positions)
        stored.add_done_callback(lambda _: self._changed.set())
        numbered = [packet for packet in packets if packet.number]
        self._held.append((stored, numbered, size))
        self._held_numbers += len(numbered)
        self._held_bytes += size
        if numbered:
            self._window.note_arrival(self._held_numbers, time.monotonic())

    def _sift(self, packets: list[Publication]) -> tuple[list[Publication], dict[str, Any]]:
        """The readings among the packets, and the positions to store with them. The rest is counted."""
        unstored = self._ledger.sift(packets)
        if repeats := len(packets) - len(unstored):
            self.context.refused("repeated", "the broker sent stored messages again", repeats)
        if self.settings.retained:
            fresh = [packet for packet in unstored if self._latest.is_news(packet)]
            if repeats := len(unstored) - len(fresh):
                self.context.refused("repeated", "a retained message came again", repeats)
        else:
            fresh = [packet for packet in unstored if not packet.retained]
            if skipped := len(unstored) - len(fresh):
                topic = next(packet.topic for packet in unstored if packet.retained)
                detail = f"{topic}: a retained message; set `retained = true` to take it as a reading"
                self.context.refused("skipped", detail, skipped)
        return fresh, self._ledger.pop_changes() | self._latest.pop_changes()

    def _acknowledge_stored(self, connection: Connection) -> None:
        packets: list[Publication] = []
        while self._held and self._held[0][0].done():
            stored, numbered, size = self._held.popleft()
            stored.result()
            packets += numbered
            self._held_bytes -= size
        self._held_numbers -= len(packets)
        if packets:
            connection.acknowledge(packets)
