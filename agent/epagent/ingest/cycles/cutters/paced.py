"""Cuts readings that carry no mark of their cycle: by their count, or by the pauses between them.

Both cutters go by the readings' own times alone, so that a backlog is cut as it would have been live.
"""

import math
from abc import ABC
from statistics import median

import numpy as np

from epagent.ingest.cycles import clock
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.pieces import UsualLength
from epagent.ingest.cycles.progress import ONLY, Open
from epagent.ingest.cycles.rows import INDEX, TIME, Rows, Run
from epagent.ingest.values import BAD

_WAITING = "waiting"  # the key of a cycle that has ended, unless the open one turns out to be the rest of it
_IN_PIECES = "it is a piece of a cycle: the clock jumped, or the readings paused in mid-cycle"
_LENGTHS_KEPT, _PAUSES_KEPT = 16, 5
_REALIGNMENTS = 4  # if so many in a row have not helped, the machine's pace has changed


class _ByTime(Assembler, ABC):
    """What both cutters share: they look at the steps from one reading's time to the next."""

    def _times(self, rows: Rows) -> Rows:
        """The time before these rows, and then theirs."""
        before = rows[0, TIME] if self._state.last is None else self._state.last
        self._state.last = float(rows[-1, TIME])
        return np.concatenate([[before], rows[:, TIME]])

    def _goes_on(self, before: float, time: float) -> bool:
        """Whether the open cycle goes on over a long step, as that is a counter's overflow or summer time."""
        if ONLY not in self._state.open or self._cut.time is None:
            return False
        if self._state.local_time:
            is_summer_time = clock.summer_time_steps(np.array([before, time]), self._cut.pause)[0]
            return bool(is_summer_time) and not self._may_be_whole(self._state.open[ONLY])
        times = self._rows(self._state.open[ONLY])[:, TIME]
        return not self._starts_over(time) and clock.wrap_period(times, time, self._cut) > 0

    def _may_be_whole(self, cycle: Open) -> bool:
        return False

    def _starts_over(self, time: float) -> bool:
        """Whether the time is back where the latest cycle began, as if it counts from the start of each."""
        began = self._state.rhythm.began
        return began is not None and time < clock.DATED and abs(time - began) <= (self._cut.gap or 0)


class ByCount(_ByTime):
    """Every `samples` readings of each sensor. Only a pause shows where to begin counting."""

    def _cut_run(self, run: Run) -> None:
        if self._cut.time is None:
            self._count(run, run.rows)
            return
        times, start = self._times(run.rows), 0
        steps = clock.steps_past_midnight(times, self._cut.timeout)
        while start < len(steps):
            if ONLY in self._state.open and self._realigns(times[start], times[start + 1], steps[start]):
                self._close(ONLY)
            if (cycle := self._state.open.get(ONLY)) is None:
                self._note_beginning(float(times[start + 1]), float(steps[start]))
            # Take no more than the rest of this cycle, and stop at the next step that could be a pause.
            room = cycle.check_at - cycle.count if cycle else self._layout.samples or 1
            ahead = np.abs(steps[start + 1 : start + room if room > 0 else None])
            end = start + 1 + int(np.r_[ahead > self._least_pause, True].argmax())
            self._count(run, run.rows[start:end])
            start = end

    @property
    def _least_pause(self) -> float:
        """While the count may be out of step, even the machine's short rest between cycles realigns it."""
        rhythm = self._state.rhythm
        if 0 < rhythm.out_of_step <= _REALIGNMENTS and rhythm.rest:
            return min(self._cut.timeout, math.sqrt(rhythm.longest_step * rhythm.rest))
        return self._cut.timeout

    def _realigns(self, before: float, time: float, step: float) -> bool:
        if abs(step) <= self._least_pause or self._goes_on(before, time):
            return False
        # Going back is no pause. If no later rest would put the count right, it is best to keep counting.
        return step > 0 or self._state.rhythm.rest > 0 or self._starts_over(time)

    def _note_beginning(self, time: float, step: float) -> None:
        rhythm = self._state.rhythm
        if rhythm.longest_step and not rhythm.out_of_step:
            if abs(step) <= 2 * rhythm.longest_step:
                rhythm.rest = 0.0
            elif step > 0 or self._starts_over(time):
                rhythm.rest = min(abs(step), self._cut.timeout)
            else:  # the device may have restarted, and come back in mid-cycle
                rhythm.out_of_step = 1
        rhythm.began = time

    def _complete(self, cycle_id: str, recipe: str, rows: Rows, problem: str = "", borrowed: int = 0) -> None:
        super()._complete(cycle_id, recipe, rows, problem, borrowed)
        if self._cut.time is not None:
            rhythm = self._state.rhythm
            rhythm.out_of_step = rhythm.out_of_step + 1 if self._done[-1].curves is None else 0
            if not rhythm.out_of_step:
                rhythm.longest_step = float(np.diff(rows[:, TIME]).max(initial=0)) or rhythm.longest_step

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


