"""Cuts readings that carry no mark of their cycle: by their count, or by the pauses between them."""

import math

import numpy as np

from epagent.ingest.cycles import clock, pieces
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.progress import ONLY, Open, Progress
from epagent.ingest.cycles.rows import INDEX, TIME, Rows, Run
from epagent.ingest.values import BAD, DAY


class ByCount(Assembler):
    """Every `samples` readings of each sensor. Only a pause shows where to begin counting."""

    def _cut_run(self, run: Run) -> None:
        pause = self._cut.timeout if self._cut.time else math.inf
        for at, rows in enumerate(_between_pauses(self._state, run.rows, pause)):
            if at and ONLY in self._state.open:
                self._close(ONLY)
            self._count(run, rows)

    def _count(self, run: Run, rows: Rows, borrowed: int = 0) -> None:
        """The first `borrowed` rows are no new readings."""
        samples = self._layout.samples or 0
        while len(rows):
            cycle = self._open(ONLY, run.cycle)
            taken = len(rows) if cycle.reported else cycle.check_at - cycle.count
            self._add(ONLY, run, rows[:taken], min(borrowed, taken))
            rows, borrowed = rows[taken:], max(0, borrowed - taken)
            if cycle.count < cycle.check_at or cycle.reported:
                break
            held = self._rows(cycle)
            cycle.check_at += self._sampler.missing(held)
            if cycle.check_at <= cycle.count:
                # A sensor that is ahead of the others keeps its surplus for the next cycle.
                surplus = np.cumsum(~np.isnan(held[:, :INDEX]), axis=0) > samples
                mine, later = held.copy(), held.copy()
                mine[:, :INDEX][surplus], later[:, :INDEX][~surplus] = np.nan, np.nan
                self._discard(ONLY)
                self._complete(cycle.id, cycle.recipe, mine, cycle.problem, cycle.borrowed)
                if surplus.any():
                    later = later[~np.isnan(later[:, :INDEX]).all(axis=1)]
                    rows, borrowed = np.vstack([later, rows]), borrowed + len(later)

    def _skip(self, readings: int) -> None:
        """The sequence number tells how many readings to leave room for."""
        if self._layout.is_split or self._cut.time:
            super()._skip(readings)
            return
        samples = self._layout.samples or 1
        blanks = np.full((min(readings, samples + readings % samples), self._width), BAD)
        self._count(Run("", "", "", "", blanks), blanks, len(blanks))


class ByGap(Assembler):
    """A cycle is the readings between two pauses."""

    def _cut_run(self, run: Run) -> None:
        state = self._state
        for at, rows in enumerate(_between_pauses(state, run.rows, self._cut.gap or 0)):
            reset = False
            if at and ONLY in state.open:
                reset = clock.DATED < rows[0, TIME] < self._rows(state.open[ONLY])[-1:, TIME].sum()
                reset = bool(reset) and self._is_short(state.open[ONLY])
                self._close(ONLY, clock.CHANGED if reset else "")
            if len(rows):
                self._add(ONLY, run, rows).after_reset |= reset

    def _close(self, key: str, problem: str = "") -> None:
        cycle = self._state.open[key]
        super()._close(key, clock.CHANGED if cycle.after_reset and self._is_short(cycle) else problem)

    def _is_short(self, cycle: Open) -> bool:
        return pieces.is_short(cycle.count, self._recent_lengths())

    @property
    def patience(self) -> float:
        # Readings that carry their own time may come late and in bursts, so silence proves less.
        return max(self._cut.gap or 0, self._cut.timeout if self._cut.time else 0)


def _between_pauses(state: Progress, rows: Rows, pause: float) -> list[Rows]:
    """Splits rows where their time jumps. The first part is empty if they begin after a pause."""
    if pause == math.inf:
        return [rows]
    times = np.concatenate([[rows[0, TIME] if state.last is None else state.last], rows[:, TIME]])
    steps, state.last = np.diff(times), float(times[-1])
    jumps = np.minimum(np.abs(steps), np.abs(steps + DAY)) > pause
    if jumps.any():
        jumps &= ~clock.summer_time_steps(times, pause)
    return np.split(rows, np.flatnonzero(jumps))
