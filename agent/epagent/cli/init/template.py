"""Writes the configuration that `init` proposes, and chooses its live source."""

import argparse
import re
import socket
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Item

from epagent.cli.common import printable
from epagent.cli.recordings import is_packed_file
from epagent.core.checks.screening import ADVISED_CYCLES, MIN_CYCLES
from epagent.plugin import Message
from epagent.survey.proposal import Proposal

SOURCE = "machine"
BAUD = 115200
_LISTED_TOPICS = 8
_LONGEST_COMMENT = 500
_TEMPLATE = """\
# Written by `epagent init`. For all keys, see docs/configuration.md.

[agent]
name = {name}
state_dir = {state}

# Where live readings come from. The other kinds are:
#   type = "file", path = "incoming/*.csv"
#   type = "mqtt", topic = "plant/press/force", host = "127.0.0.1"
#   type = "serial", port = "/dev/ttyUSB0", baud = 115200
[sources.{source_name}]
{source}

[monitors.cycle]
sources = ["{source_name}"]
{monitor}
learn = {learn}  # good cycles in the baseline; {advised} are advised
# sensitivity = 1.0  # above 1 catches more, and raises more false alarms

[sinks.log]
type = "jsonl"
path = {log}

# Verdicts and alarms for the rest of the plant, under epagent/<name>/:
# [sinks.plant]
# type = "mqtt"
{broker}

# The operator's page, at http://127.0.0.1:8080:
# [web]
# port = 8080
#   For other computers too, add: host = "0.0.0.0"
#   To answer alarms there, add: password_file = "web-password"
"""
_COMMENTS = {
    "sensors": "the readings that are judged",
    "samples": "in every cycle",
    "resample": "cycles vary in length, and are stretched to the same length",
    "cycle": "where one cycle ends and the next begins",
    "recipe": "each value gets a baseline of its own",
    "long": "each row holds one sensor",
    "columns": "the file has no header, so name its columns here and under `sensors`",
}


def configuration(live: Mapping[str, Any], proposal: Proposal, state: str, cycles: int) -> str:
    """`live` holds the source's own keys, and `cycles` is how many the recording has."""
    host = re.sub(r"[^\w-]", "", socket.gethostname().partition(".")[0]).lstrip("-")[:64]
    notes = {
        "Units": [f"{sensor} in {unit}" for sensor, unit in proposal.units.items()],
        "Not used": [f"{field} ({why})" for field, why in proposal.left_out.items()],
    }
    comments = [
        f"# {title}: {printable(', '.join(items))[:_LONGEST_COMMENT]}"
        for title, items in notes.items()
        if items
    ]
    broker = {key: live[key] for key in ("host", "port") if key in live} if "host" in live else {}
    return _TEMPLATE.format(
        name=_value(host or "gateway").as_string(),
        state=_value(state).as_string(),
        source_name=SOURCE,
        source="\n".join(_lines({**live, **proposal.source})),
        monitor="\n".join([*_lines(proposal.monitor), *comments]),
        learn=ADVISED_CYCLES if cycles < MIN_CYCLES else min(cycles, ADVISED_CYCLES),
        advised=ADVISED_CYCLES,
        log=_value(f"{state}/events.jsonl").as_string(),
        broker="\n".join(f"# {line}" for line in _lines({"host": "127.0.0.1"} | broker)),
    )


def for_listening(live: Mapping[str, Any]) -> str:
    """The smallest valid configuration that has this source."""
    monitor = {"sources": [SOURCE], "sensors": ["value"], "resample": "index", "cycle": {"by": "message"}}
    return tomlkit.dumps(
        {
            "agent": {"name": "init"},
            "sources": {SOURCE: {**live, "format": "csv"}},
            "monitors": {"m": monitor},
        }
    )


def _lines(keys: Mapping[str, Any]) -> list[str]:
    return [
        f"{key} = {_value(value).as_string()}" + (f"  # {_COMMENTS[key]}" if key in _COMMENTS else "")
        for key, value in keys.items()
    ]


def _value(value: Any) -> Item:
    """Converts a value to TOML on one line, so that each key can have its comment."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: _value(item) for key, item in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_value, value))
        return array
    if isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable():
        return tomlkit.string(value, literal=True)  # a pattern reads better without doubled backslashes
    scalar: Item = tomlkit.item(value)
    return scalar


def named_source(options: argparse.Namespace) -> dict[str, Any] | None:
    """The keys of the source that --serial or --mqtt names, if any."""
    if options.serial:
        return {"type": "serial", "port": options.serial, "baud": options.baud or BAUD}
    return _mqtt(options.mqtt, options.broker) if options.mqtt else None


def source_of_topics(messages: Sequence[Message], broker: str | None) -> dict[str, Any]:
    topics = sorted({message.origin for message in messages if message.origin})
    levels = zip(*(topic.split("/") for topic in topics), strict=False)
    shared = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]
    if len(topics) > _LISTED_TOPICS and shared:
        return _mqtt("/".join([*shared, "#"]), broker)
    return _mqtt(topics[0] if len(topics) == 1 else topics, broker)


def source_of_files(files: Sequence[Path], folder: str, *, whole: bool) -> dict[str, Any]:
    """A source for files like those recorded. A live log is not yet packed, so .gz is dropped."""
    usual = Counter(file.suffix for file in files).most_common(1)[0][0]
    file = next(file for file in files if file.suffix == usual)
    if usual == ".gz" and not whole:
        return {"type": "file", "path": f"{folder}/*{Path(file.stem).suffix}"}
    source = {"type": "file", "path": f"{folder}/*{usual}"}
    return source | {"mode": "whole"} if is_packed_file(file) and not whole else source


def _mqtt(topic: str | list[str], broker: str | None) -> dict[str, Any]:
    source: dict[str, Any] = {"type": "mqtt", "topic": topic}
    if broker and (parts := re.fullmatch(r"(\[.+\]|[^:]+):([0-9]{1,5})", broker)):
        return source | {"host": parts[1].strip("[]"), "port": int(parts[2])}
    return source | {"host": broker.strip("[]")} if broker else source