class ByGap(_ByTime):
    """A cycle is the readings between two pauses.

    A clock that jumps looks like a pause too. Where cycles are resampled, the pieces on both sides of it
    would pass for cycles, so they are held against the lengths of the latest whole ones.
    """

    def _cut_run(self, run: Run) -> None:
        times, start = self._times(run.rows), 0
        steps = clock.steps_past_midnight(times, self._cut.pause)
        for at in np.flatnonzero(np.abs(steps) > self._cut.pause).tolist():
            self._extend(run, run.rows[start:at])
            start = at
            if not self._goes_on(times[at], times[at + 1]):
                self._pause(run, float(times[at + 1]), float(steps[at]))
        self._extend(run, run.rows[start:])

    @property
    def patience(self) -> float:
        # Readings that carry their own time may come late and in bursts, so silence proves less.
        return max(self._cut.gap or 0, self._cut.timeout if self._cut.time else 0)

    @property
    def _looks_for_pieces(self) -> bool:
        """A fixed number of samples gives them away by itself."""
        return self._cut.time is not None and self._layout.resample is not None

    def _extend(self, run: Run, rows: Rows) -> None:
        if not len(rows):
            return
        if self._cut.time and not (ONLY in self._state.open and self._state.open[ONLY].count):
            self._state.rhythm.began = float(rows[0, TIME])
        cycle = self._add(ONLY, run, rows)
        waiting = self._state.open.get(_WAITING)
        if waiting and not self._usual(waiting).may_make_one(waiting.count, cycle.count):
            self._close(_WAITING)

    def _pause(self, run: Run, time: float, step: float) -> None:
        """Ends the cycle before a long step, and opens the one after it."""
        state, rhythm = self._state, self._state.rhythm
        is_reset, times_usual = False, 1.0
        if self._looks_for_pieces and step < 0:
            is_reset = not (self._starts_over(time) and (rhythm.steps_back > 1 or not rhythm.pauses))
            rhythm.steps_back += 1
        elif self._looks_for_pieces:
            times_usual = step / median(rhythm.pauses) if len(rhythm.pauses) > 1 else 1.0
            rhythm.pauses, rhythm.steps_back = [*rhythm.pauses, step][-_PAUSES_KEPT:], 0
        ended = state.open.get(ONLY)
        length, usual = (
            (ended.count, self._usual(ended)) if ended else (rhythm.latest, UsualLength(rhythm.lengths))
        )
        # It takes more to doubt a cycle that is as long as others, since the doubt delays its verdict.
        is_odd = abs(times_usual - 1) > 0.1 if length < usual.shortest else times_usual > 3
        may_go_on = (is_reset or is_odd) and usual.may_make_one(length, 1)
        if ended:
            self._close_waiting()
            ended.after_reset |= is_reset
            if may_go_on:
                state.open[_WAITING] = state.open.pop(ONLY)
            else:
                self._close(ONLY)
        cycle = self._open(ONLY, run.cycle)
        cycle.after_reset, cycle.follows = is_reset, length if may_go_on else 0

    def _expire(self, key: str) -> None:
        if key == ONLY or ONLY not in self._state.open:  # the open cycle decides for the one that waits
            self._close_waiting()
        if key == ONLY:
            self._close(ONLY)

    def _close_waiting(self) -> None:
        if waiting := self._state.open.get(_WAITING):
            rest = self._state.open.get(ONLY)
            is_piece = rest and self._usual(waiting).make_one(waiting.count, rest.count)
            self._close(_WAITING, _IN_PIECES if is_piece else "")

    def _close(self, key: str, problem: str = "") -> None:
        if self._looks_for_pieces:
            cycle, rhythm = self._state.open[key], self._state.rhythm
            usual = self._usual(cycle)
            # If no length is known and the time keeps going back, these are recordings in no order.
            if cycle.after_reset and not self._may_be_whole(cycle) and (usual or rhythm.steps_back < 3):
                problem = clock.CHANGED
            elif cycle.follows and usual.make_one(cycle.follows, cycle.count):
                # The next pauses count as usual. Otherwise a fault that halves each cycle would never alarm.
                problem, rhythm.pauses = _IN_PIECES, []
            if not problem and not cycle.problem:
                known = rhythm.lengths if rhythm.recipe == cycle.recipe else []
                rhythm.lengths, rhythm.recipe = [*known, cycle.count][-_LENGTHS_KEPT:], cycle.recipe
            rhythm.latest = cycle.count
        super()._close(key, problem)

    def _usual(self, cycle: Open) -> UsualLength:
        rhythm = self._state.rhythm
        return UsualLength(rhythm.lengths if rhythm.recipe == cycle.recipe else [])

    def _may_be_whole(self, cycle: Open) -> bool:
        if self._layout.resample is None:
            return self._sampler.missing(self._rows(cycle)) <= 0
        return bool(usual := self._usual(cycle)) and cycle.count >= usual.shortest
