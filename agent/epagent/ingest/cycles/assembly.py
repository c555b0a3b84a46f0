"""Keeps one machine's open cycles, across restarts, until a cutter closes them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from epagent.ingest import capacity
from epagent.ingest.account import MonitorCounts, ReportBug, reraise
from epagent.ingest.cycles.curves import Curves, Cycle, Sampler, UnusableCycle
from epagent.ingest.cycles.held_values import ValueHolder
from epagent.ingest.cycles.ids import EarlierCycle, fingerprints, is_made_up, make_up_id
from epagent.ingest.cycles.limit_check import LimitChecker
from epagent.ingest.cycles.progress import (
    REMEMBERED_CYCLES,
    ClosedCycle,
    HeldValues,
    OpenCycle,
    Progress,
    SavedCycles,
)
from epagent.ingest.cycles.rows import TIME, Rows, Run
from epagent.ingest.formats.decoder import Ended, Interrupted
from epagent.ingest.limits import LimitFinding
from epagent.ingest.message import Reason, Refuse
from epagent.ingest.settings import Layout


class Assembler(ABC):
    """Collects one machine's rows into cycles. Subclasses decide where cycles begin and end.

    How the rows are batched never changes the result.
    """

    def __init__(
        self,
        layout: Layout,
        refuse: Refuse,
        saved: SavedCycles | None = None,
        report_bug: ReportBug = reraise,
    ) -> None:
        self._report_bug = report_bug
        self._layout, self._cut, self._refuse = layout, layout.cycle, refuse
        self._width, self._sensors = len(layout.channels) + 2, len(layout.sensors)
        self._sampler = Sampler(layout)
        self._limits = LimitChecker(layout, self._sampler) if layout.limits else None
        self._state, pieces, closed = saved or SavedCycles(Progress(), {}, [])
        self._sampler.first_index, self._sampler.local_time = self._state.first_index, self._state.local_time
        self._buffers = {
            cycle.number: bytearray().join(pieces[cycle.number, n] or b"" for n in range(cycle.pieces))
            for cycle in self._state.open.values()
        }
        self._stored_bytes = {number: len(buffer) for number, buffer in self._buffers.items()}
        self._obsolete: list[tuple[int, int]] = []
        self._quiet: dict[str, float] = {}
        # Closing number -> id and rows, or the rows' fingerprints once those are stored.
        self._recent: dict[int, tuple[str, Rows | bytes]] = {
            c.number: (c.id, c.fingerprints) for c in sorted(closed)
        }
        self._latest_with_id = {cycle_id: number for number, (cycle_id, _) in self._recent.items()}
        self._done: list[Cycle] = []
        self._holder: ValueHolder | None = None
        if layout.hold or (self._state.held and self._state.held.scan):
            self._state.held = self._state.held or HeldValues()
            self._holder = ValueHolder(layout, self._state.held, self._count_between_cycles)
        else:
            self._state.held = None
        self.counts = self._state.counts = self._state.counts or MonitorCounts(received=self.pending)

    @property
    def pending(self) -> int:
        """How many readings the open cycles hold."""
        return sum(map(self._held_rows, self._state.open.values())) + (
            self._holder.pending if self._holder else 0
        )

    @property
    def open_cycles(self) -> int:
        return len(self._state.open)

    @property
    def patience(self) -> float:
        """The seconds of silence after which an open cycle is closed."""
        return self._cut.timeout

    def has_new_rows(self, run: Run) -> bool:
        """Whether the rows look new, and not like repeats that will be refused."""
        if run.lost < 0:
            return False
        earlier = self._earlier(run.cycle) if run.cycle else None
        return earlier is None or not earlier.has(run.rows).all()

    def recover(self) -> list[Cycle]:
        """Repairs the counts after a method has raised, and returns the cycles that had closed by then."""
        self.counts.refuse_unexplained("internal_error", self.pending)
        return self._pop_done()

    def feed(self, run: Run) -> list[Cycle]:
        """Takes a run of rows, and returns the cycles that it closes."""
        self.counts.received += len(run.rows)
        if self._cut.time is not None and not np.isnan(run.rows[0, TIME]):
            self._state.local_time = self._sampler.local_time = run.local_time
        if run.lost < 0 and self._cut.index is None:
            self._refuse_rows(
                "late", f"{run.origin}: a reading came again, or after later ones", len(run.rows)
            )
        else:
            if run.lost > 0:
                self._release()
                self._skip(run.lost)
            if self._holder:
                self._cut_held(self._holder.feed(run))
                if run.whole and self._cut.by == "message" and not self._layout.long:
                    self._release()
                    self._end_message(run.origin)
            else:
                self._cut_run(run)
        return self._pop_done()

    def notice(self, event: Ended | Interrupted) -> list[Cycle]:
        """Takes the end of a message or a loss of readings, and returns the cycles that it closes."""
        if self._cut.by == "message" or not isinstance(event, Ended):
            self._release()
        if isinstance(event, Ended):
            self._end_message(event.origin)
        else:
            self._interrupt(event.why)
        return self._pop_done()

    def wait(self, seconds: float) -> list[Cycle]:
        """Lets time pass in which readings could have come. Closes the cycles that have waited too long."""
        if self._holder:
            self._cut_held(self._holder.wait(seconds))
        for key in list(self._state.open):
            self._quiet[key] = self._quiet.get(key, -seconds) + seconds
            if self._quiet[key] >= self.patience:
                self._expire(key)
        return self._pop_done()

    def finish(self) -> list[Cycle]:
        """Closes every open cycle, because no more readings will come."""
        self._release()
        for key in list(self._state.open):
            self._expire(key)
        return self._pop_done()

    def invalid_cycle(self, cycle_id: str, recipe: str, problem: str) -> list[Cycle]:
        """Returns an invalid cycle for a part whose readings could not be fed."""
        self._emit(cycle_id, recipe, None, problem, 0)
        return self._pop_done()

    def save(self) -> SavedCycles:
        """Returns what changed since the last call. Each row of an open cycle is written only once."""
        saved = SavedCycles(self._state, dict.fromkeys(self._obsolete), [])
        self._obsolete.clear()
        if self._holder:
            self._holder.save()
        for cycle in self._state.open.values():
            buffer, stored = self._buffers[cycle.number], self._stored_bytes.get(cycle.number, 0)
            if len(buffer) > stored:
                saved.pieces[cycle.number, cycle.pieces] = bytes(buffer[stored:])
                cycle.pieces += 1
                self._stored_bytes[cycle.number] = len(buffer)
        for number, (cycle_id, rows) in self._recent.items():
            if not isinstance(rows, bytes):
                hashes = fingerprints(self._cut, rows)
                self._recent[number] = cycle_id, hashes
                saved.closed.append(ClosedCycle(number, cycle_id, hashes))
        self._state.first_index = self._sampler.first_index
        return saved

    @abstractmethod
    def _cut_run(self, run: Run) -> None:
        """Adds the rows to open cycles, and closes the cycles that they end."""

    def _release(self) -> None:
        """Cuts the rows that wait for the other tags of their scan."""
        if self._holder:
            self._cut_held(self._holder.release())

    def _cut_held(self, runs: Iterable[Run]) -> None:
        for run in runs:
            if run.cycle or self._cut.by != "id":
                self._cut_run(run)
            else:
                detail = f"{run.origin}: readings came while the id {self._cut.field!r} had no value"
                self._refuse_rows("missing_field", detail, len(run.rows))

    def _count_between_cycles(self, readings: int) -> None:
        self.counts.between_cycles += readings

    def _expire(self, key: str) -> None:
        self._close(key)

    def _skip(self, readings: int) -> None:
        self._interrupt(f"the sequence number skipped {readings}")

    def _end_message(self, origin: str) -> None:  # noqa: B027
        pass

    def _interrupt(self, why: str) -> None:
        """Handles lost readings. Without an index or a time to show the gap, open cycles are invalid."""
        if self._cut.index is None and self._cut.time is None:
            for cycle in self._state.open.values():
                cycle.problem = cycle.problem or f"readings may be missing: {why}"

    def _refuse_rows(self, reason: Reason, detail: str, count: int) -> None:
        self.counts.refuse(reason, count)
        self._refuse(reason, detail, count)

    def _held_rows(self, cycle: OpenCycle) -> int:
        return len(self._buffers[cycle.number]) // (8 * self._width) - cycle.borrowed

    def _pop_done(self) -> list[Cycle]:
        done, self._done = self._done, []
        return done

    def _open(self, key: str, cycle_id: str) -> OpenCycle:
        state = self._state
        if key not in state.open:
            if len(state.open) >= capacity.OPEN_CYCLES:
                self._refuse(
                    "too_many", f"more than {capacity.OPEN_CYCLES} cycles are open; the oldest is closed"
                )
                self._close(next(iter(state.open)))
            state.opened += 1
            state.open[key] = OpenCycle(state.opened, cycle_id, check_at=self._layout.samples or 0)
            self._buffers[state.opened] = bytearray()
        return state.open[key]

    def _add(self, key: str, run: Run, rows: Rows, borrowed: int = 0) -> OpenCycle:
        """Adds rows to an open cycle. The first `borrowed` rows have been counted already."""
        cycle = self._open(key, run.cycle)
        self._quiet.pop(key, None)
        if len(rows) and cycle.recipe and run.recipe and cycle.recipe != run.recipe:
            cycle.problem = cycle.problem or f"the recipe changed from {cycle.recipe!r} to {run.recipe!r}"
        cycle.id, cycle.recipe = cycle.id or run.cycle, cycle.recipe or run.recipe
        cycle.count += len(rows)
        held = sum(map(len, self._buffers.values())) + rows.nbytes
        if not cycle.reported and (cycle.count > capacity.CYCLE_READINGS or held > capacity.OPEN_BYTES):
            problem = (
                f"it is too long: over {capacity.CYCLE_READINGS} readings or {capacity.OPEN_BYTES >> 20} MiB"
            )
            self._emit(cycle.id, cycle.recipe, None, problem, self._held_rows(cycle))
            self._drop_rows(cycle)
            cycle.reported, cycle.borrowed = True, 0
        if cycle.reported:
            detail = f"{run.origin}: cycle {cycle.id} has too many readings"
            self._refuse_rows("too_large", detail, len(rows) - borrowed)
        else:
            cycle.borrowed += borrowed
            self._buffers[cycle.number] += rows.tobytes()
        return cycle

    def _rows(self, cycle: OpenCycle) -> Rows:
        return self._as_rows(bytes(self._buffers[cycle.number]))

    def _as_rows(self, data: bytes) -> Rows:
        return np.frombuffer(data).reshape(-1, self._width)

    def _drop_rows(self, cycle: OpenCycle) -> None:
        self._obsolete += ((cycle.number, piece) for piece in range(cycle.pieces))
        self._stored_bytes.pop(cycle.number, None)
        self._buffers[cycle.number], cycle.pieces = bytearray(), 0

    def _discard(self, key: str) -> tuple[OpenCycle, Rows]:
        cycle = self._state.open.pop(key)
        rows = self._rows(cycle)
        self._drop_rows(cycle)
        del self._buffers[cycle.number]
        self._quiet.pop(key, None)
        return cycle, rows

    def _close(self, key: str, problem: str = "") -> None:
        cycle, rows = self._discard(key)
        if not cycle.reported:
            self._complete(cycle.id, cycle.recipe, rows, cycle.problem or problem, cycle.borrowed)

    def _complete(self, cycle_id: str, recipe: str, rows: Rows, problem: str = "", borrowed: int = 0) -> None:
        """Turns the rows of a cycle that has ended into curves, unless they only repeat an earlier one."""
        if self._is_redelivery(cycle_id, rows):
            return
        problem = problem or self._why_unusable(cycle_id, rows)
        try:
            curves = None if problem else self._sampler.curves(rows)
        except UnusableCycle as error:
            curves, problem = None, f"{error}{self._sampler.advice_on_time(rows)}"
        except Exception as error:
            self._report_bug(error)
            curves, problem = None, f"internal error: {error!r}"
        self._emit(cycle_id, recipe, curves, problem, len(rows) - borrowed, rows)
        self._remember(cycle_id, rows)

    def _why_unusable(self, cycle_id: str, rows: Rows) -> str:
        """Why a cycle that has closed in the ordinary way cannot be judged."""
        return ""

    def _recent_lengths(self, but: str | None = None) -> list[int]:
        return [
            len(EarlierCycle(self._cut, known) if isinstance(known, bytes) else known)
            for cycle_id, known in self._recent.values()
            if cycle_id != but
        ]

    def _emit(
        self,
        cycle_id: str,
        recipe: str,
        curves: Curves | None,
        problem: str,
        readings: int,
        rows: Rows | None = None,
    ) -> None:
        """Checks the fixed limits, counts the readings, and queues the cycle for the caller."""
        if curves and not recipe and self._layout.holds(self._layout.recipe):
            curves, problem = None, f"its recipe is not known: {self._layout.recipe!r} has no value yet"
        findings: tuple[LimitFinding, ...] = ()
        if self._limits and curves:
            try:
                assert rows is not None
                findings = self._limits.findings(recipe, rows)
            except Exception as error:
                self._report_bug(error)
                curves, problem = None, f"internal error: {error!r}"
        self.counts.in_cycles += readings
        self._state.closed += 1
        self._done.append(Cycle(self._name(cycle_id, rows), recipe, curves, problem, findings))

    def _name(self, cycle_id: str, rows: Rows | None) -> str:
        """The id under which a cycle is judged. Only a monitor without an id field numbers its cycles."""
        field = self._layout.id_field
        if field is None:
            return cycle_id or str(self._state.closed)
        if cycle_id and not is_made_up(cycle_id):
            return cycle_id
        self.counts.made_up_ids += 1
        readings = b"" if rows is None else fingerprints(self._cut, rows)
        name = cycle_id or make_up_id(self.counts.made_up_ids, readings)
        wanted = f"a number, or text of 1 to {capacity.LABEL_LENGTH} characters"
        self._refuse("unusable_id", f"a cycle's {field!r} is not {wanted}, so it is recorded as {name!r}")
        return name

    def _is_redelivery(self, cycle_id: str, rows: Rows) -> bool:
        """Whether the rows only repeat a cycle that has closed, or are late readings of it."""
        return False

    def _remember(self, cycle_id: str, rows: Rows) -> None:
        number = next(reversed(self._recent), 0) + 1
        self._recent[number] = cycle_id, rows
        self._latest_with_id[cycle_id] = number
        forgotten = self._recent.pop(number - REMEMBERED_CYCLES, None)
        if forgotten and self._latest_with_id[forgotten[0]] == number - REMEMBERED_CYCLES:
            del self._latest_with_id[forgotten[0]]

    def _earlier(self, cycle_id: str) -> EarlierCycle | None:
        """The latest closed cycle with this id."""
        if cycle_id not in self._latest_with_id:
            return None
        _, known = self._recent[self._latest_with_id[cycle_id]]
        return EarlierCycle(self._cut, known if isinstance(known, bytes) else fingerprints(self._cut, known))

    def _closed_since(self, cycle_id: str) -> int:
        return next(reversed(self._recent)) - self._latest_with_id[cycle_id]
