"""Reads recorded files as if a source had delivered them."""

import argparse
import dataclasses
import io
import json
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace
from tqdm import tqdm

from epagent.cli.failure import USAGE, Failure
from epagent.cli.unused_input import remark
from epagent.config.settings import Config
from epagent.ingest.cycles.rows import Run
from epagent.ingest.intake import Intake
from epagent.ingest.message import ignore_refusal
from epagent.ingest.non_data_files import NOTE_BYTES, find_non_data_files, natural_order
from epagent.ingest.packed import MissingExtra, UnpackedFile, UnpackError, is_packed, unpack
from epagent.ingest.packed.members import UnpackBudget
from epagent.ingest.reader import side_by_side
from epagent.logs import as_text
from epagent.plugin import MESSAGE_BYTES, Message, StationSettings
from epagent.wording import nearest

_PIECE_BYTES = 2**18
_TOPIC_AND_JSON = re.compile(rb'[^\s{\["#]+ [{\[]')
_TABLE_NAME = re.compile(r"(?i)\.(csv|xlsx|xlsm|tdms|parquet)(\.gz|\.zip)?$")


def add_recordings(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "data",
        nargs="+" if required else "*",
        metavar="DATA",
        help="a recorded file, a folder of them, or - for standard input; SOURCE=DATA names its source",
    )
    parser.add_argument("--source", help="the source whose format they are in, if there are several")
    parser.add_argument(
        "--topics", action="store_true", help="each line is a topic and a message, as from mosquitto_sub -v"
    )


def choose_source(config: Config, name: str | None) -> str:
    if name is None and len(config.sources) > 1:
        raise Failure(f"choose a source with --source: {', '.join(config.sources)}", USAGE)
    if name is not None and name not in config.sources:
        raise Failure(f"no source {name!r}; {nearest(name, config.sources)}", USAGE)
    return name or next(iter(config.sources))


class Recordings:
    """The files named on the command line, each with the source whose format it is in."""

    def __init__(self, config: Config, options: argparse.Namespace) -> None:
        self._topics = options.topics
        self.files: list[tuple[str, Path]] = []
        for word in options.data:
            owner, _, name = word.partition("=")
            if not (name and owner in config.sources):
                owner, name = choose_source(config, options.source), word
            self.files += ((owner, path) for path in files_in(Path(name)))
        self.config = dataclasses.replace(config, sources=dict(config.sources))
        for name, source in config.sources.items():
            paths = [path for owner, path in self.files if owner == name]
            if paths and "json" in source.keys.format and all(_TABLE_NAME.search(p.name) for p in paths):
                self.config.sources[name] = dataclasses.replace(
                    source, keys=replace(source.keys, format="csv")
                )
                if not isinstance(source.settings, StationSettings):
                    remark(f"reading CSV files, although the format of {name} is JSON")
                elif source.settings.trigger is not None:
                    self._remark_if_parts_are_unmarked(name, paths[0])
            if paths and not self._topics and "json" in source.keys.format and _has_topics(paths[0]):
                remark(f"{as_text(str(paths[0]))} seems to have a topic before each message; add --topics")
            for monitor, settings in config.monitors_of(name).items() if paths else ():
                if settings.cycle.time is None and (
                    settings.cycle.by == "gap" or settings.resample == "time"
                ):
                    raise Failure(
                        f"{monitor} needs times, and a file has no times of arrival; set cycle.time", USAGE
                    )

    def messages(self) -> Iterator[tuple[str, list[Message]]]:
        """Yields batches of messages with their source. A terminal shows a progress bar if it takes long."""
        total = sum(path.stat().st_size for _, path in self.files if path.is_file())
        with tqdm(
            total=total or None, unit="B", unit_scale=True, delay=0.5, leave=False, disable=None
        ) as bar:
            for (source, _), paths in self._sensor_files().items():
                for messages in _interleaved(paths):
                    yield source, messages
                    bar.update(sum(len(message.data) for message in messages))
            done = bar.n
            for number, (source, path) in enumerate(self.files):
                if self._has_sensor_files(source) and path != Path("-"):
                    continue
                try:
                    for origin, file, is_plain in _opened(path):
                        pieces = by_topic(file) if self._topics else _in_pieces(file, origin, str(number))
                        for messages in pieces:
                            yield source, messages
                            if is_plain:
                                bar.update(sum(self._size_of(message) for message in messages))
                except UnpackError as error:
                    if len(self.files) == 1 or isinstance(error, MissingExtra):
                        raise Failure(str(error)) from None
                    remark(f"left out: {error}")
                done += path.stat().st_size if path.is_file() else 0
                bar.update(max(0, done - bar.n))

    def _remark_if_parts_are_unmarked(self, source: str, path: Path) -> None:
        """Warns if a table of a station's parts lacks the id that shows where each part begins."""
        monitors = self.config.monitors_of(source)
        intake = Intake(source, self.config.sources[source].keys, monitors, ignore_refusal)
        members: list[UnpackedFile] = []
        with suppress(Failure):  # it is reported when the file is read
            members = read_sample(path, _PIECE_BYTES) if path.is_file() else []
        items = intake.read([Message(member.data, member.name, member.name, "end") for member in members])
        for monitor in dict.fromkeys(
            name for name, item in items if isinstance(item, Run) and not item.cycle
        ):
            if (field := monitors[monitor].cycle.field) is None:
                cause, advice = f"{monitor} has no cycle.field", "set that to the column of the part's id"
            else:
                cause = f"{path} has no column {field!r}"
                advice = "give that name to the column of the part's id"
            remark(f"{as_text(cause)}, so a whole file is one part; if it holds several, {advice}")

    def _has_sensor_files(self, source: str) -> bool:
        monitors = self.config.monitors_of(source).values()
        return not self._topics and any(m.long and m.long.name == "$file" for m in monitors)

    def _sensor_files(self) -> dict[tuple[str, Path], list[Path]]:
        """Groups the files by source and folder, for sources that have a file for each sensor."""
        sources = {source for source in self.config.sources if self._has_sensor_files(source)}
        groups: dict[tuple[str, Path], list[Path]] = {}
        for source, path in self.files:
            if source in sources and path != Path("-"):
                groups.setdefault((source, path.parent), []).append(path)
        return groups

    def _size_of(self, message: Message) -> int:
        return len(message.data) + (len(message.origin) + 2 if self._topics else 0)


