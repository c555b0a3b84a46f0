"""The ways to tell where one cycle ends and the next begins: a class for each value of `cycle.by`."""

import math
from abc import ABC, abstractmethod
from statistics import median

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.account import ReportBug, reraise
from epagent.ingest.cycles import clock, pieces
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.curves import RESAMPLE_ADVICE, Cycle
from epagent.ingest.cycles.ids import EarlierCycle
from epagent.ingest.cycles.pieces import UsualLength
from epagent.ingest.cycles.progress import ONLY, OpenCycle, SavedCycles
from epagent.ingest.cycles.rows import INDEX, TIME, Rows, Run
from epagent.ingest.message import Refuse
from epagent.ingest.settings import Layout
from epagent.ingest.values import BAD

_REORDERING = 4  # readings of the next cycle that may overtake the last of one that varies in length

_WAITING = "waiting"  # the key of a cycle that has ended, unless the open one turns out to be the rest of it
_IN_PIECES = "it is only a piece of a cycle: the clock jumped, or the readings paused during the cycle"
_LENGTHS_KEPT, _PAUSES_KEPT = 16, 5
_REALIGNMENTS = 4  # if so many in a row have not helped, the machine's pace has changed

_SIGNAL_OVERDUE = 100  # readings that may come before the gate or trigger first does


class ByMessage(Assembler):
    """Makes a cycle of each message or file, and of each record that holds arrays."""

    def _cut_run(self, run: Run) -> None:
        cycle = self._state.open.get(run.origin)
        if cycle and run.cycle != cycle.id and self._is_next_part(cycle, run):
            self._close(run.origin)
        cycle = self._add(run.origin, run, run.rows)
        if run.cycle:
            cycle.rows_with_id += len(run.rows)
        if run.whole and not self._layout.long:
            self._close(run.origin)

    def _is_next_part(self, cycle: OpenCycle, run: Run) -> bool:
        """Whether the run begins another part. Rows without an id may be the rest of the open one."""
        if run.cycle:
            return True
        is_fixed = self._layout.resample is None and not self._layout.is_split
        return is_fixed and cycle.rows_with_id == cycle.count >= (self._layout.samples or 0)

    def _end_message(self, origin: str) -> None:
        if origin in self._state.open:
            self._close(origin)

    def _is_redelivery(self, cycle_id: str, rows: Rows) -> bool:
        earlier = self._earlier(cycle_id) if cycle_id else None
        if earlier is None or not earlier.is_repeated_by(rows):
            return False
        self._refuse_rows("repeated", f"cycle {cycle_id} came again", len(rows))
        return True


class _Numbered(Assembler):
    """The base of cutting by id and by index. A cycle of fixed length closes as soon as it is complete."""

    def _fill(self, key: str, run: Run, rows: Rows) -> Rows:
        """Adds rows up to the one that completes the cycle, and returns the rest."""
        cycle = self._open(key, run.cycle)
        fixed = self._layout.resample is None and not cycle.reported
        taken = cycle.check_at - cycle.count if fixed else len(rows)
        self._add(key, run, rows[:taken])
        self._after_adding(cycle, rows[:taken])
        if fixed and cycle.count == cycle.check_at and not cycle.reported:
            held = self._rows(cycle)
            missing = 0 if self._sampler.regular(held) else self._sampler.missing(held)
            cycle.check_at += missing
            if missing <= 0:
                self._close(key)
        return rows[taken:]

    def _after_adding(self, cycle: OpenCycle, rows: Rows) -> None:
        pass

    def _is_redelivery(self, cycle_id: str, rows: Rows) -> bool:
        if (earlier := self._earlier(cycle_id)) is None:
            return False
        name = f"cycle {cycle_id}" if cycle_id else "the last cycle"
        if (cycle_id or len(rows) < len(earlier)) and earlier.is_repeated_by(rows):
            self._refuse_rows("repeated", f"readings of {name} came again", len(rows))
            return True
        if self._are_late_readings(cycle_id, rows, earlier):
            advice = "" if self._layout.resample else RESAMPLE_ADVICE
            self._refuse_rows("late", f"readings of {name} came after it had closed{advice}", len(rows))
            return True
        return False

    def _are_late_readings(self, cycle_id: str, rows: Rows, earlier: EarlierCycle) -> bool:
        """Whether these are a few late readings. Many, or a cycle's beginning, mean that the id is reused."""
        fresh, indexed = rows[~earlier.has(rows)], self._cut.index is not None
        if len(rows) >= len(earlier) / 2:
            # Unless the cycle came again with the samples that it had lacked.
            fixed = indexed and self._layout.resample is None
            return fixed and 0 < len(fresh) <= self._cut.fill and earlier.is_within(rows)
        if len(fresh if indexed else rows) <= self._cut.fill:
            return True
        if indexed:
            return bool(cycle_id) and not (fresh[:, INDEX] <= (self._sampler.first_index or 0)).any()
        return self._closed_since(cycle_id) == 0


