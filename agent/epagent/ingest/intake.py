"""One source's way from messages to the runs of each monitor that it feeds."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from epagent.ingest.cycles.mapping import Mapper, Run
from epagent.ingest.formats.decoder import Decoder, Ended, Interrupted, StreamKey
from epagent.ingest.formats.framing import Stream
from epagent.ingest.message import Message, Refuse, excerpt, place
from epagent.ingest.paths import topic_matches
from epagent.ingest.settings import Format, Layout
from epagent.ingest.table import Table


class Intake:
    def __init__(
        self,
        source: str,
        settings: Format,
        layouts: Mapping[str, Layout],
        refuse: Refuse,
        stored: Callable[[StreamKey], Stream | None] = lambda key: None,
    ) -> None:
        self._layouts, self._refuse = layouts, refuse
        self._mappers = {name: Mapper(layout, source, refuse) for name, layout in layouts.items()}
        self._values = list(dict.fromkeys(f for layout in layouts.values() for f in layout.value_fields))
        others = {field: None for layout in layouts.values() for field in layout.other_fields}
        by_message = any(layout.cycle.by == "message" for layout in layouts.values())
        # Otherwise each of many monitors would sift a shared table for its own few rows.
        mix = len({layout.topic for layout in layouts.values()}) == 1
        self.decoder = Decoder(
            settings, self._values, others, refuse, mark_ends=by_message, mix_origins=mix, stored=stored
        )
        self._listeners: dict[str, list[str]] = {}
        self.readings = 0

    def read(self, messages: Iterable[Message]) -> Iterator[tuple[str, Run | Ended | Interrupted]]:
        """Yields a monitor's name and what is for it."""
        for item in self.decoder.decode(messages):
            if isinstance(item, Table):
                yield from self.distribute(item)
            else:
                names = self._listening_to(item.origin) if isinstance(item, Ended) else self._layouts
                yield from ((name, item) for name in names)

    def distribute(self, table: Table) -> Iterator[tuple[str, Run]]:
        self.readings += len(table)
        used = np.zeros(len(table), bool)
        origins = dict.fromkeys(table.origins)
        for name in dict.fromkeys(name for origin in origins for name in self._listening_to(origin)):
            for run in self._mappers[name].runs(table, used):
                yield name, run
        if not used.all():
            row = int(used.argmin())
            where = place(table.origins[row], table.lines[row])
            problem = f"no monitor finds a sensor in {excerpt(table.row(row))}; looked for {self._values[:8]}"
            self._refuse("missing_field", f"{where}: {problem}", int((~used).sum()))

    def _listening_to(self, origin: str) -> list[str]:
        if origin not in self._listeners:
            if len(self._listeners) > 4096:
                self._listeners.clear()
            self._listeners[origin] = [
                name
                for name, layout in self._layouts.items()
                if layout.topic is None or topic_matches(layout.topic, origin)
            ]
        return self._listeners[origin]