def files_in(path: Path) -> list[Path]:
    """The data files in a folder, with a remark on each other file. A named file is never skipped."""
    if not path.is_dir():
        if path != Path("-") and not path.exists():
            raise Failure(f"{path} does not exist")
        return [path]
    entries = sorted(path.iterdir(), key=lambda entry: natural_order(entry.name))
    not_data = find_non_data_files(
        {file.name: _start_of(file, NOTE_BYTES + 1) for file in entries if file.is_file()}
    )
    not_data |= {
        entry.name: "it is a folder, or not an ordinary file" for entry in entries if not entry.is_file()
    }
    for name, why in not_data.items():
        remark(f"skipping {as_text(str(path / name))}: {why}; to read it anyway, give its name")
    files = [file for file in entries if file.name not in not_data]
    if not files:
        raise Failure(f"{path} holds no files{' with data' if not_data else ''}")
    return files


def read_sample(path: Path, most_bytes: int) -> list[UnpackedFile]:
    """The beginning of a file, or of each file or sheet that is packed in it."""
    try:
        return [UnpackedFile(origin, file.read(most_bytes)) for origin, file, _ in _opened(path)]
    except UnpackError as error:
        raise Failure(str(error)) from None


def is_packed_file(path: Path) -> bool:
    return path.is_file() and is_packed(_start_of(path, 8))


def _has_topics(path: Path) -> bool:
    return path.is_file() and bool(_TOPIC_AND_JSON.match(_start_of(path, 1000)))


def _start_of(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""  # it is reported if the file is to be read


def _opened(path: Path) -> Iterator[tuple[str, BinaryIO, bool]]:
    """Yields the file, or each file that is packed in it: its name, its bytes, and whether it is plain."""
    origin = as_text(str(path))
    with nullcontext(sys.stdin.buffer) if path == Path("-") else path.open("rb") as file:
        if not (isinstance(file, io.BufferedReader) and is_packed(file.peek(8))):
            yield origin, file, True
            return
        seekable = file if file.seekable() else io.BytesIO(UnpackBudget(origin).read(file))
        members, skipped = unpack(seekable, origin, typed=True)
    for note in skipped:
        remark(note)
    for member in members:
        yield member.name, io.BytesIO(member.data), False


def _interleaved(paths: list[Path]) -> Iterator[list[Message]]:
    with ExitStack() as stack:
        files: list[tuple[str, BinaryIO]] = []
        for path in paths:
            if not is_packed_file(path):
                files.append((as_text(str(path)), stack.enter_context(path.open("rb"))))
                continue
            try:
                files += ((origin, file) for origin, file, _ in _opened(path))
            except UnpackError as error:
                raise Failure(str(error)) from None
        yield from side_by_side([_in_pieces(file, origin, origin) for origin, file in files])


def _in_pieces(file: BinaryIO, origin: str, stream: str) -> Iterator[list[Message]]:
    while data := file.read(_PIECE_BYTES):
        yield [Message(data, origin, stream)]
    yield [Message(b"", origin, stream, "end")]


def by_topic(file: BinaryIO) -> Iterator[list[Message]]:
    messages = []
    while line := file.readline(2 * MESSAGE_BYTES):
        messages.append(_published(line))
        if len(messages) == 100:
            yield messages
            messages = []
    yield messages


def _published(line: bytes) -> Message:
    """Reads a topic and a message. A JSON pair holds a topic with a space, or several lines."""
    if line.startswith(b'["'):
        with suppress(ValueError, RecursionError):
            match json.loads(line):
                case [str(name), str(text)]:
                    return Message(text.encode("utf-8", "surrogateescape"), as_text(name))
    topic, _, payload = line.rstrip(b"\r\n").partition(b" ")
    return Message(payload, topic.decode("utf-8-sig", "replace"))
