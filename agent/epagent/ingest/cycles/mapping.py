"""Picks one monitor's channels out of a table, as runs of rows that belong together."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epagent.ingest import capacity
from epagent.ingest.cycles import clock
from epagent.ingest.cycles.ids import read_id
from epagent.ingest.cycles.rows import (
    INDEX,
    TIME,
    UNKNOWN,
    Mask,
    Outcomes,
    RowOutcome,
    Rows,
    Run,
    record_outcome,
)
from epagent.ingest.encoded_values import Hex, is_good, is_no_value
from epagent.ingest.message import Refuse, excerpt, place
from epagent.ingest.paths import MISSING, parse_path, plain, topic_matches, write_path
from epagent.ingest.settings import Channel, Field, Layout
from epagent.ingest.table import Columns, Records, Table
from epagent.ingest.values import BAD, to_label, to_number, to_seconds

_LARGEST_POSITION = 2.0**53  # of an index or a time
_FEW_ROWS = 32  # up to here, calling NumPy for each column costs more than the work
_TAKEN = RowOutcome.TAKEN.value


class Block(NamedTuple):
    """Holds cells by field. `parents` gives the table's row that each row of cells came from."""

    table: Table
    cells: Mapping[Field, Sequence[Any]]
    parents: Sequence[int]
    whole: bool  # the cells are the arrays of one record

    def place(self, row: int) -> str:
        parent = self.parents[row]
        return place(self.table.origins[parent], self.table.lines[parent])

    def per_row(self, column: list[Any]) -> list[Any]:
        if self.whole:
            return [column[self.parents[0]]] * len(self.parents)
        return column if self.parents == range(len(column)) else [column[parent] for parent in self.parents]

    def messages(self) -> NDArray[np.intp]:
        """A number for each row, shared by those that came in one message or on one line."""
        if self.whole:
            return np.zeros(len(self.parents), np.intp)
        assert isinstance(self.table, Records)
        return np.array(self.per_row(self.table.documents))

    def reordered(self, order: list[int]) -> "Block":
        cells = {field: [column[row] for row in order] for field, column in self.cells.items()}
        return self._replace(cells=cells, parents=[self.parents[row] for row in order])


