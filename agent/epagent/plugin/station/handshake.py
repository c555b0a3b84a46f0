"""Answers each part once: reads it, has it judged and stored, writes the result, and then writes `done`.

`done` is called the echo here, as it repeats the trigger. The trigger is a counter or a flag.
"""

import asyncio
import math
import time

from epagent.plugin.outputs import Result
from epagent.plugin.station.buffer import Buffer, read_buffer
from epagent.plugin.station.contract import Part, PartResult, Scalar, StationContext, Value
from epagent.plugin.station.panel import Panel
from epagent.plugin.station.part_judge import PartJudge
from epagent.plugin.station.plc import ECHO, Pace, Plc, first_problem

CODES: dict[Result, int] = {"ok": 1, "alarm": 2, "invalid": 3, "learning": 4}
_NO_RESULT, _NO_SCORE = 0, -1.0
_HIGHEST_SCORE = 1e30  # it must fit an f32
_FRESH_SECONDS = 0.01  # a counter read this recently is not read again, as its echo identifies the part
_DELAY_SECONDS = 0.05  # in a longer delay, the PLC may have given up on a part and begun the next


class Handshake:
    """Polls a PLC's trigger over one link, and answers each part while the PLC still waits for it."""

    def __init__(self, plc: Plc, context: StationContext, panel: Panel) -> None:
        self._plc, self._context, self._panel, self._settings = plc, context, panel, plc.settings
        assert plc.settings.trigger is not None
        self._trigger = plc.settings.trigger
        self._judge = PartJudge(plc.settings, context)
        self._is_flag = False
        self._answered: int | None = None  # the trigger that this link has answered, until it changes
        self._next_poll_at = math.inf
        self._missed_polls = True  # if so, the next trigger may be of any age
        self._quickest_read: float | None = None  # the seconds that a buffer takes without delays

    async def run(self) -> None:
        pace, names = Pace(self._settings.period), [self._trigger, ECHO, *self._settings.inputs]
        try:
            while True:
                asked = time.monotonic()
                values = await self._plc.read(names)
                self._panel.take_inputs(values)
                await self._step(values[self._trigger], values[ECHO], asked)
                await pace.wait()
        finally:
            self._judge.close()

    async def _step(self, trigger: Value, echo: Value, asked: float) -> None:
        """Acts on one poll of the trigger and the echo, which began at the time `asked`."""
        if not (isinstance(trigger, int) and isinstance(echo, int)):
            problem = first_problem({self._trigger: trigger, ECHO: echo})
            self._panel.set_unreadable(problem or f"{self._trigger} and {ECHO} must be whole numbers or bits")
            self._next_poll_at, self._missed_polls = math.inf, True
            return
        self._panel.set_unreadable("")
        reply_took = time.monotonic() - asked  # a trigger may have risen unseen since the question
        self._is_flag = self._settings.is_flag(isinstance(trigger, bool))
        if trigger != self._answered:
            self._answered = None
        if self._is_flag and not trigger:
            await self._judge.flag_fell()
            if echo:
                await self._plc.write({"result": _NO_RESULT})
                await self._plc.write({"done": False})
        elif not self._is_flag and trigger == echo:
            self._judge.counter_is_answered(trigger)
        elif self._answered is None and not (self._is_flag and echo):
            await self._serve(trigger, echo)
        self._next_poll_at = time.monotonic() - reply_took + self._settings.period
        self._missed_polls = self._was_delayed(asked)

    async def _serve(self, trigger: int, echo: int) -> None:
        """Reads a new part, gets its result, and answers it."""
        # The PLC also waited while this process was paused, so that time counts against the deadline.
        seen = min(time.monotonic(), self._next_poll_at)
        due = seen + self._settings.deadline
        buffer = await self._read_checked(trigger, seen)
        part, answer = None, self._judge.stored_answer(buffer, is_flag=self._is_flag)
        if answer is None:
            part = self._judge.new_part(buffer, echo, due, is_flag=self._is_flag)
            answer = await self._judge.judge(part)
        if buffer.plc_is_waiting and await self._answer(buffer, part, answer):
            self._answered = trigger

    async def _answer(self, buffer: Buffer, part: Part | None, answer: PartResult) -> bool:
        """Writes the result and the echo. Returns False if the PLC no longer waits for them.

        `part` is None if the part was judged earlier.
        """
        is_fresh = not self._is_flag and time.monotonic() - buffer.rechecked_at < _FRESH_SECONDS
        confirmed = buffer.rechecked_at if is_fresh else await self._confirm(buffer, buffer.read_at)
        answer = self._unless_late(part, answer)
        if confirmed is not None:
            await self._write_result(answer, buffer)
            # That write took time, so check again that the PLC still waits and that the deadline holds.
            if self._was_delayed(confirmed):
                confirmed = await self._confirm(buffer, confirmed)
            written, answer = answer, self._unless_late(part, answer)
            if confirmed is not None and answer != written:
                await self._write_result(answer, buffer)
        if confirmed is not None:
            await self._plc.write({"done": True if self._is_flag else buffer.trigger})
        elif part:
            detail = f"{self._trigger} {int(buffer.trigger)}: the PLC stopped waiting before it got an answer"
            self._context.refused("late", detail)
        return confirmed is not None

    def _unless_late(self, part: Part | None, answer: PartResult) -> PartResult:
        """Returns the answer, or `invalid` if the part's deadline has passed."""
        if part and answer.result != "invalid" and time.monotonic() > part.due:
            return self._judge.withdraw_verdict(part)
        return answer

    async def _confirm(self, buffer: Buffer, since: float) -> float | None:
        """Returns a time at which the PLC still waited for this part, or None if it has moved on.

        `since` is the last time at which it was known to wait.
        """
        asked = time.monotonic()
        if (await self._plc.read([self._trigger]))[self._trigger] != buffer.trigger:
            return None
        if not self._is_flag or buffer.problem or not self._was_delayed(since):
            return asked
        again = await self._read(buffer.trigger)
        return again.read_at if again.plc_is_waiting and again.identity == buffer.identity else None

    async def _read_checked(self, trigger: int, seen: float) -> Buffer:
        """Reads the buffer, and reads it again if the trigger may be old.

        A PLC that has given up waiting may be filling the buffer for the next part.
        """
        is_first = self._quickest_read is None
        first = await self._read(trigger)
        if first.has_changed or not (is_first or self._missed_polls or self._was_delayed(seen)):
            return first
        await asyncio.sleep(min(self._settings.period, self._settings.deadline / 10))
        second = await self._read(trigger)
        if second.has_changed or second.identity == first.identity:
            return second
        problem = "the buffer changed during the read; the PLC must hold it until `done` answers"
        return second._replace(problem=problem, has_changed=True)

    async def _read(self, trigger: int) -> Buffer:
        buffer = await read_buffer(self._plc, trigger)
        if not buffer.has_changed:
            took = buffer.rechecked_at - buffer.read_at
            self._quickest_read = min(took, self._quickest_read or took)
        return buffer

    def _was_delayed(self, since: float) -> bool:
        """Whether more time has passed than the reads explain. The PLC may then have begun another part."""
        return time.monotonic() - since > _DELAY_SECONDS + 2 * (self._quickest_read or 0.0)

    async def _write_result(self, answer: PartResult, buffer: Buffer) -> None:
        values: dict[str, Scalar] = {
            "result": CODES[answer.result],
            "score": _NO_SCORE if answer.score is None else min(answer.score, _HIGHEST_SCORE),
        }
        if isinstance(part := buffer.values.get("part"), Scalar):
            values["part"] = part
        await self._plc.write(values | self._panel.changed_lamps())