class ById(_Numbered):
    """Makes a cycle of the readings that share an id. Several cycles may be open at once."""

    def _cut_run(self, run: Run) -> None:
        rows = run.rows
        if (
            not self._state.open
            and run.cycle not in self._latest_with_id
            and (curves := self._sampler.regular(rows))
        ):
            self._emit(run.cycle, run.recipe, curves, "", len(rows), rows)
            self._remember(run.cycle, rows)
            return
        while len(rows):
            rows = self._fill(run.cycle, run, rows)

    def _after_adding(self, cycle: OpenCycle, rows: Rows) -> None:
        """Closes each earlier cycle once every sensor has clearly moved on from it."""
        if len(self._state.open) == 1 and not cycle.behind:
            return
        counts = self._per_sensor(rows)
        cycle.behind = np.where(counts, 0, cycle.behind or 0).tolist()
        if next(iter(self._state.open.values())) is cycle:
            return
        # A redelivery says nothing of the cycle under way, but it does end an earlier redelivery.
        repeated_rows = self._repeated_rows(cycle) - (cycle.count - len(rows))
        fresh = self._per_sensor(rows[repeated_rows:]) if repeated_rows > 0 else counts
        if 0 < repeated_rows < len(rows) or (repeated_rows == 0 and cycle.count > len(rows)):
            # It has just turned out to be new, and without an index that goes for its first rows too.
            fresh = self._per_sensor(self._rows(cycle)) if self._cut.index is None else fresh
        enough = _REORDERING if self._layout.resample else self._layout.samples or 0
        for key, earlier in list(self._state.open.items()):
            if earlier is cycle:
                break
            moved_on = (
                counts if repeated_rows > 0 and self._repeated_rows(earlier) == earlier.count else fresh
            )
            earlier.behind = (moved_on + (earlier.behind or 0)).tolist()
            if min(earlier.behind) >= enough:
                self._close(key)

    def _why_unusable(self, cycle_id: str, rows: Rows) -> str:
        earlier = self._earlier(cycle_id) if self._layout.resample else None
        if earlier and pieces.make_one_cycle(len(earlier), len(rows), self._recent_lengths(but=cycle_id)):
            return pieces.SPLIT
        return ""

    def _per_sensor(self, rows: Rows) -> NDArray[np.intp]:
        counts: NDArray[np.intp] = (~np.isnan(rows[:, : self._sensors])).sum(axis=0)
        return counts

    def _repeated_rows(self, cycle: OpenCycle) -> int:
        """How many of the first rows of an open cycle may still prove to be a repeat."""
        earlier = self._earlier(cycle.id)
        return 0 if earlier is None else earlier.repeated_rows(self._rows(cycle))


class ByIndex(_Numbered):
    """Begins a new cycle where the sample index starts again."""

    def _cut_run(self, run: Run) -> None:
        state = self._state
        for row in run.rows[:, None]:
            index = float(row[0, INDEX])
            if ONLY in state.open and state.last is not None and index <= state.last:
                if state.last - index > max(_REORDERING, state.last / 2):
                    self._close(ONLY)
                elif self._contradicts(row):
                    self._restart(run)
            state.last = max(index, state.last or 0) if ONLY in state.open else index
            self._fill(ONLY, run, row)

    def _contradicts(self, row: Rows) -> bool:
        """Whether the open cycle already has this index, with another value."""
        held = self._rows(self._state.open[ONLY])
        same_index = held[held[:, INDEX] == row[0, INDEX], :INDEX]
        return bool(
            (np.isfinite(same_index) & np.isfinite(row[0, :INDEX]) & (same_index != row[0, :INDEX])).any()
        )

    def _restart(self, run: Run) -> None:
        """Ends the cycle because the index began again early. Rows since then go to the new cycle."""
        cycle, rows = self._discard(ONLY)
        drops = np.flatnonzero(np.diff(rows[:, INDEX]) < 0) + 1
        split = drops[-1] if len(drops) and rows[drops[-1], INDEX] == rows[:, INDEX].min() else len(rows)
        self._complete(cycle.id, cycle.recipe, rows[:split], cycle.problem)
        for row in rows[split:, None]:
            self._state.last = float(row[0, INDEX])
            self._fill(ONLY, run, row)