class Mapper:
    """Converts the fields that one monitor reads from one source into rows of numbers."""

    def __init__(self, layout: Layout, source: str, refuse: Refuse) -> None:
        self._layout, self._refuse, cut = layout, refuse, layout.cycle
        self._width = len(layout.channels) + 2
        channels = enumerate(layout.channel(name) for name in layout.channels)
        self._channels = [(at, channel) for at, channel in channels if channel.source in (None, source)]
        self._sampled = [layout.channels.index(name) for name in layout.sampled]
        self._by_name = {plain(str(channel.field)): at for at, channel in self._channels}
        self._labels = (layout.machine, layout.id_field, layout.recipe)
        self._id_field, self._source = layout.id_field, source
        self._held_labels = {name: layout.channel(name) for name in layout.held_labels}
        self._fields = list(dict.fromkeys(layout.value_fields + layout.other_fields))
        self._delta_frame = _delta_frame(layout)
        self._fields += [self._delta_frame] if self._delta_frame else []
        self._expects_all = not layout.is_split and layout.resample != "time" and not layout.hold
        self._is_simple = not layout.is_split and cut.time is None and len(self._channels) == self._width - 2
        self._is_simple &= not (
            layout.hold or any(c.hex or c.quality or c.no_values for _, c in self._channels)
        )
        self._sorts = cut.index is None and cut.by != "message" and bool(cut.time or layout.long)

    def reads(self, origin: str) -> bool:
        """Whether the monitor takes any channel, id or recipe from this origin."""
        channels = (*(channel for _, channel in self._channels), *self._held_labels.values())
        return any(c.topic is None or topic_matches(c.topic, origin) for c in channels)

    def runs(self, table: Table, outcomes: Outcomes, admits: Callable[[Run], bool]) -> Iterator[Run]:
        """Yields this monitor's rows of the table, and records the outcome of each in `outcomes`."""
        for block in self._blocks(table, outcomes):
            origins = block.per_row(table.origins)
            if (rows := self._few_plain_rows(block, origins)) is not None:
                yield from self._split(block, origins, rows, None, outcomes, admits)
                continue
            rows = self._channel_rows(block, origins)
            keep: Mask = np.any(~np.isnan(rows[:, :INDEX]), axis=1)
            if self._delta_frame in block.cells:
                mine = self._on_topic(
                    Channel(), origins, np.array([c == {} for c in block.cells[self._delta_frame]])
                )
                keep |= False if mine is None else mine
            if self._held_labels:
                block = self._with_held_labels(block, origins, keep)
            if not keep.any():
                continue
            has_sensor = keep.copy()
            if self._expects_all and not block.whole:
                self._mark_holes(rows[:, : len(self._layout.sensors)])
            self._add_positions(block, rows, keep)
            if self._may_be_out_of_order(table, rows):
                order = clock.order_in_time(rows, block.messages(), self._layout)
                if (np.diff(order) < 0).any():  # the rows of a message share their origin
                    block = block.reordered(order.tolist())
                    rows, keep, has_sensor = rows[order], keep[order], has_sensor[order]
            kept = None if keep.all() else keep.tolist()
            if kept:
                record_outcome(RowOutcome.INCOMPLETE, outcomes, np.asarray(block.parents)[has_sensor])
            yield from self._split(block, origins, rows, kept, outcomes, admits)

    def _may_be_out_of_order(self, table: Table, rows: Rows) -> bool:
        if not self._sorts or not isinstance(table, Records) or len(rows) < 2 or table.losses:
            return False
        return self._layout.long is not None or not (rows[1:, TIME] >= rows[:-1, TIME]).all()

    def _few_plain_rows(self, block: Block, origins: list[str]) -> Rows | None:
        """A shortcut for a few readings in which every channel is an ordinary number."""
        topic, index = self._layout.topic, self._layout.cycle.index
        if not self._is_simple or len(origins) > _FEW_ROWS or block.table.decimal == ",":
            return None
        if topic and not all(topic_matches(topic, origin) for origin in set(origins)):
            return None
        try:
            places = [math.nan] * len(origins) if index is None else [*map(float, block.cells[index])]
            values = [
                float(cell) * channel.scale + channel.offset
                if channel.scale != 1 or channel.offset
                else float(cell)
                for _, channel in self._channels
                for cell in block.cells[channel.field or ""]
            ]
        except (KeyError, TypeError, ValueError, OverflowError):
            return None
        if not math.isfinite(sum(values)) or (
            index is not None and not sum(map(abs, places)) < _LARGEST_POSITION
        ):
            return None
        return (
            np.array(values + places + block.per_row(block.table.arrivals)).reshape(self._width, -1).T.copy()
        )

    def _mark_holes(self, sensors: Rows) -> None:
        """Marks the sensors that a reading lacks as BAD, so that its cycle does not wait for them.

        With an index, a reading that has few sensors may be one of several that share the sample.
        """
        absent = np.isnan(sensors)
        if absent.any():
            fewest = 1 if self._layout.cycle.index is None else sensors.shape[1] // 2 + 1
            sensors[absent & ((~absent).sum(axis=1, keepdims=True) >= fewest)] = BAD

    def _blocks(self, table: Table, outcomes: Outcomes) -> Iterator[Block]:
        """Yields the table as one block. Where records hold arrays, each record is a block."""
        cells = {field: found for field in self._fields if (found := table.cells(field)) is not None}
        if not isinstance(table, Records) or not any(list in map(type, column) for column in cells.values()):
            yield Block(table, cells, range(len(table)), whole=False)
            return
        for row in range(len(table)):
            record = _flatten_steps({field: column[row] for field, column in cells.items()})
            self._drop_listed_id(record)
            size = max((len(value) for value in record.values() if isinstance(value, list)), default=None)
            if size is None:
                yield Block(table, {field: [value] for field, value in record.items()}, [row], whole=False)
            elif size > capacity.CYCLE_READINGS or size * self._width * 8 > capacity.OPEN_BYTES:
                where = place(table.origins[row], table.lines[row])
                self._refuse(
                    "too_large", f"{where}: an array of {size} samples is more than a cycle can hold"
                )
                record_outcome(RowOutcome.TOO_LARGE, outcomes, slice(row, row + 1))
            elif size:
                spread = {field: self._spread(field, value, size) for field, value in record.items()}
                yield Block(table, spread, [row] * size, whole=True)

    def _drop_listed_id(self, record: dict[Field, Any]) -> None:
        """Drops an id that is a list, unless it has an item for each sample."""
        field = self._id_field
        if field is None or field in self._held_labels or not isinstance(items := record.get(field), list):
            return
        others = (value for other, value in record.items() if other != field)
        if not any(isinstance(value, list) and len(value) == len(items) for value in others):
            record[field] = MISSING

    def _spread(self, field: Field, value: Any, size: int) -> list[Any]:
        if isinstance(value, list):
            return value + [MISSING] * (size - len(value))
        if field == self._layout.cycle.index and isinstance(value, int):
            return list(range(value, value + size))
        return [value] * size

    def _channel_rows(self, block: Block, origins: list[str]) -> Rows:
        """Reads each channel's cells as numbers, with its scale and offset applied."""
        rows = np.full((len(origins), self._width), np.nan)
        long = self._layout.long
        if long:
            names = block.cells.get(long.name, ())
            owners = self._owners(names)
        for at, channel in self._channels:
            cells = block.cells.get(long.value if long else channel.field or "")
            if cells is None or (long and not len(owners)):
                continue
            mine = self._on_topic(channel, origins, owners == at if long else None)
            if bad := self._of_bad_quality(block, channel, mine):
                rows[bad, at] = BAD
                mine = np.ones(len(origins), bool) if mine is None else mine
                mine[bad] = False
            picked = range(len(origins)) if mine is None else np.flatnonzero(mine).tolist()
            read = (Hex() if channel.hex is True else channel.hex).read if channel.hex else to_number
            numbers = self._numbers(block, channel.field, cells, picked, read)
            if channel.no_values:
                self._mark_no_values(block, channel, numbers, picked)
            if channel.scale != 1 or channel.offset:
                with np.errstate(over="ignore"):
                    numbers = numbers * channel.scale + channel.offset
            rows[slice(None) if mine is None else mine, at] = numbers
        return rows

    def _mark_no_values(self, block: Block, channel: Channel, numbers: Rows, picked: Sequence[int]) -> None:
        """Counts the numbers that mean "no value", and replaces them by BAD."""
        found = np.flatnonzero(is_no_value(numbers, channel.no_values))
        if len(found):
            problem = f"{numbers[found[0]]:.10g} is listed in `no_value`, so it counts as missing"
            where = block.place(picked[found[0]])
            self._refuse("bad_value", f"{where}: {channel.field}: {problem}", len(found))
            numbers[found] = BAD

    def _owners(self, names: Sequence[Any]) -> NDArray[np.intp]:
        """The channel that each row names, or -1. A whole curve has one name, which is read once."""
        is_curve = (
            len(names) > _FEW_ROWS and isinstance(names[0], str) and names.count(names[0]) == len(names)
        )
        found = [self._by_name.get(plain(to_label(n) or ""), -1) for n in (names[:1] if is_curve else names)]
        return np.full(len(names), found[0]) if is_curve else np.array(found)

    def _on_topic(self, channel: Channel, origins: list[str], mine: Mask | None) -> Mask | None:
        """Narrows down a channel's rows. None stands for all."""
        for pattern in filter(None, (self._layout.topic, channel.topic)):
            matches = np.array([topic_matches(pattern, origin) for origin in origins])
            mine = matches if mine is None else mine & matches
        return mine

    def _of_bad_quality(self, block: Block, channel: Channel, mine: Mask | None) -> list[int]:
        if channel.quality is None or (flags := block.cells.get(channel.quality)) is None:
            return []
        picked = range(len(flags)) if mine is None else np.flatnonzero(mine).tolist()
        bad = [row for row in picked if not is_good(flags[row], channel.quality, self._layout.good)]
        if bad:
            problem = f"its quality is {excerpt(flags[bad[0]])}; if that means good, list it in `good`"
            self._refuse("bad_value", f"{block.place(bad[0])}: {channel.field}: {problem}", len(bad))
        return bad

    def _with_held_labels(self, block: Block, origins: list[str], keep: Mask) -> Block:
        """Gives a held id or recipe a column that is empty where it is unchanged, and keeps its rows."""
        cells, long, nothing = dict(block.cells), self._layout.long, [MISSING] * len(origins)
        for name, channel in self._held_labels.items():
            values = block.cells.get(channel.field or "", nothing)
            mine = np.array([value is not MISSING for value in values])
            if long and not mine.any():
                tags, tag = block.cells.get(long.name, nothing), plain(str(channel.field))
                mine = np.array([plain(to_label(other) or "") == tag for other in tags])
                values = block.cells.get(long.value, nothing)
            elif not isinstance(block.table, Records):
                mine &= [value != "" for value in values]  # an empty cell is no change
            mine &= channel.source in (None, self._source)
            if (on_topic := self._on_topic(channel, origins, None)) is not None:
                mine &= on_topic
            read = partial(_id_in, block) if name == self._id_field else to_label
            labels = [read(v) or UNKNOWN if is_mine else "" for v, is_mine in zip(values, mine, strict=True)]
            # A flag that the sensors of a row share says nothing of the row's label.
            alone = mine & ~keep if channel.quality == self._layout.quality else mine
            for row in self._of_bad_quality(block, channel, alone):
                labels[row] = UNKNOWN
            cells[name] = labels
            keep |= mine
        return block._replace(cells=cells)

    def _numbers(
        self,
        block: Block,
        name: Field | None,
        cells: Sequence[Any],
        picked: Sequence[int],
        read: Callable[[object, str | None], float],
    ) -> Rows:
        """Reads the picked cells as numbers. A cell that cannot be read is refused, and becomes BAD."""
        if len(picked) < len(cells):
            cells = [cells[row] for row in picked]
        if read is to_number and (numbers := _plain_numbers(cells, block.table.decimal)) is not None:
            return numbers
        numbers, problems = np.empty(len(cells)), []
        for at, cell in enumerate(cells):
            try:
                numbers[at] = read(cell, block.table.decimal)
            except ValueError as error:
                numbers[at] = BAD
                problems.append((picked[at], error))
        if problems:
            row, problem = problems[0]
            self._refuse("bad_value", f"{block.place(row)}: {name}: {problem}", len(problems))
        return numbers

    def _add_positions(self, block: Block, rows: Rows, keep: Mask) -> None:
        """Fills in each row's index and time. A row that lacks one is taken out of `keep`."""
        cut = self._layout.cycle

        def seconds(cell: object, decimal: str | None) -> float:
            return to_seconds(cell, cut.time_unit, decimal)

        if cut.time is not None:
            rows[:, TIME] = math.nan
        elif block.whole:
            rows[:, TIME] = block.table.arrivals[block.parents[0]]
        else:
            rows[:, TIME] = block.per_row(block.table.arrivals)
        for column, field, read in ((INDEX, cut.index, to_number), (TIME, cut.time, seconds)):
            if field is None:
                continue
            cells = block.cells.get(field, [MISSING] * len(rows))
            picked = range(len(rows)) if keep.all() else np.flatnonzero(keep).tolist()
            rows[keep, column] = self._numbers(block, field, cells, picked, read)
            if column == INDEX and block.whole and cells[0] is MISSING:
                rows[:, INDEX] = np.arange(len(rows))
            if not (np.abs(rows[:, column]) < _LARGEST_POSITION).all():
                # A gate's own readings need no place among the samples.
                placed = ~np.isnan(rows[:, self._sampled]).all(axis=1)
                rows[np.abs(rows[:, column]) >= _LARGEST_POSITION, column] = math.nan
                absent = np.flatnonzero(keep & placed & np.isnan(rows[:, column]))
                if len(absent):
                    self._refuse_without(block, field, int(absent[0]), len(absent))
                keep[absent] = False

    def _split(
        self,
        block: Block,
        origins: list[str],
        rows: Rows,
        keep: list[bool] | None,
        outcomes: Outcomes,
        admits: Callable[[Run], bool],
    ) -> Iterator[Run]:
        """Splits the rows into runs wherever a label changes. Without `keep`, all rows are kept."""
        size, losses = len(rows), block.table.losses
        labels = [
            None if field is None else block.cells.get(field, [MISSING] * size) for field in self._labels
        ]
        times = None if self._layout.cycle.time is None else block.cells.get(self._layout.cycle.time)
        holds_id = self._id_field in self._held_labels
        if block.whole and labels[1] is not None and not holds_id and self._layout.cycle.by == "message":
            labels[1] = _without_blanks(labels[1])
        edges = {0, size}
        columns: list[Sequence[Any] | None] = [*labels, origins, keep]
        for column in columns:
            if column is not None and column.count(column[0]) < size:
                edges.update(itertools.accumulate(len(list(group)) for _, group in itertools.groupby(column)))
        if losses and not block.whole:
            edges.update(
                row + side for row, parent in enumerate(block.parents) if parent in losses for side in (0, 1)
            )
        for start, end in itertools.pairwise(sorted(edges)):
            if keep and not keep[start]:
                continue
            parents: slice | NDArray[np.intp] = slice(block.parents[start], block.parents[end - 1] + 1)
            if not (block.whole or isinstance(block.parents, range)):
                parents = np.asarray(block.parents[start:end])
            machine, recipe = ["" if column is None else to_label(column[start]) for column in labels[::2]]
            cycle = "" if labels[1] is None else labels[1][start]
            if not holds_id:  # a held id has been read already
                cycle = _id_in(block, cycle)
            if machine is None or (cycle is None and self._layout.cycle.by == "id"):
                self._refuse_without(block, self._labels[0 if machine is None else 1], start, end - start)
                record_outcome(RowOutcome.INCOMPLETE, outcomes, parents)
                continue
            lost = losses.get(block.parents[start], 0) if losses else 0
            local = times is not None and clock.is_local(times[start], self._layout.cycle)
            origin = origins[start]
            run = Run(machine, cycle or "", recipe or "", origin, rows[start:end], lost, block.whole, local)
            if self._layout.machine is None or admits(run):
                outcomes[parents] = _TAKEN
                yield run
            else:
                record_outcome(RowOutcome.TOO_MANY_MACHINES, outcomes, parents)

    def _refuse_without(self, block: Block, field: Field | None, row: int, count: int) -> None:
        found = excerpt(block.table.row(block.parents[row]))
        if field == self._layout.id_field and (self._layout.long or block.whole):
            found += "; if it is a tag, or is sent only on change, name it in `hold`"
        self._refuse("missing_field", f"{block.place(row)}: no usable {field!r} in {found}", count)


