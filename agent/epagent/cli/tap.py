import argparse
import asyncio
import math
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from epagent.cli.common import add_config, config_of, printable
from epagent.cli.failure import Failure
from epagent.cli.recordings import Recordings, add_recordings, choose_source
from epagent.config.settings import Config
from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.mapping import INDEX, TIME, Run
from epagent.ingest.reader import CycleReader, Found
from epagent.logs import configure_logging
from epagent.monitor.pipeline import machine_monitor
from epagent.plugin import Message, PluginError
from epagent.plugin.loose import LooseContext
from epagent.remedies import with_remedy

_SHOWN_BYTES = 200
_SHOWN_ROWS = 3
_TICK_SECONDS = 0.05


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser, required=False)
    parser.add_argument("--cycles", type=int, metavar="N", help="stop after N cycles")
    parser.add_argument("--seconds", type=float, metavar="S", help="stop listening after S seconds")
    parser.add_argument(
        "--all", action="store_true", help=f"show every reading, not the first {_SHOWN_ROWS} of a run"
    )


class Enough(Exception):
    pass


class Tap:
    def __init__(self, config: Config, options: argparse.Namespace) -> None:
        self._config, self._cycles_left, self._all = config, options.cycles, options.all
        self._reader = CycleReader(
            {n: source.keys for n, source in config.sources.items()}, config.monitors, self._refused
        )

    def receive(self, source: str, messages: Sequence[Message]) -> None:
        for message in messages:
            if message.data:
                more = f" ... ({len(message.data)} bytes)" if len(message.data) > _SHOWN_BYTES else ""
                _say("received", f"{message.origin}: {message.data[:_SHOWN_BYTES]!r}{more}")
            for monitor, item in self._reader.intakes[source].read([message]):
                if isinstance(item, Run):
                    self._show_run(monitor, item)
                self._show_cycles(self._reader.route(monitor, item))

    def wait(self, seconds: float) -> None:
        self._show_cycles(self._reader.each(lambda assembler: assembler.wait(seconds)))

    def finish(self) -> None:
        self._show_cycles(self._reader.each(Assembler.finish))

    def _refused(self, _where: str, reason: str, detail: str, count: int = 1) -> None:
        _say("REFUSED", f"{reason} x {count}: {detail}" if count > 1 else f"{reason}: {detail}")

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
                filled = (
                    "" if cycle.curves.filled is None else f", {cycle.curves.filled.sum()} values filled in"
                )
                _say(
                    "CYCLE", "{}: {} samples x {} sensors{}".format(name, *cycle.curves.values.shape, filled)
                )
            else:
                _say("INVALID", f"{name}: {cycle.problem}")
            if self._cycles_left is not None:
                self._cycles_left -= 1
                if self._cycles_left <= 0:
                    raise Enough


def _say(step: str, text: str) -> None:
    print(f"{step:9}{printable(text)}", flush=True)


def run(options: argparse.Namespace) -> None:
    configure_logging("info", readable=True)
    config = config_of(options)
    with suppress(Enough):
        if not options.data:
            asyncio.run(
                _listen(config, choose_source(config, options.source), Tap(config, options), options.seconds)
            )
            return
        recordings = Recordings(config, options)
        tap = Tap(recordings.config, options)
        for source, messages in recordings.messages():
            tap.receive(source, messages)
        tap.finish()


async def _listen(config: Config, name: str, tap: Tap, seconds: float | None) -> None:
    arrivals: list[Message] = []
    context, source = LooseContext(name, config.agent.name, arrivals.extend), config.sources[name]
    context.is_text, context.whole_cycles = source.keys.format != "binary", config.takes_whole_cycles(name)
    plugin, running = source.plugin(source.settings, context), None
    try:
        await plugin.start()
        print(f"epagent: listening to {name}; Ctrl-C stops", file=sys.stderr, flush=True)
        running, end = asyncio.create_task(plugin.run()), time.monotonic() + (seconds or math.inf)
        while time.monotonic() < end:
            await asyncio.wait([running], timeout=_TICK_SECONDS)
            tap.receive(name, arrivals)
            arrivals.clear()
            tap.wait(_TICK_SECONDS)
            if running.done():
                return running.result()
    except PluginError as error:
        raise Failure(with_remedy(f"{name}: {error}")) from None
    finally:
        if running:
            running.cancel()
        await plugin.stop()
