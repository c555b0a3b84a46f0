"""`epagent fleet`: shows every agent on a broker, from the agents' retained messages."""

import argparse
import asyncio
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, cast

import msgspec

from epagent.cli.common import add_config, add_json, config_of, print_json, printable
from epagent.cli.failure import USAGE, Failure
from epagent.cli.status import other_reasons, reason_of
from epagent.config.settings import PluginConfig
from epagent.logs import configure_logging
from epagent.plugin import Health, Message, MonitorState, PluginError, Source, discovery
from epagent.plugin.standalone_context import StandaloneContext
from epagent.wording import counted

_TOPICS = ("epagent/+/status", "epagent-link/+", "epagent/+/health", "epagent/+/+/state")
_LONGEST_WAIT = 10  # times --wait, for a fleet that never pauses
_BY_NAME = "Some brokers, such as RabbitMQ, cannot list agents. Then name each agent with --agent."


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    parser.add_argument("--host", help="use this broker, without a login, instead of the configured one")
    parser.add_argument("--port", type=int, help="the port of that broker")
    parser.add_argument(
        "--agent",
        action="append",
        default=[],
        metavar="NAME",
        help="also ask for this agent by name; can be repeated",
    )
    parser.add_argument(
        "--wait", type=float, default=1.0, metavar="S", help="seconds to wait for more messages (default: 1)"
    )
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    configure_logging("error", readable=True)
    if invalid := [name for name in options.agent if not _fits_in_topic(name)]:
        raise Failure(f"--agent takes one agent's name, not {invalid[0]!r}", USAGE)
    fleet = Fleet()
    try:
        asyncio.run(_collect(options, fleet))
    except PluginError as error:
        raise Failure(str(error)) from None
    if fleet.may_lack_agents or not fleet.agents:
        print(f"epagent: agents may be missing. {_BY_NAME}", file=sys.stderr)
    if options.json:
        print_json({"agents": fleet.agents})
    else:
        print("\n".join(map(printable, fleet.lines())))


class FleetAgent(msgspec.Struct):
    """What one agent last published about itself."""

    status: str = "unknown"
    reachable: bool = True  # false while the bridge from its broker is down
    health: Health | None = None
    monitors: dict[str, MonitorState] = {}


class Fleet:
    """Collects the retained messages of all agents, and prints their summary."""

    def __init__(self) -> None:
        self.agents: dict[str, FleetAgent] = {}
        self.topics: set[str] = set()
        self.listed: dict[str, list[str]] = {}  # the monitors that an agent says it has
        self.may_lack_agents = False

    def receive(self, messages: Sequence[Message]) -> None:
        for message in filter(lambda message: message.data, messages):
            _, agent, *rest = message.origin.split("/")
            known = self.agents.setdefault(agent, FleetAgent())
            self.topics.add(message.origin)
            try:
                if rest == ["status"]:
                    known.status = message.data[:20].decode()
                elif not rest:
                    known.reachable = message.data != b"0"
                elif rest == ["monitors"]:
                    self.listed[agent] = msgspec.json.decode(message.data, type=list[str])
                elif rest == ["health"]:
                    known.health = msgspec.json.decode(message.data, type=Health)
                else:
                    known.monitors[rest[0]] = msgspec.json.decode(message.data, type=MonitorState)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                print(printable(f"epagent: {message.origin} is left out: {error}"), file=sys.stderr)

    def lacks_states(self, agent: str) -> bool:
        known = self.agents[agent]
        if agent in self.listed:
            return not set(self.listed[agent]) <= set(known.monitors)
        return not known.monitors or known.status == "unknown"

    def lines(self) -> Iterator[str]:
        alarms = notices = online = 0
        for name, known in sorted(self.agents.items()):
            status = known.status if known.reachable else "unreachable"
            if status == "online":
                online += 1
                yield f"{name}: online"
            else:
                yield f"{name}: {status} (its last known state follows)"
            yield from (f"  Problem: {problem}" for problem in _problems(known.health))
            for monitor, state in sorted(known.monitors.items()):
                if state.alarm:
                    alarms += 1
                seen = " (acknowledged)" if state.alarm and state.alarm.acknowledged else ""
                yield f"  {monitor}: {state.state.upper()}{seen}{reason_of(state)}"
                yield from (f"    {reason}" for reason in other_reasons(state))
                if state.lessons:
                    yield f"    {counted(state.lessons, 'lesson')} in force"
                notices += len(state.notices)
                yield from (f"    Notice: {notice}" for notice in state.notices)
            if self.lacks_states(name):
                yield "  Problem: the broker did not give the state of every monitor"
        if not self.agents:
            yield "No agent was found, so nothing is known of alarms."
            return
        totals = f"{counted(len(self.agents), 'agent')}, {online} online, {counted(alarms, 'alarm')}"
        if self.may_lack_agents or any(map(self.lacks_states, self.agents)):
            totals += " that could be seen"
        yield f"{totals}, {counted(notices, 'notice')}" if notices else totals


