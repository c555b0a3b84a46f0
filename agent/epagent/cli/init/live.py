"""Chooses the live source for the configuration, and listens to it if there is no recording."""

import argparse
import asyncio
import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from tqdm import tqdm

from epagent.cli.common import printable
from epagent.cli.failure import USAGE, Failure
from epagent.cli.init.template import SOURCE, for_listening
from epagent.cli.listening import listen
from epagent.cli.recordings import is_packed_file
from epagent.cli.unused_input import remark
from epagent.config.reader import ConfigError, parse_config
from epagent.config.settings import Config
from epagent.ingest.formats.framing import terminator_of
from epagent.logs import configure_logging
from epagent.plugin import Message

BAUD = 115200
_MOST_HEARD = 32 * 2**20
_LISTED_TOPICS = 8


class _HeardEnough(Exception):
    """Stops listening once the sample is large enough."""


def named_source(options: argparse.Namespace) -> dict[str, Any] | None:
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


def hear(source: dict[str, Any], seconds: float) -> bytes:
    """Listens, and returns a recording. For MQTT it is in the form that `--topics` reads."""
    configure_logging("warning", readable=True)
    name, messages, size = source.get("topic") or source["port"], list[Message](), 0
    notice = printable(f"listening to {name} for {seconds:g} s. Run good cycles; Ctrl-C stops sooner")
    with tqdm(desc="heard", unit="B", unit_scale=True, delay=1, leave=False, disable=None) as bar:

        def keep(arrivals: Sequence[Message]) -> None:
            nonlocal size
            messages.extend(arrivals)
            size += (added := sum(len(message.data) + len(message.origin) for message in arrivals))
            bar.update(added)
            if size > _MOST_HEARD:
                raise _HeardEnough

        try:
            with suppress(KeyboardInterrupt, _HeardEnough):
                asyncio.run(listen(_config(source), SOURCE, seconds, keep, notice))
        except Failure as failure:
            if not any(message.data for message in messages):
                raise
            remark(f"{failure}; going on with what was heard")
    is_port = source["type"] == "serial"
    if heard := _whole_lines(messages) if is_port else b"".join(map(_topic_line, messages)):
        return heard
    advice = (
        "the cable and --baud, and that the device sends without a request"
        if is_port
        else "the topic and --broker"
    )
    raise Failure(printable(f"no reading came from {name}; check {advice}"))


def _config(source: dict[str, Any]) -> Config:
    try:
        return parse_config(for_listening(source).encode(), Path("init"))
    except ConfigError as error:
        raise Failure(printable(str(error)), USAGE) from None


def _whole_lines(messages: Sequence[Message]) -> bytes:
    """Drops the partial readings at both ends, which would be read as other numbers."""
    everything = b"".join(message.data for message in messages)
    if terminator := terminator_of(everything).encode():
        start = everything.find(terminator) + 1 if messages[0].opening == "busy" else 0
        return everything[start : everything.rfind(terminator) + 1]
    heard = bytearray()
    for message in messages:
        heard += message.data
        if message.ending == "idle" and heard[-1:] not in b"\r\n":
            heard += b"\n"
    first_end = re.search(rb"[\r\n]+", heard)
    start = first_end.end() if first_end and messages[0].opening == "busy" else 0
    return bytes(heard[start : max(heard.rfind(b"\n"), heard.rfind(b"\r")) + 1])


def _topic_line(message: Message) -> bytes:
    """As from mosquitto_sub -v. What that form cannot hold is written as a JSON pair."""
    topic, payload = message.origin, message.data.rstrip(b"\r\n")
    if not payload:
        return b""
    if re.search(r'\s|^\["', topic) or b"\n" in payload:
        return json.dumps([topic, payload.decode("utf-8", "surrogateescape")]).encode() + b"\n"
    return b"%b %b\n" % (topic.encode(), payload)
