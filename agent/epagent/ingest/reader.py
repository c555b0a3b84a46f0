"""Turns messages into cycles without storing or judging them, for `init`, `learn` and `tap`."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from msgspec.structs import replace

from epagent.ingest import capacity
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.curves import Cycle
from epagent.ingest.cycles.cutters import make_assembler
from epagent.ingest.cycles.pieces import without_first_pieces
from epagent.ingest.cycles.rows import Run
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Ended, Interrupted
from epagent.ingest.intake import Intake
from epagent.ingest.message import Message
from epagent.ingest.settings import Layout

_LINES = 2  # that one file may be ahead: a rig's open cycles may each take megabytes

Found = tuple[str, str, Cycle]  # a monitor, a machine and a cycle


def side_by_side(files: Sequence[Iterable[list[Message]]]) -> Iterator[list[Message]]:
    """Interleaves several files a few lines at a time, for a recording with a file for each sensor."""
    for turn in itertools.zip_longest(*map(_few_lines_at_a_time, files)):
        yield [message for message in turn if message is not None]


def _few_lines_at_a_time(batches: Iterable[list[Message]]) -> Iterator[Message]:
    pieces: list[bytes] = []
    lines = 0
    for message in itertools.chain.from_iterable(batches):
        for piece in message.data.splitlines(keepends=True):
            # The second half of a line end, cut off by a message's end or by UTF-16's zero byte.
            is_rest = bool(pieces) and pieces[-1].endswith(b"\r") and piece.lstrip(b"\0") == b"\n"
            if lines >= _LINES and not is_rest:
                yield replace(message, data=b"".join(pieces), ending=None)
                pieces, lines = [], 0
            pieces.append(piece)
            lines += piece.endswith((b"\r", b"\n")) and not is_rest
        if message.ending or message.stream is None or sum(map(len, pieces)) > capacity.MESSAGE_BYTES:
            yield replace(message, data=b"".join(pieces))
            pieces, lines = [], 0


class CycleReader:
    """Runs an Intake for each source, and an Assembler for each monitor and machine."""

    def __init__(
        self,
        formats: Mapping[str, Format],
        layouts: Mapping[str, Layout],
        refuse: Callable[..., None],
        **listeners: Any,
    ) -> None:
        """`refuse` takes a place, then the arguments of `Refuse`. The listeners go to each Intake."""
        self._layouts, self._refuse = layouts, refuse
        self._assemblers: dict[tuple[str, str], Assembler] = {}
        self.intakes = {
            source: Intake(
                source,
                keys,
                {n: m for n, m in layouts.items() if source in m.sources},
                partial(refuse, source),
                **listeners,
            )
            for source, keys in formats.items()
        }

    def cycles(self, batches: Iterable[tuple[str, Iterable[Message]]]) -> Iterator[Found]:
        return without_first_pieces(self._as_they_close(batches))

    def _as_they_close(self, batches: Iterable[tuple[str, Iterable[Message]]]) -> Iterator[Found]:
        for source, messages in batches:
            for monitor, item in self.intakes[source].read(messages):
                yield from self.route(monitor, item)
        yield from self.each(Assembler.finish)

    def route(self, monitor: str, item: Run | Ended | Interrupted) -> Iterator[Found]:
        """Gives one item from an Intake to the monitor's assemblers, and returns the cycles that close."""
        if isinstance(item, Run):
            if (key := (monitor, item.machine)) not in self._assemblers:
                self._assemblers[key] = make_assembler(self._layouts[monitor], partial(self._refuse, monitor))
            return ((*key, cycle) for cycle in self._assemblers[key].feed(item))
        return self.each(lambda assembler: assembler.notice(item), monitor)

    def each(self, step: Callable[[Assembler], list[Cycle]], monitor: str | None = None) -> Iterator[Found]:
        """Calls `step` on every assembler, or on those of one monitor, and yields the cycles that close."""
        for key, assembler in self._assemblers.items():
            if monitor in (None, key[0]):
                yield from ((*key, cycle) for cycle in step(assembler))
