"""Gets each part its verdict before the deadline, and never judges a part twice."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from epagent.plugin.station.buffer import Buffer
from epagent.plugin.station.contract import LAST_PART, LastPart, Part, PartResult, StationContext
from epagent.plugin.station.settings import StationSettings

_RANGES = (2**15, 2**16, 2**31, 2**32)  # where counters wrap
_NEAR_THE_END = 100  # a counter that falls from further below its maximum was reset, and did not wrap

_ASK_AGAIN_SECONDS = 0.01
_INVALID = PartResult("invalid")


def skipped_counts(earlier: Iterable[int], counter: int) -> int:
    """Returns the fewest counts that can lie between any of the `earlier` values and this one."""
    gaps = [gap for before in earlier if (gap := _gap(before, counter)) is not None]
    return min(gaps, default=0)


def _gap(before: int, counter: int) -> int | None:
    """Returns how many counts lie between the two, or None if the counter was reset."""
    if counter >= before:
        return max(0, counter - before - 1)
    for size in _RANGES:
        if 0 < counter + size - before <= _NEAR_THE_END:
            passed_zero = counter > 0  # many PLC programs skip 0
            return max(0, counter + size - before - 1 - passed_zero)
    return None


class PartJudge:
    """Hands parts to the agent, and remembers the latest one across a lost link or a restart."""

    def __init__(self, settings: StationSettings, context: StationContext) -> None:
        self._settings, self._context = settings, context
        self._known: LastPart | None = None
        self._needs_storing = False

    @property
    def _last(self) -> LastPart | None:
        """The latest part. It is loaded late, as the link may have been made while the disk was failing."""
        if self._known is None and (stored := self._context.positions.get(LAST_PART)) is not None:
            self._known = msgspec.convert(stored, LastPart)
        return self._known

    @_last.setter
    def _last(self, last: LastPart) -> None:
        self._known = last

    def counter_is_answered(self, counter: int) -> None:
        """Notes that the counter equals its echo. Storing that can wait, as the next part has a new count."""
        last = self._last
        if last is None or (last.closed and last.trigger == counter):
            return
        if last.trigger == counter:
            self._last, self._needs_storing = replace(last, closed=True), True
        else:  # the PLC began again, so the same count will mean another part
            self._last = LastPart(counter, b"", last.curves, closed=True)
            self._store_soon()

    async def flag_fell(self) -> None:
        """Stores at once that the handshake is over.

        Otherwise, after a crash, a buffer that was not refilled would be taken for this part.
        """
        if self._last and not self._last.closed:
            self._last = replace(self._last, closed=True)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.deadline if self._context.alive else 0):
                    await self._context.deliver([], {LAST_PART: self._last})

    def close(self) -> None:
        if self._needs_storing:
            self._store_soon()

    def stored_answer(self, buffer: Buffer, *, is_flag: bool) -> PartResult | None:
        """Returns the earlier answer if this same part has been judged, and otherwise None."""
        last = self._last
        if last is None or last.trigger != buffer.trigger or (is_flag and last.closed):
            return None
        if last.identity == buffer.identity and not buffer.problem:
            return last.answer
        is_same_part = last.identity == buffer.identity or not (is_flag or last.closed)
        return last.answer if is_same_part and last.answer.result == "invalid" else None

    def new_part(self, buffer: Buffer, echo: int, due: float, *, is_flag: bool) -> Part:
        """Makes the part to be judged. It has a problem if the buffer is not this part's own."""
        last, problem, trigger = self._last, buffer.problem, buffer.trigger
        if last and not problem:
            if last.trigger == trigger and not (is_flag or last.closed):
                problem = "the buffer changed while the part waited for its answer"
            elif buffer.curves and buffer.curves == last.curves:
                problem = "the buffer was not refilled: it holds the same curves as for the part before"
        curves = last.curves if last and buffer.problem else buffer.curves
        return Part(
            buffer.values,
            LastPart(int(trigger), buffer.identity, curves),
            due,
            problem,
            label="" if buffer.plc_is_waiting else f"{self._settings.trigger} {int(trigger)}",
            skipped=skipped_counts((last.trigger, echo), trigger) if last and not is_flag else 0,
        )

    async def judge(self, part: Part) -> PartResult:
        """Returns the part's result. It waits at most half the deadline for a baseline to be fitted."""
        self._last, self._needs_storing = part.record, False
        if not self._context.alive:
            return self._give_up(part, "the agent could not store a verdict in time")
        wait_until = part.due - self._settings.deadline / 2
        # A part that is late already gains nothing by an answer ahead of its commit.
        until = part.due if time.monotonic() < part.due else time.monotonic() + self._settings.deadline
        while True:
            judging = self._submit(part, can_wait=time.monotonic() < wait_until)
            await asyncio.wait([judging], timeout=max(0.0, until - time.monotonic()))
            if not judging.done():
                self._context.run_to_completion(self._correct_history(part, judging))
                return _INVALID
            if answer := judging.result():
                self._last = replace(part.record, answer=answer)
                return answer
            await asyncio.sleep(_ASK_AGAIN_SECONDS)

    def withdraw_verdict(self, part: Part) -> PartResult:
        """Follows a verdict that came too late with an `invalid` one, which is what the PLC gets."""
        deadline = self._settings.deadline
        problem = f"the previous verdict missed the deadline of {deadline:g} s, and does not count"
        return self._give_up(replace(part, skipped=0), problem)

    async def _correct_history(self, part: Part, judging: asyncio.Task[PartResult | None]) -> None:
        """Once a late verdict arrives, makes the history agree with the `invalid` that the PLC got."""
        answer = await judging
        if answer is None:
            self._give_up(part, "its deadline passed before it was judged")
        elif answer.result != "invalid":
            self.withdraw_verdict(part)

    def _give_up(self, part: Part, problem: str) -> PartResult:
        """Records the part as `invalid` without waiting for the disk.

        Its curves are left out, as many such parts may queue up.
        """
        assert self._last
        if (self._last.trigger, self._last.identity) == (part.record.trigger, part.record.identity):
            self._last = replace(self._last, answer=_INVALID)
        labels = {name: value for name, value in part.values.items() if not isinstance(value, list)}
        self._submit(replace(part, values=labels, record=self._last, problem=problem), can_wait=False)
        return _INVALID

    def _submit(self, part: Part, *, can_wait: bool) -> asyncio.Task[PartResult | None]:
        return self._context.run_to_completion(self._context.judge(part, can_wait=can_wait))

    def _store_soon(self) -> None:
        self._needs_storing = False
        self._context.deliver_unhurried([], {LAST_PART: self._last})
