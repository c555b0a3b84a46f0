"""Gives every trigger one answer: read, judge, commit, write the result, and write the echo last."""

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
_FRESH_SECONDS = 0.01  # a counter that was read this lately is not read again, as its echo names the part
_BLIND_SECONDS = 0.05  # in a longer hold-up, the PLC may have given up on a part and gone on to the next


class Handshake:
    def __init__(self, plc: Plc, context: StationContext, panel: Panel) -> None:
        self._plc, self._context, self._panel, self._settings = plc, context, panel, plc.settings
        assert plc.settings.trigger is not None
        self._trigger = plc.settings.trigger
        self._ledger = PartJudge(plc.settings, context)
        self._is_flag = False
        self._answered: int | None = None  # the trigger that this link has answered, while it stands
        self._look_due = math.inf
        self._was_away = True  # then the next trigger may have stood for any time
        self._quickest_read: float | None = None  # of the buffer: what this link takes without a hold-up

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
            self._ledger.close()

    async def _step(self, trigger: Value, echo: Value, asked: float) -> None:
        if not (isinstance(trigger, int) and isinstance(echo, int)):
            problem = first_problem({self._trigger: trigger, ECHO: echo})
            self._panel.set_unreadable(problem or f"{self._trigger} and {ECHO} must be whole numbers or bits")
            self._look_due, self._was_away = math.inf, True
            return
        self._panel.set_unreadable("")
        reply_took = time.monotonic() - asked  # a trigger may have risen unseen since the question
        self._is_flag = self._settings.is_flag(isinstance(trigger, bool))
        if trigger != self._answered:
            self._answered = None
        if self._is_flag and not trigger:
            await self._ledger.flag_fell()
            if echo:
                await self._plc.write({"result": _NO_RESULT})
                await self._plc.write({"done": False})
        elif not self._is_flag and trigger == echo:
            self._ledger.counter_rests(trigger)
        elif self._answered is None and not (self._is_flag and echo):
            await self._serve(trigger, echo)
        self._look_due = time.monotonic() - reply_took + self._settings.period
        self._was_away = self._was_held_up(asked)

    async def _serve(self, trigger: int, echo: int) -> None:
        # The PLC has been waiting also while this process stood still, so that time counts.
        seen = min(time.monotonic(), self._look_due)
        due = seen + self._settings.deadline
        buffer = await self._read_steady(trigger, seen)
        part, answer = None, self._ledger.stored_answer(buffer, is_flag=self._is_flag)
        if answer is None:
            part = self._ledger.new_part(buffer, echo, due, is_flag=self._is_flag)
            answer = await self._ledger.judge(part)
        if buffer.is_awaited and await self._answer(buffer, part, answer):
            self._answered = trigger

    async def _answer(self, buffer: Buffer, part: Part | None, answer: PartResult) -> bool:
        """False if the PLC no longer waits for it. `part` is None for one that was judged earlier."""
        is_fresh = not self._is_flag and time.monotonic() - buffer.guarded_at < _FRESH_SECONDS
        confirmed = buffer.guarded_at if is_fresh else await self._confirm(buffer, buffer.read_at)
        answer = self._in_time(part, answer)
        if confirmed is not None:
            await self._write_result(answer, buffer)
            if self._was_held_up(confirmed):
                confirmed = await self._confirm(buffer, confirmed)
            written, answer = answer, self._in_time(part, answer)
            if confirmed is not None and answer != written:
                await self._write_result(answer, buffer)
        if confirmed is not None:
            await self._plc.write({"done": True if self._is_flag else buffer.trigger})
        elif part:
            detail = f"{self._trigger} {int(buffer.trigger)}: the PLC went on without an answer"
            self._context.refused("late", detail)
        return confirmed is not None

    def _in_time(self, part: Part | None, answer: PartResult) -> PartResult:
        if part and answer.result != "invalid" and time.monotonic() > part.due:
            return self._ledger.take_back(part)
        return answer

    async def _confirm(self, buffer: Buffer, since: float) -> float | None:
        """A moment at which the PLC still waited for this part, as it did at `since`. None if it went on."""
        asked = time.monotonic()
        if (await self._plc.read([self._trigger]))[self._trigger] != buffer.trigger:
            return None
        if not self._is_flag or buffer.problem or not self._was_held_up(since):
            return asked
        again = await self._read(buffer.trigger)
        return again.read_at if again.is_awaited and again.identity == buffer.identity else None

    async def _read_steady(self, trigger: int, seen: float) -> Buffer:
        """Reads an old trigger's buffer twice, as a PLC that has given up may be filling it for the next."""
        is_first = self._quickest_read is None
        first = await self._read(trigger)
        if first.is_torn or not (is_first or self._was_away or self._was_held_up(seen)):
            return first
        await asyncio.sleep(min(self._settings.period, self._settings.deadline / 10))
        second = await self._read(trigger)
        if second.is_torn or second.identity == first.identity:
            return second
        problem = "the read was torn: the buffer is changing; the PLC must hold it until `done` answers"
        return second._replace(problem=problem, is_torn=True)

    async def _read(self, trigger: int) -> Buffer:
        buffer = await read_buffer(self._plc, trigger)
        if not buffer.is_torn:
            took = buffer.guarded_at - buffer.read_at
            self._quickest_read = min(took, self._quickest_read or took)
        return buffer

    def _was_held_up(self, since: float) -> bool:
        return time.monotonic() - since > _BLIND_SECONDS + 2 * (self._quickest_read or 0.0)

    async def _write_result(self, answer: PartResult, buffer: Buffer) -> None:
        values: dict[str, Scalar] = {
            "result": CODES[answer.result],
            "score": _NO_SCORE if answer.score is None else min(answer.score, _HIGHEST_SCORE),
        }
        if isinstance(part := buffer.values.get("part"), Scalar):
            values["part"] = part
        await self._plc.write(values | self._panel.changed_lamps())
