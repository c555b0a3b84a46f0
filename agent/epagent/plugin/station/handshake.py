"""Gives every trigger one answer: read, judge, commit, write the result, and write the echo last."""

import asyncio
import time
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from epagent.plugin.outputs import Result
from epagent.plugin.station.buffer import Buffer, read_buffer
from epagent.plugin.station.contract import LAST_PART, Answer, Kept, Part, Scalar, StationContext, Value
from epagent.plugin.station.counts import skipped_counts
from epagent.plugin.station.panel import Panel
from epagent.plugin.station.plc import ECHO, Pace, Plc, first_problem

CODES: dict[Result, int] = {"ok": 1, "alarm": 2, "invalid": 3, "learning": 4}
_NO_RESULT, _NO_SCORE = 0, -1.0
_ASK_AGAIN_SECONDS = 0.01
_FLAG_TRUSTED_SECONDS = 0.05  # after longer, the flag may have fallen and risen for another part
_INVALID = Answer("invalid")


class Handshake:
    def __init__(self, plc: Plc, context: StationContext, panel: Panel) -> None:
        self._plc, self._context, self._panel, self._settings = plc, context, panel, plc.settings
        assert plc.settings.trigger is not None
        self._trigger = plc.settings.trigger
        stored = context.positions.get(LAST_PART)
        self._last = None if stored is None else msgspec.convert(stored, Kept)
        self._is_flag = False
        self._answered: int | None = None  # the trigger that this link has answered, while it stands
        self._saw_it_rise = False  # otherwise it was there first, and nobody knows for how long
        self._unstored: set[asyncio.Task[Answer | None]] = set()

    async def run(self) -> None:
        pace, names = Pace(self._settings.period), [self._trigger, ECHO, *self._settings.inputs]
        try:
            while True:
                values = await self._plc.read(names)
                self._panel.take_inputs(values)
                await self._step(values[self._trigger], values[ECHO])
                await pace.wait()
        finally:
            if self._last and self._last.closed and not self._is_flag:
                self._context.deliver_unhurried([], {LAST_PART: self._last})

    async def _step(self, trigger: Value, echo: Value) -> None:
        if not (isinstance(trigger, int) and isinstance(echo, int)):
            problem = first_problem({self._trigger: trigger, ECHO: echo})
            self._panel.set_unreadable(problem or f"{self._trigger} and {ECHO} must be whole numbers or bits")
            self._saw_it_rise = False
            return
        self._panel.set_unreadable("")
        self._is_flag = self._settings.is_flag(isinstance(trigger, bool))
        if trigger != self._answered:
            self._answered = None
        if self._is_flag and not trigger:
            await self._close_flag(is_echo_up=bool(echo))
        elif not self._is_flag and trigger == echo:
            if self._last and not self._last.closed:
                self._last = replace(self._last, closed=True)
        elif self._answered is None and not (self._is_flag and echo):
            await self._serve(trigger, echo)
        self._saw_it_rise = True

    async def _close_flag(self, *, is_echo_up: bool) -> None:
        """The end is stored first. After a crash, a buffer that was not refilled would pass for this part."""
        if self._last and not self._last.closed:
            self._last = replace(self._last, closed=True)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.deadline if self._context.alive else 0):
                    await self._context.deliver([], {LAST_PART: self._last})
        if is_echo_up:
            await self._plc.write({"result": _NO_RESULT})
            await self._plc.write({"done": False})

    async def _serve(self, trigger: int, echo: int) -> None:
        due = time.monotonic() + self._settings.deadline
        buffer = await read_buffer(self._plc, trigger)
        if not self._saw_it_rise and not buffer.is_torn:
            buffer = await self._read_again(buffer, trigger)
        read_at = time.monotonic()
        part, answer = None, self._stored_answer(trigger, buffer)
        if answer is None:
            part = self._part(trigger, echo, buffer, due)
            answer = await self._judge(part)
        if not (buffer.is_awaited and await self._is_still_awaited(trigger, buffer, read_at)):
            if part and buffer.is_awaited:
                self._context.refused("late", f"{self._trigger} {trigger}: the PLC went on without an answer")
            return
        if part and answer.result != "invalid" and time.monotonic() > due:
            answer = self._take_back(part)
        await self._write(answer, buffer, True if self._is_flag else trigger)
        self._answered = trigger

    async def _read_again(self, first: Buffer, trigger: int) -> Buffer:
        """A PLC that has given up on an old trigger may be filling the buffer for the next."""
        await asyncio.sleep(min(self._settings.period, self._settings.deadline / 10))
        second = await read_buffer(self._plc, trigger)
        if second.is_torn or second.identity == first.identity:
            return second
        problem = "the read was torn: the buffer is changing; the PLC must hold it until `done` answers"
        return second._replace(problem=problem, is_torn=True)

    def _stored_answer(self, trigger: int, buffer: Buffer) -> Answer | None:
        last = self._last
        if last is None or last.trigger != trigger or (self._is_flag and last.closed):
            return None
        if last.identity == buffer.identity and not buffer.problem:
            return last.answer
        is_same_part = last.identity == buffer.identity or not (self._is_flag or last.closed)
        return last.answer if is_same_part and last.answer.result == "invalid" else None

    def _part(self, trigger: int, echo: int, buffer: Buffer, due: float) -> Part:
        last, problem = self._last, buffer.problem
        if last and not problem:
            if last.trigger == trigger and not (self._is_flag or last.closed):
                problem = "the buffer changed while the part waited for its answer"
            elif buffer.curves and buffer.curves == last.curves:
                problem = "the buffer was not refilled: it holds the same curves as for the part before"
        curves = last.curves if last and buffer.problem else buffer.curves
        return Part(
            buffer.values,
            Kept(int(trigger), buffer.identity, curves),
            due,
            problem,
            label="" if buffer.is_awaited else f"{self._trigger} {trigger}",
            skipped=skipped_counts((last.trigger, echo), trigger) if last and not self._is_flag else 0,
        )

    async def _judge(self, part: Part) -> Answer:
        """Waits half of the deadline for a baseline that is being fitted, and then does without it."""
        self._last = part.kept
        if not self._context.alive:
            return self._give_up(replace(part, problem="the agent could not store a verdict in time"))
        patience_ends = part.due - self._settings.deadline / 2
        while True:
            judging = self._hand_over(part, patient=time.monotonic() < patience_ends)
            await asyncio.wait([judging], timeout=max(0.0, part.due - time.monotonic()))
            if not judging.done():
                self._settle_later(judging, part)
                return _INVALID
            if answer := judging.result():
                self._last = replace(part.kept, answer=answer)
                return answer
            await asyncio.sleep(_ASK_AGAIN_SECONDS)

    def _settle_later(self, judging: asyncio.Task[Answer | None], part: Part) -> None:
        """The history must end up saying what the PLC was told."""

        def settle(_: object) -> None:
            if not judging.cancelled() and not judging.exception():
                answer = judging.result()
                if answer is None or answer.result != "invalid":
                    self._take_back(replace(part, skipped=0) if answer else part, is_first=answer is None)

        judging.add_done_callback(settle)

    def _take_back(self, part: Part, *, is_first: bool = False) -> Answer:
        deadline = self._settings.deadline
        problem = f"its verdict missed the deadline of {deadline:g} s, so the PLC was told `invalid`"
        return self._give_up(replace(part, problem=problem, skipped=part.skipped if is_first else 0))

    def _give_up(self, part: Part) -> Answer:
        """Does not wait for the disk. The curves are left behind, as many such parts may queue up."""
        if self._last and self._last.identity == part.kept.identity:
            self._last = replace(self._last, answer=_INVALID)
        labels = {name: value for name, value in part.values.items() if not isinstance(value, list)}
        self._hand_over(replace(part, values=labels, kept=self._last or part.kept), patient=False)
        return _INVALID

    def _hand_over(self, part: Part, *, patient: bool) -> asyncio.Task[Answer | None]:
        task = asyncio.create_task(self._context.judge(part, patient=patient))
        self._unstored.add(task)
        task.add_done_callback(self._unstored.discard)
        return task

    async def _is_still_awaited(self, trigger: int, buffer: Buffer, read_at: float) -> bool:
        if self._is_flag and not buffer.problem and time.monotonic() - read_at > _FLAG_TRUSTED_SECONDS:
            now = await read_buffer(self._plc, trigger)
            return now.is_awaited and now.identity == buffer.identity
        return (await self._plc.read([self._trigger]))[self._trigger] == trigger

    async def _write(self, answer: Answer, buffer: Buffer, echo: Scalar) -> None:
        values: dict[str, Scalar] = {
            "result": CODES[answer.result],
            "score": _NO_SCORE if answer.score is None else min(answer.score, 1e30),  # it must fit an f32
        }
        if isinstance(part := buffer.values.get("part"), Scalar):
            values["part"] = part
        await self._plc.write(values | self._panel.changed_lamps())
        await self._plc.write({"done": echo})
