"""Publishes verdicts, alarms, notices and states, and takes operators' commands."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import msgspec

from epagent.plugin import Event, Health, PluginError, Sink, SinkContext, Status
from epagent_plugins.mqtt.connection import Connection, Session, connect
from epagent_plugins.mqtt.inlet import Publication
from epagent_plugins.mqtt.settings import SinkSettings

_WAITING_COMMANDS = 100
_REMEMBERED_RUNS = 1000
_NOTICE_TRIES = 3
_notice_tries: Counter[tuple[str, str]] = Counter()  # by sink and event; it outlives a connection
_sightings: Counter[tuple[str, str]] = Counter()  # by sink and foreign run; it outlives a connection


class MqttSink(Sink):
    settings_type = SinkSettings
    settings: SinkSettings

    def __init__(self, settings: SinkSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self._root = f"epagent/{context.agent}"
        self._connection: Connection | None = None
        self._shown: Status | None = None
        self._saw_retained_health = False
        self._inbox: asyncio.Queue[Publication | None] = asyncio.Queue()

    async def start(self) -> None:
        context = self.context
        instance = context.instance or context.status.health.run
        client_id = f"epagent-{context.agent}-{context.name}-out-{instance}"
        session = Session(client_id, self._on_message, will=(f"{self._root}/status", b"offline"))
        self._connection = await connect(self.settings, session)
        self._connection.on_failure = lambda: self._inbox.put_nowait(None)
        with suppress(PluginError):  # an account that may only publish does without
            await self._connection.subscribe([f"{self._root}/health", f"{self._root}/status"])
        if self.settings.commands:
            await self._connection.subscribe([f"{self._root}/+/command"])

    async def run(self) -> None:
        connection = self._connection
        assert connection
        while not connection.failure:
            packet = await self._inbox.get()
            if packet and packet.topic == f"{self._root}/status":  # a namesake's, or a late will of our own
                await connection.publish([(packet.topic, b"online")], retain=True)
            elif packet and packet.topic == f"{self._root}/health":
                health = msgspec.json.encode(self.context.status.health)
                await connection.publish([(packet.topic, health)], retain=True)
            elif packet:
                monitor = packet.topic.split("/")[2]
                reply = await self.context.command(packet.payload, f"MQTT sink {self.context.name}", monitor)
                await connection.publish([(f"{self._root}/{monitor}/reply", reply)])
        raise connection.failure

    async def stop(self) -> None:
        if connection := self._connection:
            try:
                if not connection.failure:
                    await connection.publish([(f"{self._root}/status", b"offline")], retain=True)
            finally:
                connection.close()

    def wants(self, event: Event) -> bool:
        return self._is_published(event) or (event.has_notice and self.settings.notices)

    async def send(self, events: Sequence[Event]) -> None:
        assert self._connection
        await self._connection.publish(
            (f"{self._root}/{event.monitor}/{event.kind}", event.payload)
            for event in events
            if self._is_published(event)
        )
        if self.settings.notices:
            await self._send_notices([event for event in events if event.has_notice])

    async def show(self, status: Status) -> None:
        assert self._connection
        if not status.health.started:
            return  # "online" promises that the sources are listening
        before, encode = self._shown, msgspec.json.encode
        known = before.monitors if before else {}
        changes = {
            f"{name}/state": encode(state)
            for name, state in status.monitors.items()
            if state is not known.get(name) and state != known.get(name)
        }
        changes |= {f"{name}/state": b"" for name in known if name not in status.monitors}
        if before is None or before.health != status.health:
            changes["health"] = encode(status.health)
        if before is None:
            changes["status"] = b"online"
        messages = [(f"{self._root}/{topic}", payload) for topic, payload in changes.items()]
        await self._connection.publish(messages, retain=True)
        self._shown = status

    async def _send_notices(self, events: Sequence[Event]) -> None:
        """An access list that leaves their topic out must not hold up the alarms that follow.

        Many brokers refuse a message by hanging up, so only repeated failure tells a refusal from an outage.
        """
        assert self._connection
        topics = {event: f"{self._root}/{event.monitor}/notice" for event in events}
        for event, topic in topics.items():
            key = self.context.name, event.id
            if _notice_tries[key] < _NOTICE_TRIES:
                _notice_tries[key] += 1
                await self._connection.publish([(topic, event.payload)])
                del _notice_tries[key]
        for event, topic in topics.items():
            if _notice_tries.pop((self.context.name, event.id), 0):
                self.context.dropped(f"the broker takes no message on {topic}; check its access list")

    def _is_published(self, event: Event) -> bool:
        """On the topic of its kind."""
        return event.kind == "alarm" or event.outcome in self.settings.verdicts

    def _on_message(self, packet: Publication) -> None:
        if self._connection:
            self._connection.acknowledge([packet])
        if packet.topic == f"{self._root}/health":
            self._look_for_namesake(packet)
        elif packet.topic == f"{self._root}/status":
            if packet.payload == b"offline" and not packet.retained and self._shown:
                self._inbox.put_nowait(packet)
        elif packet.retained:
            self.context.dropped(f"a retained command on {packet.topic} is never run; publish it unretained")
        elif self._inbox.qsize() >= _WAITING_COMMANDS:
            self.context.dropped(f"more than {_WAITING_COMMANDS} commands are waiting")
        elif packet.payload:
            self._inbox.put_nowait(packet)

    def _look_for_namesake(self, packet: Publication) -> None:
        try:
            other = msgspec.json.decode(packet.payload, type=Health)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return
        if packet.retained:
            if self._saw_retained_health:
                return  # some brokers send it twice
            self._saw_retained_health = True
        if other.run == self.context.status.health.run:
            return
        key = self.context.name, other.run
        if _sightings[key] >= 2 or len(_sightings) > _REMEMBERED_RUNS:
            return
        # One sighting may be what an earlier run left retained. Only a live agent answers our own health.
        _sightings[key] += 1
        if _sightings[key] == 2:
            self.context.warn(
                f"another agent is named {self.context.agent!r} too (host {other.host[:64]}, instance "
                f"{other.instance[:16]}); give each its own agent.name"
            )
        self._inbox.put_nowait(packet)
