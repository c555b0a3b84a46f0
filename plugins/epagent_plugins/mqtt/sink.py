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
        return bool(self._topics_of(event))

    async def send(self, events: Sequence[Event]) -> None:
        assert self._connection
        messages = [
            (f"{self._root}/{event.monitor}/{topic}", event.payload)
            for event in events
            for topic in self._topics_of(event)
        ]
        await self._connection.publish(messages)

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

    def _topics_of(self, event: Event) -> list[str]:
        topics: list[str] = []
        if event.kind == "alarm" or event.outcome in self.settings.verdicts:
            topics.append(event.kind)
        if event.has_notice:
            topics.append("notice")
        return topics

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
