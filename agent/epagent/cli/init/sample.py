"""Gets the sample for `init`: the beginning of a recording, or what a live source sends."""

import asyncio
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from typing import Any

from tqdm import tqdm

from epagent.cli.common import printable
from epagent.cli.failure import USAGE, Failure
from epagent.cli.init.template import SOURCE, for_listening
from epagent.cli.listening import listen
from epagent.cli.recordings import by_topic, read_sample
from epagent.cli.unused_input import remark
from epagent.config.reader import ConfigError, parse_config
from epagent.config.settings import Config
from epagent.core.checks.screening import ADVISED_CYCLES, MIN_CYCLES
from epagent.ingest import capacity
from epagent.ingest.formats.csv.outline import LONG_LINE
from epagent.ingest.formats.framing import detect_codec, terminator_of
from epagent.ingest.packed import UnpackedFile
from epagent.ingest.typed_rows import as_csv, is_typed
from epagent.logs import configure_logging
from epagent.plugin import MESSAGE_BYTES, Message

_SAMPLED_BYTES = 4 * 2**20
_MOST_FILES = 2 * ADVISED_CYCLES
_MOST_LONG_FILES = 32
_LONGEST_ROW = 2**18

_MOST_HEARD = 32 * 2**20


def sample_of_topics(paths: Sequence[Path]) -> list[Message]:
    sample: list[Message] = []
    room = _SAMPLED_BYTES
    for member in _members(paths):
        sample += chain.from_iterable(by_topic(BytesIO(_cut(member.data, room))))
        if (room := room - len(member.data)) <= 0:
            break
    return sample


def sample_of_files(paths: Sequence[Path]) -> list[Message]:
    """Returns a message for each file. Short files stay whole, because each may be one cycle."""
    members, taken = _members(paths), list[UnpackedFile]()
    for member in islice(members, _MOST_FILES):
        taken.append(member)
        is_enough = sum(len(each.data) for each in taken) >= _SAMPLED_BYTES
        if is_enough and len(paths) <= capacity.SENSORS and any(map(_has_long_lines, taken)):
            taken = _first_lines(
                [*taken, *(_shortened(more, _SAMPLED_BYTES) for more in islice(members, _MOST_FILES))]
            )
            break
        if len(member.data) > MESSAGE_BYTES:
            taken += (_shortened(more, _SAMPLED_BYTES) for more in islice(members, _MOST_LONG_FILES - 1))
            taken = [_shortened(each, _SAMPLED_BYTES // len(taken)) for each in taken]
            break
        if len(taken) >= MIN_CYCLES and is_enough:
            break
    return [Message(each.data, each.name, each.name, "end") for each in taken]


def _has_long_lines(member: UnpackedFile) -> bool:
    """Whether the file has a curve on each line and no header, as where each sensor has a file."""
    cells = re.split(rb"[\s,;]+", as_csv(member.data[:_LONGEST_ROW])[:4096].partition(b"\n")[0].strip())[:-1]
    is_bare = all(re.fullmatch(rb"[-+.\deE]+", cell) for cell in cells[1:])
    return len(cells) >= LONG_LINE and is_bare and member.data.count(b"\n") > MIN_CYCLES


def _first_lines(members: list[UnpackedFile]) -> list[UnpackedFile]:
    """Takes the same number of lines from each file, so that they hold the same cycles."""
    size = sum(member.data.find(b"\n", _first_row_at(member.data)) + 1 for member in members)
    count = max(2 * MIN_CYCLES, _SAMPLED_BYTES // size)
    return [UnpackedFile(each.name, b"".join(islice(BytesIO(each.data), count))) for each in members]


def _first_row_at(data: bytes) -> int:
    return data.find(b"\n") + 1 if is_typed(data) else 0


def _members(paths: Sequence[Path]) -> Iterator[UnpackedFile]:
    return (member for path in paths for member in read_sample(path, MESSAGE_BYTES + 1))


def _shortened(member: UnpackedFile, size: int) -> UnpackedFile:
    return UnpackedFile(member.name, _cut(member.data, size))


def _cut(data: bytes, size: int) -> bytes:
    """Shortens the data at a line end, so that no number is cut short."""
    if len(data) <= size:
        return data
    codec = detect_codec(data[:4096])
    for mark in ("\n", "\r", terminator_of(data) or "\n"):
        ending = mark.encode(codec) if "16" in codec or "32" in codec else mark.encode()
        if (at := data.rfind(ending, 0, size)) >= 0:
            return data[: at + len(ending)]
    return data[:size]


class _HeardEnough(Exception):
    """Stops listening once the sample is large enough."""


def hear(source: dict[str, Any], seconds: float) -> bytes:
    """Listens, and returns a recording. For MQTT it is in the form that `--topics` reads."""
    configure_logging("warning", readable=True)
    name, messages, size = source.get("topic") or source["port"], list[Message](), 0
    notice = printable(f"listening to {name} for {seconds:g} s. Run good cycles; Ctrl-C stops earlier")
    with tqdm(desc="received", unit="B", unit_scale=True, delay=1, leave=False, disable=None) as bar:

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
            remark(f"{failure}; continuing with what was received")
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
    """Writes a message as mosquitto_sub -v does, or as a JSON pair if that form cannot hold it."""
    topic, payload = message.origin, message.data.rstrip(b"\r\n")
    if not payload:
        return b""
    if re.search(r'\s|^\["', topic) or b"\n" in payload:
        return json.dumps([topic, payload.decode("utf-8", "surrogateescape")]).encode() + b"\n"
    return b"%b %b\n" % (topic.encode(), payload)