def _flatten_steps(record: dict[Field, Any]) -> dict[Field, Any]:
    """Joins the curves of several steps. A value that a step has once is repeated for each sample."""
    nested = [value for value in record.values() if isinstance(value, list) and list in map(type, value)]
    if not nested:
        return record
    steps = max(map(len, nested))
    by_step = {f: value for f, value in record.items() if isinstance(value, list) and len(value) == steps}
    curves = [field for field, value in by_step.items() if list in map(type, value)]
    flat: dict[Field, list[Any]] = {field: [] for field in by_step}
    for at in range(steps):
        step = _flatten_steps({field: value[at] for field, value in by_step.items()})
        size = max(_samples(step[field]) for field in curves)
        for field, value in step.items():
            if isinstance(value, list):
                flat[field] += value + [MISSING] * (size - len(value))
            elif field in curves:  # one value where other steps have a curve is one sample
                flat[field] += [value, *[MISSING] * size][:size]
            else:
                flat[field] += [value] * size
    return record | flat


def _samples(value: Any) -> int:
    return len(value) if isinstance(value, list) else int(value is not MISSING and value is not None)


def _id_in(block: Block, cell: object) -> str | None:
    return read_id(cell, is_untyped=isinstance(block.table, Columns) and not block.table.is_typed)


