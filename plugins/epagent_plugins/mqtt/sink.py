"""Publishes verdicts, alarms, notices and states, and takes operators' commands."""

import asyncio
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Annotated

import msgspec

from epagent.plugin import Event, Health, PluginError, Sink, SinkContext, Status
from epagent_plugins.mqtt.connection import MqttSession
from epagent_plugins.mqtt.packets import Publication
from epagent_plugins.mqtt.publisher import KnownRefusals, Publisher
from epagent_plugins.mqtt.settings import SinkSettings

_MOST_WAITING_COMMANDS = 100
_REMEMBERED_RUNS = 1000
_NAMED_TOPICS = 3
_MAINTAIN_SECONDS = 10.0
_OWN_TOPICS = ("monitors", "health", "status")
_Names = list[Annotated[str, msgspec.Meta(pattern=r"^[^/+#\x00]+$", max_length=10_000)]]


class _CommandHeader(msgspec.Struct):
    """The fields of a command that are needed to refuse it."""

    command: str = ""
    id: str | None = None


@dataclass
class _SinkMemory:
    """What a sink remembers from one connection to the next."""

    refusals: KnownRefusals = field(default_factory=KnownRefusals)
    sightings: Counter[str] = field(default_factory=Counter)  # how often each other agent's run id was seen
    name_warning: str = ""
    refused: dict[str, str] = field(default_factory=dict)  # the reason, by topic


_memories: defaultdict[tuple[str, str, SinkSettings], _SinkMemory] = defaultdict(_SinkMemory)