class _ByTime(Assembler, ABC):
    """The base of cutting by count and by pauses, which look at the steps between the readings' times.

    They use only those times, so a backlog is cut as it would have been live.
    """

    def _times(self, rows: Rows) -> Rows:
        """The time of the reading before these rows, followed by their own times."""
        before = rows[0, TIME] if self._state.last is None else self._state.last
        self._state.last = float(rows[-1, TIME])
        return np.concatenate([[before], rows[:, TIME]])

    def _goes_on(self, before: float, time: float) -> bool:
        """Whether a long step is only a counter's overflow or summer time, so that the cycle goes on."""
        if ONLY not in self._state.open or self._cut.time is None:
            return False
        if self._state.local_time:
            is_summer_time = clock.summer_time_steps(np.array([before, time]), self._cut.pause)[0]
            return bool(is_summer_time) and not self._may_be_whole(self._state.open[ONLY])
        times = self._rows(self._state.open[ONLY])[:, TIME]
        return not self._starts_over(time) and clock.wrap_period(times, time, self._cut) > 0

    def _may_be_whole(self, cycle: OpenCycle) -> bool:
        return False

    def _starts_over(self, time: float) -> bool:
        """Whether the time is back where the latest cycle began, as if it counts from the start of each."""
        began = self._state.timing.began
        return began is not None and time < clock.DATED and abs(time - began) <= (self._cut.gap or 0)


class ByCount(_ByTime):
    """Makes a cycle of every `samples` readings of each sensor. A pause shows where to begin counting."""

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
        """The shortest step that restarts the count. It is shorter while the count may be out of step."""
        timing = self._state.timing
        if 0 < timing.out_of_step <= _REALIGNMENTS and timing.rest:
            return min(self._cut.timeout, math.sqrt(timing.longest_step * timing.rest))
        return self._cut.timeout

    def _realigns(self, before: float, time: float, step: float) -> bool:
        """Whether this step is a pause, at which the count starts again."""
        if abs(step) <= self._least_pause or self._goes_on(before, time):
            return False
        # Going back is no pause. If no later rest would put the count right, it is best to keep counting.
        return step > 0 or self._state.timing.rest > 0 or self._starts_over(time)

    def _note_beginning(self, time: float, step: float) -> None:
        timing = self._state.timing
        if timing.longest_step and not timing.out_of_step:
            if abs(step) <= 2 * timing.longest_step:
                timing.rest = 0.0
            elif step > 0 or self._starts_over(time):
                timing.rest = min(abs(step), self._cut.timeout)
            else:  # the device may have restarted, and come back in mid-cycle
                timing.out_of_step = 1
        timing.began = time

    def _complete(self, cycle_id: str, recipe: str, rows: Rows, problem: str = "", borrowed: int = 0) -> None:
        super()._complete(cycle_id, recipe, rows, problem, borrowed)
        if self._cut.time is not None:
            timing = self._state.timing
            timing.out_of_step = timing.out_of_step + 1 if self._done[-1].curves is None else 0
            if not timing.out_of_step:
                timing.longest_step = float(np.diff(rows[:, TIME]).max(initial=0)) or timing.longest_step

    def _count(self, run: Run, rows: Rows, borrowed: int = 0) -> None:
        """Adds rows, and closes each cycle that is full. The first `borrowed` rows are not new readings."""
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
        """Leaves a blank row for each reading that the sequence number shows to be lost."""
        if self._layout.is_split or self._cut.time:
            super()._skip(readings)
            return
        samples = self._layout.samples or 1
        blanks = np.full((min(readings, samples + readings % samples), self._width), BAD)
        self._count(Run("", "", "", "", blanks), blanks, len(blanks))