def _without_blanks(ids: Sequence[Any]) -> Sequence[Any]:
    """Gives the record's id to samples that lack it, so that they do not cut the cycle in pieces."""
    given = [cell for cell, _ in itertools.groupby(ids) if read_id(cell) is not None]
    if not given:
        return [""] * len(ids)
    return given[:1] * len(ids) if given.count(given[0]) == len(given) else ids


def _delta_frame(layout: Layout) -> str:
    """The path of the object that holds all the held sensors. If it comes empty, none has changed."""
    if layout.is_split or not all(map(layout.holds, layout.sensors)):
        return ""
    paths = [parse_path(layout.channel(name).field or name)[:-1] for name in layout.sensors]
    shared = itertools.takewhile(lambda steps: len(set(steps)) == 1, zip(*paths, strict=False))
    path = tuple(steps[0] for steps in shared)
    return write_path(path) if path else ""


def _plain_numbers(cells: Sequence[Any], decimal: str | None) -> Rows | None:
    """A shortcut for a column of only ordinary numbers. Returns None for any other."""
    try:
        if decimal == ",":
            text = "\n".join(cells)
            if "." in text:
                return None
            cells = text.replace(",", ".").split("\n", len(cells) - 1)
        numbers = np.fromiter(map(float, cells), np.float64, len(cells))
    except (TypeError, ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None
