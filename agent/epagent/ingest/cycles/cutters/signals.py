"""Cuts by a signal among the readings: a gate or a trigger."""

from abc import abstractmethod

import numpy as np

from epagent.ingest.cycles.assembly import Assembler, Cycle
from epagent.ingest.cycles.progress import ONLY, Open
from epagent.ingest.cycles.rows import Rows, Run

_SIGNAL_OVERDUE = 100  # readings that may come before the gate or trigger first does


class _BySignal(Assembler):
    def _cut_run(self, run: Run) -> None:
        self._outside = len(run.rows)
        self._outside -= self._refuse_overdue(run)
        self._follow(run)
        self.book.between_cycles += self._outside

    def finish(self) -> list[Cycle]:
        cycles = super().finish()
        if 0 < (waited := self._state.without_signal or 0) <= _SIGNAL_OVERDUE:
            self._refuse("missing_field", self._no_signal(waited), waited)
        return cycles

    def _refuse_overdue(self, run: Run) -> int:
        """Returns how many rows it refused, because the signal has never come."""
        state = self._state
        if state.without_signal is None or state.level is not None:
            state.without_signal = None
            return 0
        before, levels = state.without_signal, self._levels(run.rows)
        blind = next((at for at, level in enumerate(levels) if level is not None), len(levels))
        state.without_signal = before + blind if blind == len(levels) else None
        if overdue := max(0, before + blind - max(before, _SIGNAL_OVERDUE)):
            self._turn_away("missing_field", self._no_signal(before + blind), overdue)
        return overdue

    def _no_signal(self, readings: int) -> str:
        problem = f"the {self._cut.by} {self._layout.signal!r} has had no value in {readings} readings"
        return f"{problem}, so no cycle can begin; check `cycle.field`, and that it is being sent"

    @abstractmethod
    def _follow(self, run: Run) -> None: ...

    def _add(self, key: str, run: Run, rows: Rows, borrowed: int = 0) -> Open:
        self._outside -= len(rows) - borrowed
        return super()._add(key, run, rows, borrowed)

    def _levels(self, rows: Rows) -> list[bool | None]:
        """For each row, whether the signal is past its level. None where the row does not have it."""
        assert self._layout.signal is not None
        signal = rows[:, self._layout.channels.index(self._layout.signal)]
        above, below = self._cut.above, self._cut.below
        active = signal < below if below is not None else signal > (0.5 if above is None else above)
        return [
            on if known else None
            for on, known in zip(active.tolist(), np.isfinite(signal).tolist(), strict=True)
        ]


class ByGate(_BySignal):
    """A cycle lasts while the gate is on."""

    def _follow(self, run: Run) -> None:
        state, start = self._state, 0
        for at, level in enumerate(self._levels(run.rows)):
            if level is None or level == state.level:
                continue
            if level:
                cycle, start = self._open(ONLY, ""), at
                cycle.problem = "" if state.level is False else "it had begun before the first reading"
            elif ONLY in state.open:
                self._add(ONLY, run, run.rows[start:at])
                self._close(ONLY)
            state.level = level
        if ONLY in state.open:
            self._add(ONLY, run, run.rows[start:])

    def _expire(self, key: str) -> None:
        self._close(key, "the readings stopped while the gate was on")

    def _interrupt(self, why: str) -> None:
        if not self._state.level:
            self._state.level = None
        super()._interrupt(why)


class ByTrigger(_BySignal):
    """A cycle is a fixed number of samples around the moment at which the signal crosses its level."""

    def _follow(self, run: Run) -> None:
        state, length = self._state, self._cut.length or self._layout.samples or 0
        counted = (~np.isnan(run.rows[:, 0])).tolist()  # the first sensor sets the pace
        start = 0
        for at, level in enumerate(self._levels(run.rows)):
            if level and state.level is False and ONLY not in state.open:
                lead = self._lead(run.rows[start:at])
                cycle, start, state.spare = self._add(ONLY, run, lead, len(lead)), at, b""
                cycle.check_at = length - self._cut.before
                if (~np.isnan(lead[:, 0])).sum() < self._cut.before:
                    cycle.problem = f"fewer than {self._cut.before} samples came before the trigger"
            state.level = state.level if level is None else level
            if ONLY in state.open:
                cycle = state.open[ONLY]
                if counted[at]:
                    cycle.check_at -= 1
                # With sensors in separate readings, the last sample is whole only when the next begins.
                if cycle.check_at == (-1 if self._layout.is_split else 0):
                    end = at if self._layout.is_split else at + 1
                    rows = self._rows(self._add(ONLY, run, run.rows[start:end]))
                    self._close(ONLY)
                    state.spare, start = self._lead(rows).tobytes(), end
        if ONLY in state.open:
            self._add(ONLY, run, run.rows[start:])
        else:
            state.spare = self._lead(run.rows[start:]).tobytes()

    def _lead(self, rows: Rows) -> Rows:
        """The last `before` samples of the spare rows and these."""
        if not self._cut.before:
            return rows[:0]
        rows = np.vstack([self._as_rows(self._state.spare), rows])[-100 * self._cut.before :]
        paced = np.flatnonzero(~np.isnan(rows[:, 0]))
        return rows[paced[-self._cut.before] :] if len(paced) >= self._cut.before else rows

    def _expire(self, key: str) -> None:
        short = self._state.open[key].check_at
        self._close(key, f"the readings stopped {short} samples before its end" if short > 0 else "")

    def _interrupt(self, why: str) -> None:
        self._state.level, self._state.spare = None, b""
        super()._interrupt(why)