def _problems(health: Health | None) -> list[str]:
    if health is None:
        return []
    links = health.sources | health.sinks
    down = [f"{name} is down: {link.problem}" for name, link in links.items() if link.problem]
    return [problem for problem in (health.fault, *health.warnings, *down) if problem]


def _fits_in_topic(name: str) -> bool:
    return bool(name) and name.isprintable() and not set(name) & set("/+#")


async def _collect(options: argparse.Namespace, fleet: Fleet) -> None:
    """Subscribes by wildcard, and then by name to whatever that did not bring."""

    async def ask(topics: Iterable[str]) -> None:
        if missing := tuple(topic for topic in topics if topic not in fleet.topics):
            await _listen(_source(options, fleet, missing), fleet, options.wait)

    await ask(_TOPICS)
    for name in options.agent:
        fleet.agents.setdefault(name, FleetAgent())
    names = {*fleet.agents, *([] if options.host or options.port else [config_of(options).agent.name])}
    not_found = [
        name for name in names if _fits_in_topic(name) and f"epagent/{name}/status" not in fleet.topics
    ]
    for_each = ("epagent/{}/status", "epagent-link/{}", "epagent/{}/health", "epagent/{}/monitors")
    await ask([topic.format(name) for name in not_found for topic in for_each])
    incomplete = [
        name for name in names - set(not_found) if _fits_in_topic(name) and fleet.lacks_states(name)
    ]
    with suppress(PluginError):  # the broker's access list may not allow this topic
        await ask(f"epagent/{name}/monitors" for name in incomplete)
    # An agent that answers only to its name shows that the broker does not serve wildcards.
    fleet.may_lack_agents = any(f"epagent/{name}/status" in fleet.topics for name in not_found)
    listed = [(name, monitor) for name in not_found for monitor in fleet.listed.get(name, ())]
    await ask(f"epagent/{name}/{monitor}/state" for name, monitor in listed if _fits_in_topic(monitor))


def _source(options: argparse.Namespace, fleet: Fleet, topics: tuple[str, ...]) -> Source:
    """Makes an MQTT source for these topics, on the broker from the options or the configuration."""
    plugin = cast("type[Source]", discovery.load("sources", "mqtt"))
    keys: dict[str, Any] = {key: getattr(options, key) for key in ("host", "port") if getattr(options, key)}
    if not keys:
        config = config_of(options)
        plugins: list[PluginConfig[Any]] = [*config.sinks.values(), *config.sources.values()]
        used = [each.settings for each in plugins if each.type_name == "mqtt"]
        if not used:
            raise Failure(f"{options.config} uses no broker; give --host", USAGE)
        wanted = plugin.settings_type.__struct_fields__
        keys = {key: value for key, value in msgspec.structs.asdict(used[0]).items() if key in wanted}
    try:
        settings = plugin.settings_type(**keys | {"topic": topics, "retained": True})
    except ValueError as error:
        raise Failure(str(error), USAGE) from None
    return plugin(settings, StandaloneContext("fleet", "fleet", fleet.receive))


async def _listen(source: Source, fleet: Fleet, wait: float) -> None:
    """Nothing marks the last retained message, so this listens until no new topic turns up."""
    try:
        await source.start()
        running = asyncio.create_task(source.run())
        for _ in range(_LONGEST_WAIT):
            known = len(fleet.topics)
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(running), wait)
            if len(fleet.topics) == known:
                break
        running.cancel()
    finally:
        await source.stop()