class ByGap(_ByTime):
    """A cycle is the readings between two pauses.

    A clock that jumps looks like a pause too. Where cycles are resampled, the pieces on both sides of it
    would pass for cycles, so they are compared with the lengths of the latest whole ones.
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
        """Whether pieces of cycles must be looked for. With fixed `samples`, their length shows them."""
        return self._cut.time is not None and self._layout.resample is not None

    def _extend(self, run: Run, rows: Rows) -> None:
        if not len(rows):
            return
        if self._cut.time and not (ONLY in self._state.open and self._state.open[ONLY].count):
            self._state.timing.began = float(rows[0, TIME])
        cycle = self._add(ONLY, run, rows)
        waiting = self._state.open.get(_WAITING)
        if waiting and not self._usual(waiting).may_make_one(waiting.count, cycle.count):
            self._close(_WAITING)

    def _pause(self, run: Run, time: float, step: float) -> None:
        """Ends the cycle before a long step, and opens the one after it."""
        state, timing = self._state, self._state.timing
        is_reset, pause_ratio = False, 1.0
        if self._looks_for_pieces and step < 0:
            is_reset = not (self._starts_over(time) and (timing.steps_back > 1 or not timing.pauses))
            timing.steps_back += 1
        elif self._looks_for_pieces:
            pause_ratio = step / median(timing.pauses) if len(timing.pauses) > 1 else 1.0
            timing.pauses, timing.steps_back = [*timing.pauses, step][-_PAUSES_KEPT:], 0
        ended = state.open.get(ONLY)
        length = ended.count if ended else timing.latest
        usual = self._usual(ended) if ended else UsualLength(timing.lengths)
        # A cycle of usual length waits only after a very odd pause, since waiting delays its verdict.
        is_odd = abs(pause_ratio - 1) > 0.1 if length < usual.shortest else pause_ratio > 3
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
            cycle, timing = self._state.open[key], self._state.timing
            usual = self._usual(cycle)
            # If no length is known and the time keeps going back, these are recordings in no order.
            if cycle.after_reset and not self._may_be_whole(cycle) and (usual or timing.steps_back < 3):
                problem = clock.CHANGED
            elif cycle.follows and usual.make_one(cycle.follows, cycle.count):
                # The next pauses count as usual. Otherwise a fault that halves each cycle would never alarm.
                problem, timing.pauses = _IN_PIECES, []
            if not problem and not cycle.problem:
                known = timing.lengths if timing.recipe == cycle.recipe else []
                timing.lengths, timing.recipe = [*known, cycle.count][-_LENGTHS_KEPT:], cycle.recipe
            timing.latest = cycle.count
        super()._close(key, problem)

    def _usual(self, cycle: OpenCycle) -> UsualLength:
        timing = self._state.timing
        return UsualLength(timing.lengths if timing.recipe == cycle.recipe else [])

    def _may_be_whole(self, cycle: OpenCycle) -> bool:
        if self._layout.resample is None:
            return self._sampler.missing(self._rows(cycle)) <= 0
        return bool(usual := self._usual(cycle)) and cycle.count >= usual.shortest


class _BySignal(Assembler):
    """The base of cutting by a gate or a trigger. It counts the readings that fall between cycles."""

    def _cut_run(self, run: Run) -> None:
        self._outside = len(run.rows)
        self._outside -= self._refuse_overdue(run)
        self._follow(run)
        self.counts.between_cycles += self._outside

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
        before, levels = state.without_signal, self._signal_states(run.rows)
        unknown = next((at for at, level in enumerate(levels) if level is not None), len(levels))
        state.without_signal = before + unknown if unknown == len(levels) else None
        if overdue := max(0, before + unknown - max(before, _SIGNAL_OVERDUE)):
            self._refuse_rows("missing_field", self._no_signal(before + unknown), overdue)
        return overdue

    def _no_signal(self, readings: int) -> str:
        problem = f"the {self._cut.by} {self._layout.signal!r} has had no value in {readings} readings"
        return f"{problem}, so no cycle can begin; check `cycle.field`, and that it is being sent"

    @abstractmethod
    def _follow(self, run: Run) -> None: ...

    def _add(self, key: str, run: Run, rows: Rows, borrowed: int = 0) -> OpenCycle:
        self._outside -= len(rows) - borrowed
        return super()._add(key, run, rows, borrowed)

    def _signal_states(self, rows: Rows) -> list[bool | None]:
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
        for at, level in enumerate(self._signal_states(run.rows)):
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
        for at, level in enumerate(self._signal_states(run.rows)):
            if level and state.level is False and ONLY not in state.open:
                lead = self._before_trigger(run.rows[start:at])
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
                    state.spare, start = self._before_trigger(rows).tobytes(), end
        if ONLY in state.open:
            self._add(ONLY, run, run.rows[start:])
        else:
            state.spare = self._before_trigger(run.rows[start:]).tobytes()

    def _before_trigger(self, rows: Rows) -> Rows:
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


def make_assembler(
    layout: Layout, refuse: Refuse, saved: SavedCycles | None = None, report_bug: ReportBug = reraise
) -> Assembler:
    """Returns the assembler for the monitor's `cycle.by`."""
    kinds: dict[str, type[Assembler]] = {
        "id": ById,
        "count": ByCount if layout.cycle.index is None else ByIndex,
        "message": ByMessage,
        "gate": ByGate,
        "trigger": ByTrigger,
        "gap": ByGap,
    }
    return kinds[layout.cycle.by](layout, refuse, saved, report_bug)
