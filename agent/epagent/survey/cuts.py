"""Proposes ways to cut a sheet into cycles."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from epagent.ingest.cycles.rows import Mask, Rows
from epagent.ingest.values import DAY
from epagent.survey import field_names, roles
from epagent.survey.proposal import Hints
from epagent.survey.shape import smoothness
from epagent.survey.sheet import Column, Keys, Positions, Sheet

_MOST_OF_A_KIND = 12
_GATE_LEVELS = 6
_PAUSE = 4  # times the usual step between readings


@dataclass
class ProposedCut:
    """One way to cut a sheet into cycles, with the configuration keys that give it."""

    keys: Keys
    starts: Positions  # the first row of each cycle
    ends: Positions
    choice: str  # what --cycle calls it
    in_words: str
    is_evident: bool  # the file marks these cycles clearly, so their shapes need not be alike
    column: Column | None = None
    is_quiet_between: bool = True  # the sensors rest in the rows that belong to no cycle


class CutFinder:
    """Proposes every way to cut a sheet, the preferred first. `sensors` are the possible sensors."""

    def __init__(self, sheet: Sheet, found: Mapping[str, str], sensors: list[Column], hints: Hints) -> None:
        self._sheet, self._roles, self._sensors, self._hints = sheet, found, sensors, hints
        self.measured: Mask = np.any([sensor.present for sensor in sensors], axis=0)
        for column in sheet.columns:
            if roles.marks_no_change(column, sensors):
                self.measured |= column.present
        times = [c for c in sheet.columns if found.get(c.name) == roles.TIME or c.name == sheet.time]
        self._times = sorted(
            times[:_MOST_OF_A_KIND], key=lambda c: (c.name != sheet.time, -_share_of_changes(c))
        )
        self._indexes = [c for c in sheet.columns if found.get(c.name) == roles.COUNTER and _is_index(c)]

    def cuts(self) -> Iterator[ProposedCut]:
        if self._sheet.part in ("file", "line") or self._sheet.only_by_part:
            yield self._by_part()
        if self._sheet.only_by_part:
            return
        yield from map(self._by_message_if_whole, self._by_id())
        if self._sheet.part == "message":
            yield self._by_part()
        yield from self._by_index()
        yield from self._by_gate()
        yield from self._by_pause()
        yield from self._by_restart()

    def by_count(self, samples: int) -> ProposedCut:
        starts = np.flatnonzero(max(self._sensors, key=lambda c: c.present.sum()).present)[::samples]
        return self._cut_at({"by": "count"}, starts, "", f"one for every {samples} samples", is_evident=True)

    def by_row(self) -> ProposedCut:
        """Proposes a cycle for each row. It is evident if the rows are slow, or each has a new id."""
        rows = np.arange(len(self._sheet))
        clock = next((c for c in self._times if c.is_clock or c.levels[0] > roles.EPOCH), None)
        steps = np.diff(clock.seconds) if clock and clock.seconds is not None else np.zeros(0)
        is_slow = len(steps) > 1 and bool(np.median(steps) >= 2)
        smooth = smoothness(np.nan_to_num(np.column_stack([sensor.held for sensor in self._sensors[:32]])))
        for column in self._sheet.columns:
            if column.name in field_names.CYCLE and column.name in self._roles and column.present.all():
                counts = self._roles[column.name] != roles.TIME and (
                    column.is_whole or column.numbers is None
                )
                if counts and len(np.unique(column.codes)) == len(rows):
                    keys = {"by": "id", "field": column.place}
                    is_evident = is_slow or smooth < 0.6  # a controller counts its scans as cycles too
                    return self._cut_at(
                        keys, rows, "line", "one in each row", is_evident=is_evident, column=column
                    )
        return self._cut_at(
            {"by": "count"}, rows, "line", "one in each row", is_evident=is_slow and smooth < 0.5
        )

    def _cut_at(
        self,
        keys: Keys,
        starts: Positions,
        choice: str,
        in_words: str,
        *,
        is_evident: bool,
        column: Column | None = None,
    ) -> ProposedCut:
        starts = np.union1d(0, starts)
        return ProposedCut(
            keys, starts, np.r_[starts[1:], len(self._sheet)], choice, in_words, is_evident, column
        )

    def _by_part(self) -> ProposedCut:
        sheet, starts = self._sheet, _changes(self._sheet.parts)
        firsts = np.r_[0, starts]
        ids = [
            column
            for column in sheet.columns
            if column.is_property
            and (column.name in field_names.CYCLE or column.name in field_names.NUMBER)
            and column.name not in field_names.TIME
            and (column.is_whole or column.numbers is None)
            and column.present[firsts].all()
            and len(np.unique(column.codes[firsts])) == len(firsts)
        ]
        column = min(ids, key=lambda column: column.name not in field_names.CYCLE, default=None)
        field = column.place if column else "$file" if sheet.part == "file" else None
        keys = {"by": "message"} | ({"field": field} if field else {})
        choice = "file" if sheet.part == "file" else "line"
        return self._cut_at(keys, starts, choice, f"one in each {sheet.part}", is_evident=True, column=column)

    def _by_id(self) -> Iterator[ProposedCut]:
        found = 0
        for column in sorted(
            self._sheet.columns,
            key=lambda c: (c.name not in field_names.CYCLE, c.name not in field_names.NUMBER),
        ):
            is_chosen = column.name == self._hints.cycle
            if not is_chosen and (
                self._roles.get(column.name) in (roles.EMPTY, roles.CONSTANT) or found >= _MOST_OF_A_KIND
            ):
                continue
            if self._roles.get(column.name) == roles.TIME and _share_of_changes(column) > 0.4:
                continue
            starts = _changes(column.codes)
            if not 0 < len(starts) <= self.measured.sum() / 2.5:
                continue
            is_fresh = len(np.unique(column.codes[np.r_[0, starts]])) >= 0.8 * (len(starts) + 1)
            if not is_fresh and column.name not in self._roles and not is_chosen:
                continue
            is_named = column.name in field_names.CYCLE or column.name in field_names.NUMBER
            is_other = column.name in field_names.QUANTITY or column in self._times
            is_plain = len(starts) >= 4 and not is_other and (column.is_whole or column.numbers is None)
            is_evident = is_fresh and (is_plain or is_named)
            if column.name in field_names.RECIPE and not is_chosen:
                continue
            keys = {"by": "id", "field": column.place}
            for index in self._indexes:
                restarts = _restarts(index)
                if np.isin(restarts, starts).mean() > 0.8 and len(restarts) >= 0.8 * len(starts):
                    keys.setdefault("index", index.place)
            found += 1
            in_words = f"one for each value of {column.name}"
            yield self._cut_at(keys, starts, column.name, in_words, is_evident=is_evident, column=column)

    def _by_message_if_whole(self, cut: ProposedCut) -> ProposedCut:
        """Cuts by message in place of id where both agree, so that the verdict need not wait."""
        sheet, varies = self._sheet, np.ptp(cut.ends - cut.starts) > 0
        is_whole = sheet.part == "message" and np.array_equal(cut.starts[1:], _changes(sheet.parts))
        if varies and is_whole and not sheet.is_tagged:
            return replace(cut, keys=cut.keys | {"by": "message"})
        return cut

    def _by_index(self) -> Iterator[ProposedCut]:
        for column in self._indexes[:_MOST_OF_A_KIND]:
            keys, in_words = {"by": "count", "index": column.place}, f"cut where {column.name} starts again"
            # A counter that overflows starts again too.
            overflows = column.levels[-1] in (255, 32767, 65535) and column.name not in field_names.CYCLE
            yield self._cut_at(
                keys, _restarts(column), column.name, in_words, is_evident=not overflows, column=column
            )

    def _by_restart(self) -> Iterator[ProposedCut]:
        """Proposes cuts where a time starts again in each cycle."""
        axes = [c for c in self._sheet.columns if self._roles.get(c.name) in (roles.TIME, roles.AXIS)]
        for column in axes[:_MOST_OF_A_KIND]:
            if column.numbers is not None and len(starts := _restarts(column)) >= 2:
                keys = {"by": "count", "index": column.place}
                in_words = f"cut where {column.name} starts again"
                yield self._cut_at(keys, starts, column.name, in_words, is_evident=False, column=column)

    def _by_gate(self) -> Iterator[ProposedCut]:
        columns = [
            c for c in self._sheet.columns if c.is_whole and len(c.levels) > 1 and c not in self._times
        ]
        columns = [
            c for c in columns if c.name in self._roles or len(c.levels) == 2 or c.name == self._hints.cycle
        ]
        columns.sort(key=lambda c: (c.name not in field_names.GATE, len(c.levels)))
        for column in columns[:_MOST_OF_A_KIND]:
            levels = column.levels if len(column.levels) <= _GATE_LEVELS else column.levels[:2]
            for level in ((levels[1:] + levels[:-1]) / 2).tolist():
                yield from self._gate(column, "above", level, column.held > level)
                yield from self._gate(column, "below", level, column.held < level)

    def _gate(self, column: Column, side: str, level: float, on: Mask) -> Iterator[ProposedCut]:
        edges = np.flatnonzero(np.diff(np.r_[False, on, False]))
        starts, ends = edges[::2], edges[1::2]
        if not 2 <= len(starts) <= (on & self.measured).sum() / 3:
            return
        others = [sensor for sensor in self._sensors[:32] if sensor is not column]
        idle_motion = float(np.median([_spread(s, ~on) / (_spread(s, on) or 1e-12) for s in others] or [1]))
        is_plain = side == "above" and len(column.levels) == 2 and column.levels[0] == 0
        is_named = column.name in field_names.GATE or column.name == self._hints.cycle
        if idle_motion > (2 if is_plain else 0.5):
            return
        is_step = self._roles.get(column.name) == roles.STEP or column.name in field_names.STEPS
        is_rest = side == "above" and column.levels[0] == 0 and level < column.levels[1] and idle_motion < 0.2
        if is_step and len(column.levels) > 2 and not is_rest and column.name != self._hints.cycle:
            return  # a quiet step is still part of the cycle
        keys = {"by": "gate", "field": column.place}
        if (side, level) != ("above", 0.5):
            keys[side] = level
        in_words = f"while {column.name} is {'on' if is_plain else f'{side} {level:g}'}"
        is_evident = is_plain and (is_named or idle_motion < 0.5)
        yield ProposedCut(keys, starts, ends, column.name, in_words, is_evident, column, idle_motion < 0.5)

    def _by_pause(self) -> Iterator[ProposedCut]:
        for column in self._times[:2]:
            if column.seconds is None:
                continue
            rows = np.flatnonzero(self.measured & ~np.isnan(column.seconds))
            steps = np.diff(column.seconds[rows])
            # The time of a curve in steps may start again with each step.
            if any(str(step) in field_names.STEPS for step in column.path) and (steps < 0).any():
                continue
            steps = np.minimum(np.abs(steps), np.abs(steps + DAY))
            for gap in _gaps(steps):
                keys = {"by": "gap", "gap": gap, "time": column.place}
                starts = rows[1:][steps > gap]
                if 2 <= len(starts) <= len(rows) / 3:
                    in_words = f"between pauses in {column.name}"
                    yield self._cut_at(keys, starts, "pause", in_words, is_evident=True, column=column)


def _gaps(steps: Rows) -> list[float]:
    """Proposes values for `gap`: lengths between the usual steps and the pauses, far from both."""
    if not steps.any():
        return []
    usual = np.median(steps[steps > 0])
    if (steps == 0).mean() > 0.6:  # a coarse clock may tick only once or twice in a cycle
        usual = steps[steps > 0].min()
    sizes = np.unique(np.r_[usual, steps[steps >= usual]])
    jumps = np.flatnonzero((sizes[1:] > 2 * sizes[:-1]) & (sizes[1:] > _PAUSE * usual))
    return [float(f"{np.sqrt(sizes[at] * sizes[at + 1]):.2g}") for at in jumps[:3]]


def _spread(sensor: Column, rows: Mask) -> float:
    values = sensor.held[rows & sensor.present]
    values = values[~np.isnan(values)]
    return float(np.abs(values - np.median(values)).mean()) if len(values) else 0.0


def _share_of_changes(column: Column) -> float:
    """The share of the first rows in which it changes."""
    cells = column.cells[:2000]
    return sum(a != b for a, b in pairwise(cells)) / len(cells)


def _changes(codes: Rows | Positions) -> Positions:
    return np.flatnonzero(np.abs(np.diff(codes)) > 0) + 1


def _restarts(column: Column) -> Positions:
    return np.flatnonzero(np.diff(column.held) < 0) + 1


def _is_index(column: Column) -> bool:
    steps = np.diff(column.values)
    return bool(
        (steps < 0).any()
        and (steps == 1).sum() > 0.6 * np.count_nonzero(steps)
        and (column.is_whole and (steps != 0).mean() > 0.6)
    )
