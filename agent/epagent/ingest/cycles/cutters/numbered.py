"""Cuts by what the readings say of their place: a cycle's id, or an index that begins again."""

import numpy as np
from numpy.typing import NDArray

from epagent.ingest.cycles import pieces
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.progress import ONLY, Open
from epagent.ingest.cycles.repeats import Earlier
from epagent.ingest.cycles.rows import INDEX, Rows, Run

_REORDERING = 4  # readings of the next cycle that may overtake the last of one that varies in length


class _Numbered(Assembler):
    """What cutting by id and by a restarting index share: a fixed cycle closes the moment it is complete."""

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

    def _after_adding(self, cycle: Open, rows: Rows) -> None:
        pass

    def _is_redelivery(self, cycle_id: str, rows: Rows) -> bool:
        if (earlier := self._earlier(cycle_id)) is None:
            return False
        name = f"cycle {cycle_id}" if cycle_id else "the last cycle"
        if (cycle_id or len(rows) < len(earlier)) and earlier.is_repeated_by(rows):
            self._turn_away("repeated", f"readings of {name} came again", len(rows))
            return True
        if self._are_stragglers(cycle_id, rows, earlier):
            advice = "" if self._layout.resample else '; if cycles vary in length, set resample = "index"'
            self._turn_away("late", f"readings of {name} came after it had closed{advice}", len(rows))
            return True
        return False

    def _are_stragglers(self, cycle_id: str, rows: Rows, earlier: Earlier) -> bool:
        """A few readings are. More, or a cycle's beginning, mean that the id is in use again."""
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

    def _after_adding(self, cycle: Open, rows: Rows) -> None:
        """Closes each earlier cycle once every sensor has clearly moved on from it."""
        if len(self._state.open) == 1 and not cycle.behind:
            return
        counts = self._per_sensor(rows)
        cycle.behind = np.where(counts, 0, cycle.behind or 0).tolist()
        if next(iter(self._state.open.values())) is cycle:
            return
        # A redelivery says nothing of the cycle under way, but it does end an earlier redelivery.
        echo = self._echo(cycle) - (cycle.count - len(rows))
        fresh = self._per_sensor(rows[echo:]) if echo > 0 else counts
        if 0 < echo < len(rows) or (echo == 0 and cycle.count > len(rows)):
            # It has just turned out to be new, and without an index that goes for its first rows too.
            fresh = self._per_sensor(self._rows(cycle)) if self._cut.index is None else fresh
        enough = _REORDERING if self._layout.resample else self._layout.samples or 0
        for key, earlier in list(self._state.open.items()):
            if earlier is cycle:
                break
            moved_on = counts if echo > 0 and self._echo(earlier) == earlier.count else fresh
            earlier.behind = (moved_on + (earlier.behind or 0)).tolist()
            if min(earlier.behind) >= enough:
                self._close(key)

    def _objection(self, cycle_id: str, rows: Rows) -> str:
        earlier = self._earlier(cycle_id) if self._layout.resample else None
        if earlier and pieces.make_one_cycle(len(earlier), len(rows), self._recent_lengths(but=cycle_id)):
            return pieces.SPLIT
        return ""

    def _per_sensor(self, rows: Rows) -> NDArray[np.intp]:
        counts: NDArray[np.intp] = (~np.isnan(rows[:, : self._sensors])).sum(axis=0)
        return counts

    def _echo(self, cycle: Open) -> int:
        earlier = self._earlier(cycle.id)
        return 0 if earlier is None else earlier.echo(self._rows(cycle))


class ByIndex(_Numbered):
    """By count, where an index shows when a new cycle has begun."""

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
        held = self._rows(self._state.open[ONLY])
        twins = held[held[:, INDEX] == row[0, INDEX], :INDEX]
        return bool((np.isfinite(twins) & np.isfinite(row[0, :INDEX]) & (twins != row[0, :INDEX])).any())

    def _restart(self, run: Run) -> None:
        """The index began again early. Readings since then that looked like repeats are the new cycle's."""
        cycle, rows = self._discard(ONLY)
        drops = np.flatnonzero(np.diff(rows[:, INDEX]) < 0) + 1
        split = drops[-1] if len(drops) and rows[drops[-1], INDEX] == rows[:, INDEX].min() else len(rows)
        self._complete(cycle.id, cycle.recipe, rows[:split], cycle.problem)
        for row in rows[split:, None]:
            self._state.last = float(row[0, INDEX])
            self._fill(ONLY, run, row)
