"""Publishes verdicts, alarms and states, and takes operators' commands."""

import asyncio
import secrets
from collections.abc import Sequence

import msgspec
from paho.mqtt.client import MQTTMessage

from epagent.plugin import Event, Sink, SinkContext, Status
from epagent_plugins.mqtt.connection import Connection, Session, connect
from epagent_plugins.mqtt.settings import SinkSettings

_WAITING_COMMANDS = 100
_RUN = secrets.token_hex(4)  # tells apart even two gateways cloned from one disk image


class MqttSink(Sink):
    settings_type = SinkSettings
    settings: SinkSettings

    def __init__(self, settings: SinkSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self._root = f"epagent/{context.agent}"
        self._connection: Connection | None = None
        self._shown: Status | None = None
        self._commands: asyncio.Queue[MQTTMessage | None] = asyncio.Queue()

    async def start(self) -> None:
        context = self.context
        client_id = f"epagent-{context.agent}-{context.name}-out-{context.instance or _RUN}"
        session = Session(client_id, self._on_message, will=(f"{self._root}/status", b"offline"))
        self._connection = await connect(self.settings, session)
        self._connection.on_failure = lambda: self._commands.put_nowait(None)
        if self.settings.commands:
            await self._connection.subscribe([f"{self._root}/+/command"])

    async def run(self) -> None:
        connection = self._connection
        assert connection
        while not connection.failure:
            if packet := await self._commands.get():
                monitor = packet.topic.split("/")[2]
                reply = await self.context.command(
                    bytes(packet.payload), f"MQTT sink {self.context.name}", monitor
                )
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
        return event.kind == "alarm" or event.outcome in self.settings.verdicts

    async def send(self, events: Sequence[Event]) -> None:
        assert self._connection
        await self._connection.publish((f"{self._root}/{e.monitor}/{e.kind}", e.payload) for e in events)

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
        await self._connection.publish(
            ((f"{self._root}/{t}", payload) for t, payload in changes.items()), retain=True
        )
        self._shown = status

    def _on_message(self, packet: MQTTMessage) -> None:
        if self._connection:
            self._connection.acknowledge([packet])
        if packet.retain:
            self.context.dropped(f"a retained command on {packet.topic} is never run; publish it unretained")
        elif self._commands.qsize() >= _WAITING_COMMANDS:
            self.context.dropped(f"more than {_WAITING_COMMANDS} commands are waiting")
        elif packet.payload:
            self._commands.put_nowait(packet)
