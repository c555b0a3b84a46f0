"""Recognises a row of CSV by a tag, an id or a hexadecimal value, where it has no decimal number."""

from collections.abc import Iterable

from epagent.ingest.encoded_values import is_hexadecimal
from epagent.ingest.paths import plain
from epagent.ingest.settings import Field, Layout


class ColumnHints:
    """What the monitors' settings say about a table's columns. `labels` hold ids, recipes and machines."""

    def __init__(self, layouts: Iterable[Layout] = ()) -> None:
        self._tags: dict[Field, set[str]] = {}
        self._hexadecimal: set[Field] = set()
        self.labels: set[Field] = set()
        for layout in layouts:
            self.labels.update(filter(None, (layout.id_field, layout.recipe, layout.machine)))
            channels = [layout.channel(name) for name in (*layout.channels, *layout.held_labels)]
            if not layout.long:
                self._hexadecimal.update(c.field for c in channels if c.hex and c.field)
            elif layout.hold or layout.signal or any(c.hex or c.quality for c in channels):
                self._tags.setdefault(layout.long.name, set()).update(plain(str(c.field)) for c in channels)
        self.fields = [*self._tags, *self._hexadecimal]

    def shows_reading(self, field: Field, cell: str) -> bool:
        if field in self._hexadecimal:  # a header such as "ADC" is made of hexadecimal digits too
            return is_hexadecimal(cell) and plain(cell) != plain(str(field))
        return field in self._tags and plain(cell) in self._tags[field]
