"""Messages to cycles with nothing stored and nothing judged, for the commands that only look."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from epagent.ingest.cycles.assembly import Assembler, Cycle
from epagent.ingest.cycles.cutters import make_assembler
from epagent.ingest.cycles.pieces import without_first_pieces
from epagent.ingest.cycles.rows import Run
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Ended, Interrupted
from epagent.ingest.intake import Intake
from epagent.ingest.message import Message
from epagent.ingest.settings import Layout

Found = tuple[str, str, Cycle]  # with its monitor and machine


class CycleReader:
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
        if isinstance(item, Run):
            if (key := (monitor, item.machine)) not in self._assemblers:
                self._assemblers[key] = make_assembler(self._layouts[monitor], partial(self._refuse, monitor))
            return ((*key, cycle) for cycle in self._assemblers[key].feed(item))
        return self.each(lambda assembler: assembler.notice(item), monitor)

    def each(self, step: Callable[[Assembler], list[Cycle]], monitor: str | None = None) -> Iterator[Found]:
        for key, assembler in self._assemblers.items():
            if monitor in (None, key[0]):
                yield from ((*key, cycle) for cycle in step(assembler))