class MqttSink(Sink):
    """Sends events, keeps the retained states up to date, and runs the commands that arrive."""

    settings_type = SinkSettings
    settings: SinkSettings

    def __init__(self, settings: SinkSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self._root = f"epagent/{context.agent}"
        self._memory = _memories[context.agent, context.name, settings]
        instance = context.instance or context.status.health.run
        client_id = settings.client_id or f"epagent-{context.agent}-{context.name}-out-{instance}"
        session = MqttSession(client_id, self._on_message, will=(f"{self._root}/status", b"offline"))
        self._wake = asyncio.Event()
        self._publisher = Publisher(settings, session, self._memory.refusals, self._wake.set)
        self._subscribed_on = 0  # the number of the connection
        self._commands_refused = False
        self._warning: str | None = None
        self._shown: Status | None = None
        self._showing = asyncio.Lock()
        self._to_republish: set[str] = set()  # retained topics to publish even if they have not changed
        self._refused_retained: set[str] = set()  # retained topics whose latest message was refused
        self._states_on_broker: set[str] = set()  # monitors that have a retained state on the broker
        self._watching_states = True
        self._saw_retained_health = False
        self._commands: deque[Publication] = deque()

    async def start(self) -> None:
        await self._publisher.open()
        await self._subscribe()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        maintain_at = loop.time() + _MAINTAIN_SECONDS
        while True:
            self._wake.clear()
            await self._publisher.check()
            if self._subscribed_on != self._publisher.connections:
                await self._subscribe()
                # The will has gone out, and a broker that restarted may have lost the rest.
                async with self._showing:
                    self._to_republish |= set(self._retained_topics(self._shown)) - self._refused_retained
            elif self._shown and (self._to_republish or self._states_on_broker):
                await self._show_changes(None)
            elif self._commands:
                await self._run_command(self._commands.popleft())
            elif loop.time() >= maintain_at:
                await self._maintain()
                maintain_at = loop.time() + _MAINTAIN_SECONDS
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(maintain_at):
                        await self._wake.wait()

    async def stop(self) -> None:
        try:
            if self._publisher.connections:
                with suppress(PluginError):  # then the broker publishes the will
                    await self._publisher.connection.publish(
                        [(f"{self._root}/status", b"offline")], retain=True
                    )
        finally:
            self._publisher.close()

    def wants(self, event: Event) -> bool:
        return self._is_published(event) or (event.has_notice and self.settings.notices)

    async def send(self, events: Sequence[Event]) -> None:
        topics = [(f"{event.monitor}/{event.kind}", event) for event in events if self._is_published(event)]
        if self.settings.notices:
            topics += [(f"{event.monitor}/notice", event) for event in events if event.has_notice]
        await self._send_or_drop([(topic, event.payload) for topic, event in topics])

    async def show(self, status: Status) -> None:
        if status.health.started:  # "online" promises that the sources are listening
            await self._show_changes(status)

    async def _subscribe(self) -> None:
        """Subscribes to commands and to the agent's own topics. The sink also works if that is refused."""
        commands = f"{self._root}/+/command"
        watched = ["health", "status", *(["monitors", "+/state"] if self._watching_states else [])]
        filters = {f"{self._root}/{topic}": False for topic in watched}
        if self.settings.commands:
            filters[commands] = True
        self._commands_refused = commands in await self._publisher.subscribe(filters)
        self._subscribed_on = self._publisher.connections
        self._warn()

    async def _maintain(self) -> None:
        """Tries refused retained topics again, and stops watching for the states of removed monitors."""
        self._to_republish |= self._refused_retained - {"monitors"}
        if self._watching_states:  # the retained states have arrived, and later ones are our own
            self._watching_states = False
            await self._publisher.unsubscribe(f"{self._root}/+/state")

    async def _run_command(self, packet: Publication) -> None:
        monitor = packet.topic.split("/")[2]
        reply = self._refuse_unlisted(packet.payload) or await self.context.command(
            packet.payload, f"MQTT sink {self.context.name}", monitor
        )
        await self._send_or_drop([(f"{monitor}/reply", reply)])

    def _refuse_unlisted(self, payload: bytes) -> bytes | None:
        """Returns a refusal unless the payload is clearly one of the commands that `commands` lists.

        A plugin cannot hand such a list to the agent, so this reads the command's name as the agent does.
        """
        allowed = self.settings.commands
        if isinstance(allowed, bool):
            return None
        try:
            asked = msgspec.json.decode(payload, type=_CommandHeader)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            asked = _CommandHeader(payload[:100].decode(errors="replace").strip().strip('"').lower())
        if asked.command in allowed:
            return None
        message = f"sinks.{self.context.name} takes only these commands: {', '.join(allowed)}"
        self.context.dropped(f"refused the command {asked.command[:100]!r}, as {message}")
        reply = {"ok": False, "code": "not_allowed", "message": message}
        return msgspec.json.encode(reply | ({"id": asked.id} if asked.id else {}))

    async def _send_or_drop(self, messages: Sequence[tuple[str, bytes]]) -> None:
        for (topic, _), why in zip(messages, await self._publish(messages, retain=False), strict=True):
            if why:
                self.context.dropped(f"the broker refuses a message on {self._root}/{topic}: {why}")

    def _retained_topics(self, status: Status | None) -> list[str]:
        return [*(f"{name}/state" for name in status.monitors), *_OWN_TOPICS] if status else []

    async def _show_changes(self, status: Status | None) -> None:
        """Publishes the retained topics that changed or are due again. None means the latest status."""
        async with self._showing:
            before, status = self._shown, status or self._shown
            assert status
            again, found, self._to_republish, self._states_on_broker = (
                self._to_republish,
                self._states_on_broker,
                set(),
                set(),
            )
            known, encode = before.monitors if before else {}, msgspec.json.encode
            changes = {
                f"{name}/state": encode(state)
                for name, state in status.monitors.items()
                if f"{name}/state" in again or (state is not known.get(name) and state != known.get(name))
            }
            changes |= {f"{name}/state": b"" for name in (*known, *found) if name not in status.monitors}
            if before is None or "monitors" in again or known.keys() != status.monitors.keys():
                changes["monitors"] = encode(sorted(status.monitors))
            if before is None or "health" in again or before.health != status.health:
                changes["health"] = encode(status.health)
            if before is None or "status" in again:
                changes["status"] = b"online"
            await self._retain(changes)
            self._shown = status
        if self._to_republish or self._states_on_broker:
            self._wake.set()

    async def _retain(self, changes: dict[str, bytes]) -> None:
        answers = await self._publish(list(changes.items()), retain=True)
        refused = [topic for topic, why in zip(changes, answers, strict=True) if why and changes[topic]]
        # If only the size is at fault, the broker would go on showing an older state, such as `ok`.
        outdated = [
            (f"{self._root}/{topic}", b"") for topic in refused if topic not in self._refused_retained
        ]
        self._refused_retained = (self._refused_retained - set(changes)) | set(refused)
        if outdated:
            await self._publisher.publish(outdated, retain=True)

    async def _publish(self, messages: Sequence[tuple[str, bytes]], *, retain: bool) -> list[str]:
        with_root = [(f"{self._root}/{topic}", payload) for topic, payload in messages]
        answers = await self._publisher.publish(with_root, retain=retain)
        for (topic, _), why in zip(messages, answers, strict=True):
            if why and topic != "monitors":  # optional, so an access list may leave it out
                self._memory.refused[topic] = why
            else:
                self._memory.refused.pop(topic, None)
        self._warn()
        return answers

    def _warn(self) -> None:
        """Shows in the agent's health what the broker refuses or lacks, and a second agent of this name."""
        limits, refused = self._publisher.connection.limits, self._memory.refused
        problems = [self._memory.name_warning] if self._memory.name_warning else []
        lacks = []
        if refused:
            named = [f"{self._root}/{topic} ({why})" for topic, why in islice(refused.items(), _NAMED_TOPICS)]
            more = " and more" if len(refused) > _NAMED_TOPICS else ""
            lacks.append(f"refuses {', '.join(named)}{more}")
        if self._commands_refused:
            lacks.append(f"refused the subscription to {self._root}/+/command")
        if not limits.qos:
            lacks.append("takes only QoS 0, so alarms can be lost")
        if not limits.retain:
            lacks.append("retains nothing, so a new subscriber sees no state")
        if lacks:
            remedy = "check its access list and limits"
            problems.append(f"the broker of sinks.{self.context.name} {' and '.join(lacks)}; {remedy}")
        if (warning := ". ".join(problems)) != self._warning:
            self._warning = warning
            self.context.warn(warning)

    def _is_published(self, event: Event) -> bool:
        """Whether the event goes to the verdict or the alarm topic."""
        return event.kind == "alarm" or event.outcome in self.settings.verdicts

    def _on_message(self, packet: Publication) -> None:
        self._publisher.connection.acknowledge([packet])
        topic = packet.topic.removeprefix(f"{self._root}/")
        if not packet.payload:
            return
        if topic == "health":
            self._check_for_same_name(packet)
        elif topic == "status":  # from another agent with this name, or our own late will
            if packet.payload == b"offline" and not packet.retained and self._shown:
                self._to_republish.add("status")
        elif topic == "monitors":  # for brokers that send nothing retained to a wildcard
            with suppress(msgspec.DecodeError, UnicodeDecodeError):
                self._states_on_broker.update(
                    msgspec.json.decode(packet.payload, type=_Names) if packet.retained else ()
                )
        elif topic.endswith("/state"):
            if packet.retained:
                self._states_on_broker.add(topic.removesuffix("/state"))
        elif packet.retained:
            self.context.dropped(
                f"a retained command on {packet.topic} is never run; publish it without the retain flag"
            )
        elif len(self._commands) >= _MOST_WAITING_COMMANDS:
            self.context.dropped(f"more than {_MOST_WAITING_COMMANDS} commands are waiting")
        else:
            self._commands.append(packet)
        self._wake.set()

    def _check_for_same_name(self, packet: Publication) -> None:
        """Warns if health messages show that another running agent has this name."""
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
        sightings = self._memory.sightings
        if sightings[other.run] >= 2 or len(sightings) > _REMEMBERED_RUNS:
            return
        # One sighting may be what an earlier run left retained. Only a live agent answers our own health.
        sightings[other.run] += 1
        if sightings[other.run] == 2:
            self._memory.name_warning = (
                f"another agent is named {self.context.agent!r} too (host {other.host[:64]}, instance "
                f"{other.instance[:16]}); give each its own agent.name"
            )
            self._warn()
        self._to_republish.add("health")
