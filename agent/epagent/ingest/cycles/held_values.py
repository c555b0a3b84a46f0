"""Fills in the values that are sent only when they change. Each stays valid until the next comes."""

from collections.abc import Callable, Iterator

import numpy as np

from epagent.ingest.cycles.progress import HeldValues
from epagent.ingest.cycles.rows import INDEX, TIME, UNKNOWN, Rows, Run
from epagent.ingest.settings import Layout
from epagent.ingest.values import BAD

_PATIENCE = 1.0  # seconds for which a scan waits for more of its tags


class ValueHolder:
    """Gives each sample the values and labels that hold at its time.

    Where tags come one by one, those of one scan may come in any order, so the latest scan waits for the
    next. Rows are never merged, so each is counted once. `absorb` counts those that only set a value.
    """

    def __init__(self, layout: Layout, state: HeldValues, absorb: Callable[[int], None]) -> None:
        self._layout, self._state, self._absorb = layout, state, absorb
        names = layout.channels
        self._width = len(names) + 2
        self._sampled = sampled = [names.index(name) for name in layout.sampled]
        self._held = [at for at in sampled if layout.holds(names[at])]
        self._pacing = [at for at in sampled if at not in self._held] or sampled
        self._holds_id, self._holds_recipe = layout.holds(layout.id_field), layout.holds(layout.recipe)
        self._place = INDEX if layout.cycle.index is not None else TIME if layout.cycle.time else None
        self._scan = list(np.frombuffer(state.scan).reshape(-1, self._width).copy())
        self._quiet = 0.0
        state.values = state.values or [BAD] * len(names)

    @property
    def pending(self) -> int:
        return len(self._scan)

    def save(self) -> None:
        self._state.scan = b"".join(row.tobytes() for row in self._scan)

    def feed(self, run: Run) -> Iterator[Run]:
        state, self._quiet = self._state, -1.0
        for row in run.rows.copy():
            has_sample = not np.isnan(row[self._sampled]).all()
            if self._scan and not self._joins_scan(row, run, has_sample):
                yield from self.release()
            if has_sample or not self._layout.is_split:
                state.origin = run.origin
                state.cycle = state.cycle if self._holds_id else run.cycle
                state.recipe = state.recipe if self._holds_recipe else run.recipe
            if self._holds_id and run.cycle:
                state.cycle = "" if run.cycle == UNKNOWN else run.cycle
            if self._holds_recipe and run.recipe:
                state.recipe = "" if run.recipe == UNKNOWN else run.recipe
            if not self._layout.is_split:
                self._scan.append(row)
                yield from self.release()
            elif has_sample:
                self._scan.append(row)
            elif np.isnan(row[:INDEX]).all():
                self._absorb(1)
            else:  # the gate, which goes ahead of its scan
                yield Run(run.machine, "", "", run.origin, row[None])
        if run.whole and self._place is None:
            yield from self.release()

    def wait(self, seconds: float) -> Iterator[Run]:
        # The first wait does not count, because it began before the latest reading came.
        self._quiet = 0.0 if self._quiet < 0 else self._quiet + seconds
        if self._quiet >= _PATIENCE:
            yield from self.release()

    def release(self) -> Iterator[Run]:
        """Ends the scan that is waiting, and yields its rows with the held values filled in."""
        if not self._scan:
            return
        state, rows, self._scan = self._state, np.array(self._scan), []
        present = ~np.isnan(rows)
        sent = present.sum(axis=0) > 0
        is_frame = not self._layout.is_split and self._held == self._sampled
        is_sample = sent[self._pacing].any() or (is_frame and not np.isnan(rows[0, self._place or TIME]))
        for at in self._held:
            if sent[at]:
                state.values[at] = float(rows[present[:, at], at][-1])
            if not is_sample:
                rows[:, at] = np.nan
            elif not sent[at]:
                rows[-1, at] = state.values[at]
        useful = ~np.isnan(rows[:, :INDEX]).all(axis=1)
        self._absorb(int((~useful).sum()))
        if useful.any():
            yield Run("", state.cycle, state.recipe, state.origin, rows[useful])

    def _joins_scan(self, row: Rows, run: Run, has_sample: bool) -> bool:
        state = self._state
        if self._place is not None and row[self._place] != self._scan[0][self._place]:
            return False
        if not has_sample:
            return self._place is not None
        if (not self._holds_id and run.cycle != state.cycle) or (
            not self._holds_recipe and run.recipe != state.recipe
        ):
            return False
        return bool(np.isnan(np.array(self._scan)[:, :INDEX] + row[:INDEX]).all())
