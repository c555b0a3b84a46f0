"""Reads a PLC without answering it: at a set rate where there is no trigger, and for `epagent tap`."""

import asyncio
import statistics
import time
from collections import deque

import msgspec

from epagent.ingest.message import Message
from epagent.plugin.station.buffer import read_buffer
from epagent.plugin.station.contract import StationContext, Value
from epagent.plugin.station.panel import Panel
from epagent.plugin.station.plc import Pace, Plc, first_problem

_MOST_UNSTORED = 20_000  # more than the fastest rate gives in the longest `commit_within`
_REPORT_SECONDS = 2.0
_GAP_POLLS = 4  # a longer pause leaves more readings missing than a cycle may fill in
_SHORTEST_GAP = 0.05  # any busy computer pauses for less than this


class Polling:
    """Delivers the PLC's values at a set rate, and reports the polls that were missed."""

    def __init__(self, plc: Plc, context: StationContext, panel: Panel | None) -> None:
        self._plc, self._context, self._panel = plc, context, panel
        self._intervals: deque[float] = deque([plc.settings.period], maxlen=15)
        self._clock_offset = time.time() - time.monotonic()  # so that setting the clock cuts no cycle
        self._unstored: deque[asyncio.Future[None]] = deque()
        self._lost = ""  # why readings are missing before the next one
        self._is_first = True

    async def run(self) -> None:
        settings = self._plc.settings
        pace, names, inputs = Pace(settings.period), list(settings.read), settings.inputs
        previous, counted_since, polls = None, time.monotonic(), 0
        while True:
            values = await self._plc.read(names)
            now = time.monotonic()
            if previous is None:
                counted_since = now
            else:
                polls += 1
                self._note_interval(now - previous)
            previous = now
            if now - counted_since >= _REPORT_SECONDS:
                self._context.reached(polls / (now - counted_since))
                counted_since, polls = now, 0
            if self._panel:
                self._panel.take_inputs(values)
            await self._deliver({name: value for name, value in values.items() if name not in inputs}, now)
            await pace.wait()

    def _note_interval(self, seconds: float) -> None:
        is_known = len(self._intervals) > 3
        if is_known and seconds > max(_SHORTEST_GAP, _GAP_POLLS * statistics.median(self._intervals)):
            self._lost = self._lost or f"no poll was answered for {seconds:.2g} s"
        self._intervals.append(seconds)

    async def _deliver(self, readings: dict[str, Value], now: float) -> None:
        problem = first_problem(readings)
        if self._panel:
            self._panel.set_unreadable(problem)
        elif problem and problem != self._lost:
            self._context.cannot_read(problem)
        if problem:
            self._lost = problem
            return
        data = msgspec.json.encode({"time": round(now + self._clock_offset, 6)} | readings)
        message = Message(
            data,
            self._context.name,
            opening="quiet" if self._is_first else None,
            lost=self._lost,
            arrived=now,
        )
        self._lost, self._is_first = "", False
        self._unstored.append(self._context.deliver_unhurried([message]))
        while self._unstored and (self._unstored[0].done() or len(self._unstored) > _MOST_UNSTORED):
            await self._unstored.popleft()


async def watch_parts(plc: Plc, context: StationContext) -> None:
    """Shows each triggered part to `epagent tap`, including one that is already waiting."""
    settings, pace = plc.settings, Pace(plc.settings.period)
    assert settings.trigger is not None
    seen: Value = 0
    while True:
        trigger = (await plc.read([settings.trigger]))[settings.trigger]
        is_new, seen = trigger != seen, trigger
        is_lowered_flag = not trigger and settings.is_flag(isinstance(trigger, bool))
        if is_new and isinstance(trigger, int) and not is_lowered_flag:
            buffer = await read_buffer(plc, trigger)
            if buffer.problem:
                context.show(f"{settings.trigger} {trigger} would be invalid: {buffer.problem}")
            else:
                await context.deliver([Message(msgspec.json.encode(buffer.values), context.name)])
        await pace.wait()
