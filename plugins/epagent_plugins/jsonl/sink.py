"""Appends events to a JSON Lines file."""

import asyncio
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Final, Literal

from msgspec import Meta

from epagent.plugin import Event, Outcome, Settings, Sink, SinkContext

_OUTCOMES: Final = ("learning", "ok", "alarm", "invalid", "raised", "acknowledged", "cleared")
_TAIL_BYTES = 2**21
_ID = re.compile(rb'^\{"id":"([^"]*)".*\n', re.MULTILINE)


class JsonLinesSettings(Settings, frozen=True, kw_only=True):
    """The keys of a JSON Lines sink."""

    path: Path
    on: tuple[Outcome | Literal["notice"], ...] = _OUTCOMES
    max_mb: Annotated[float, Meta(gt=0)] = 100.0


class JsonLinesSink(Sink):
    """Writes each event once, as one line, and starts a new file at `max_mb`."""

    settings_type = JsonLinesSettings
    settings: JsonLinesSettings

    def __init__(self, settings: JsonLinesSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self._written: set[bytes] = set()  # the ids at the end of the file, until a new event is written

    async def start(self) -> None:
        await asyncio.to_thread(self._recover)

    def wants(self, event: Event) -> bool:
        return event.is_among(self.settings.on)

    async def send(self, events: Sequence[Event]) -> None:
        lines = [event.payload + b"\n" for event in events if event.id.encode() not in self._written]
        if lines:
            self._written = set()
            await asyncio.to_thread(self._append, b"".join(lines))

    def _recover(self) -> None:
        """Removes an unfinished last line, and notes the last events, which come again after a crash."""
        self.settings.path.parent.mkdir(parents=True, exist_ok=True)
        with self.settings.path.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            start = file.seek(max(0, size - _TAIL_BYTES))
            tail = file.read()
            unfinished = tail.rpartition(b"\n")[2]
            if unfinished and b'{"id":"'.startswith(unfinished[:7]):
                file.truncate(start + len(tail) - len(unfinished))
            elif unfinished:
                file.write(b"\n")  # not ours, so it stays
        self._written = set(_ID.findall(tail))

    def _append(self, lines: bytes) -> None:
        """Opens the file each time, so that logrotate may move it."""
        path = self.settings.path
        if path.exists() and path.stat().st_size >= self.settings.max_mb * 1e6:
            path.replace(f"{path}.1")
        with path.open("ab") as file:
            file.write(lines)
            file.flush()
            os.fsync(file.fileno())
