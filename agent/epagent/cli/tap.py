"""`epagent tap`: shows each step from the received bytes to the cycles, and judges nothing."""

import argparse
import asyncio
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

from epagent.cli.common import add_config, config_of, printable
from epagent.cli.listening import TICK_SECONDS, listen
from epagent.cli.recordings import Recordings, add_recordings, choose_source
from epagent.cli.unused_input import UnusedInput
from epagent.config.settings import Config, MonitorSettings
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.rows import INDEX, TIME, Run
from epagent.ingest.formats.waiting import WaitingBytes
from epagent.ingest.limits import Limit, LimitFinding
from epagent.ingest.reader import CycleReader, Found
from epagent.ingest.typed_rows import MARK
from epagent.logs import configure_logging
from epagent.monitor.pipeline import machine_monitor
from epagent.plugin import Message, StationSettings
from epagent.wording import counted

_SHOWN_BYTES = 200
_SHOWN_ROWS = 3


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser, required=False)
    parser.add_argument("--cycles", type=int, metavar="N", help="stop after N cycles")
    parser.add_argument("--seconds", type=float, metavar="S", help="stop listening after S seconds")
    parser.add_argument(
        "--all",
        action="store_true",
        help="show every reading and refusal, including repeats",
    )


class _CyclesShown(Exception):
    """Stops the command once it has shown as many cycles as --cycles asks for."""


class Tap:
    """Prints what is received, parsed, refused and cut into cycles."""

    def __init__(self, config: Config, options: argparse.Namespace) -> None:
        self._config, self._cycles_left, self._all = config, options.cycles, options.all
        self._complaints = UnusedInput(_say_refusal)
        self._rate = ""
        self._waiting: dict[str, WaitingBytes | None] = {}
        self._reader = CycleReader(
            {n: source.keys for n, source in config.sources.items()},
            config.monitors,
            self._refused,
            skipped=partial(self._refused, "", "skipped"),
            waiting=self._waiting.__setitem__,
        )

    def receive(self, source: str, messages: Sequence[Message]) -> None:
        for message in messages:
            if message.data:
                more = f" ... ({len(message.data)} bytes)" if len(message.data) > _SHOWN_BYTES else ""
                _say(
                    "received", f"{message.origin}: {message.data.removeprefix(MARK)[:_SHOWN_BYTES]!r}{more}"
                )
            for monitor, item in self._reader.intakes[source].read([message]):
                if isinstance(item, Run):
                    self._show_run(monitor, item)
                self._show_cycles(self._reader.route(monitor, item))

    def tick(self, source: str, messages: Sequence[Message]) -> None:
        self.receive(source, messages)
        self._show_cycles(self._reader.each(lambda assembler: assembler.wait(TICK_SECONDS)))
        self._complaints.release()

    def finish(self) -> None:
        self._show_cycles(self._reader.each(Assembler.finish))

    def note_rate(self, source: str, rate: float) -> None:
        """Keeps the rate of polling for the end, as it would be lost among the readings."""
        settings = self._config.sources[source].settings
        assert isinstance(settings, StationSettings)
        self._rate = f"{rate:.3g} polls a second, of {settings.rate:g} asked for"

    def show_totals(self) -> None:
        self._complaints.release()
        for reason, line in self._complaints.repeats():
            _say_refusal(reason, f"... and {line}")
        if summary := self._complaints.summary():
            _say("total", summary)
        for waiting in filter(None, self._waiting.values()):
            if waiting.problem:
                _say("WAITING", f"{counted(waiting.size, 'byte')} of {waiting.problem}")
        if self._rate:
            _say("plc", self._rate)

    def _refused(self, where: str, reason: str, detail: str, count: int = 1) -> None:
        if self._all:
            _say_refusal(f"{reason} x {count}" if count > 1 else reason, detail)
        else:
            self._complaints.add(where, reason, detail, count)

    def _show_run(self, monitor: str, run: Run) -> None:
        layout = self._config.monitors[monitor]
        labels = [f"{key}={text}" for key in ("machine", "cycle", "recipe") if (text := getattr(run, key))]
        shown = run.rows if self._all else run.rows[:_SHOWN_ROWS]
        for row in shown.tolist():
            places = (("index", row[INDEX]), ("time", row[TIME] if layout.cycle.time else math.nan))
            cells = (*places, *zip(layout.channels, row, strict=False))
            values = [
                f"{name}={f'{v:.14g}' if math.isfinite(v) else 'BAD'}"
                for name, v in cells
                if not math.isnan(v)
            ]
            _say("parsed", f"{monitor}: {' '.join([*labels, *values])}")
        if len(shown) < len(run.rows):
            _say("parsed", f"{monitor}: ... and {len(run.rows) - len(shown)} more")

    def _show_cycles(self, cycles: Iterable[Found]) -> None:
        for monitor, machine, cycle in cycles:
            name = f"{machine_monitor(monitor, machine)}: cycle {cycle.id}"
            if cycle.curves:
                missing = 0 if cycle.curves.filled is None else int(cycle.curves.filled.sum())
                filled = f", {counted(missing, 'value')} filled in" if missing else ""
                samples, sensors = cycle.curves.values.shape
                _say("CYCLE", f"{name}: {samples} samples x {sensors} sensors{filled}")
            else:
                _say("INVALID", f"{name}: {cycle.problem}")
            for finding in cycle.findings_for(cycle.recipe):
                _show_finding(self._config.monitors[monitor], finding)
            if self._cycles_left is not None:
                self._cycles_left -= 1
                if self._cycles_left <= 0:
                    raise _CyclesShown


def _show_finding(monitor: MonitorSettings, finding: LimitFinding) -> None:
    if finding.outcome == "kept":
        limit = next(
            each for each in monitor.limits if (each.name, each.recipes) == (finding.name, finding.recipes)
        )
        _say("holds", f'limit "{finding.name}": measured {finding.value:.6g}, {_allowed_range(limit)}')
    else:
        _say("BROKEN" if finding.outcome == "broken" else "UNKNOWN", finding.reason)


def _allowed_range(limit: Limit) -> str:
    if limit.low is None:
        return f"at most {limit.high:.12g}"
    if limit.high is None:
        return f"at least {limit.low:.12g}"
    return f"{'outside' if limit.type == 'avoid' else 'within'} {limit.low:.12g} to {limit.high:.12g}"


def _say(step: str, text: str) -> None:
    print(f"{step:9}{printable(text)}", flush=True)


def _say_refusal(reason: str, detail: str) -> None:
    if reason == "skipped":  # good files have such lines too
        _say(reason, detail)
    else:
        _say("REFUSED", f"{reason}: {detail}")


def run(options: argparse.Namespace) -> None:
    configure_logging("info", readable=True)
    config = config_of(options)
    recordings = Recordings(config, options) if options.data else None
    tap = Tap(recordings.config if recordings else config, options)
    try:
        with suppress(_CyclesShown):
            if recordings:
                for source, messages in recordings.messages():
                    tap.receive(source, messages)
                tap.finish()
            else:
                name = choose_source(config, options.source)
                notice = f"listening to {name}; Ctrl-C stops"
                tick, note_rate = partial(tap.tick, name), partial(tap.note_rate, name)
                asyncio.run(
                    listen(config, name, options.seconds, tick, notice, partial(_say, "plc"), note_rate)
                )
    finally:
        tap.show_totals()
