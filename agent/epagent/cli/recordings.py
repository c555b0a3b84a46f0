"""Reads recorded files as if a source had delivered them."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

from msgspec.structs import replace
from tqdm import tqdm

from epagent.cli.failure import USAGE, Failure
from epagent.config.settings import Config
from epagent.logs import as_text
from epagent.plugin import MESSAGE_BYTES, Message
from epagent.wording import nearest

_PIECE_BYTES = 2**18
_ARCHIVES = {
    b"PK\x03\x04": "a zip or Excel file; save it as CSV",
    b"\x1f\x8b\x08": "gzipped; unpack it first",
}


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
        raise Failure(f"say with --source which of {', '.join(config.sources)} is meant", USAGE)
    if name is not None and name not in config.sources:
        raise Failure(f"no source {name!r}; {nearest(name, config.sources)}", USAGE)
    return name or next(iter(config.sources))


class Recordings:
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
            if paths and "json" in source.keys.format and all(p.suffix.lower() == ".csv" for p in paths):
                print(f"epagent: reading CSV files, though the format of {name} is JSON", file=sys.stderr)
                self.config.sources[name] = dataclasses.replace(
                    source, keys=replace(source.keys, format="csv")
                )
            for monitor, settings in config.monitors_of(name).items() if paths else ():
                if settings.cycle.time is None and (
                    settings.cycle.by == "gap" or settings.resample == "time"
                ):
                    raise Failure(
                        f"{monitor} goes by the time of arrival, which a file lacks; set cycle.time", USAGE
                    )

    def messages(self) -> Iterator[tuple[str, list[Message]]]:
        """With a progress bar on a terminal, if it takes long."""
        total = sum(path.stat().st_size for _, path in self.files if path.is_file())
        with tqdm(
            total=total or None, unit="B", unit_scale=True, delay=0.5, leave=False, disable=None
        ) as bar:
            for number, (source, path) in enumerate(self.files):
                with nullcontext(sys.stdin.buffer) if path == Path("-") else path.open("rb") as file:
                    for messages in (
                        _by_topic(file) if self._topics else _in_pieces(file, as_text(str(path)), str(number))
                    ):
                        yield source, messages
                        bar.update(sum(len(message.data) for message in messages))
                        if self._topics:
                            bar.update(sum(len(message.origin) + 2 for message in messages))


def files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        if path != Path("-") and not path.exists():
            raise Failure(f"{path} does not exist")
        return [path]
    files = [file for file in path.iterdir() if file.is_file() and not file.name.startswith(".")]
    if not files:
        raise Failure(f"{path} holds no files")
    return sorted(files, key=lambda file: (len(file.name), file.name))  # so that 9.csv comes before 10.csv


def refuse_archive(origin: str, start: bytes) -> None:
    for mark, kind in _ARCHIVES.items():
        if start.startswith(mark):
            raise Failure(f"{origin} is {kind}")


def _in_pieces(file: BinaryIO, origin: str, stream: str) -> Iterator[list[Message]]:
    refuse_archive(origin, data := file.read(_PIECE_BYTES))
    while data:
        yield [Message(data, origin, stream)]
        data = file.read(_PIECE_BYTES)
    yield [Message(b"", origin, stream, "end")]


def _by_topic(file: BinaryIO) -> Iterator[list[Message]]:
    messages = []
    while line := file.readline(2 * MESSAGE_BYTES):
        topic, _, payload = line.rstrip(b"\r\n").partition(b" ")
        messages.append(Message(payload, topic.decode("utf-8-sig", "replace")))
        if len(messages) == 100:
            yield messages
            messages = []
    yield messages
