"""`epagent replay`: runs recorded files through the monitors, and keeps what its report shows."""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from epagent.cli.common import add_config, add_json, config_of, printable, write_file
from epagent.cli.failure import Failure
from epagent.cli.recordings import Recordings, add_recordings
from epagent.cli.transfer import read_baseline
from epagent.cli.unused_input import UnusedInput
from epagent.ingest.cycles.curves import Curves
from epagent.logs import configure_logging
from epagent.monitor.baseline import calibrate
from epagent.monitor.monitor import Monitor
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.services import Services, at_once
from epagent.monitor.status import describe
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.keyvalue import State
from epagent.store.records import Design, VerdictId
from epagent.web import charts
from epagent.web.charts.lines import amounts
from epagent.web.templating import Chapter, report
from epagent.wording import counted, with_fault

_MOST_STRETCHES = 1000  # on the chart of scores
_DRAWN = 20  # bad cycles in the report, and as many with a notice
_LISTED = 20  # bad cycles in the terminal

Cycle = tuple[CycleVerdict, Curves | None]


@dataclass
class _MonitorExcerpts:
    """What the report shows of one monitor. Its chart of scores covers the whole replay, however long."""

    results: Counter[str] = field(default_factory=Counter)
    notices: int = 0
    stretch: int = 1  # cycles; of each stretch, the highest score of each kind is charted
    highest: dict[tuple[int, str], CycleVerdict] = field(default_factory=dict)
    notable: list[Cycle] = field(default_factory=list)
    noticed: list[Cycle] = field(default_factory=list)
    good: list[Cycle] = field(default_factory=list)

    def add(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        self.results[verdict.result] += 1
        if self.results.total() > self.stretch * _MOST_STRETCHES:
            self.stretch *= 2
            charted, self.highest = self.highest.values(), {}
            for earlier in charted:
                self._chart(earlier)
        self._chart(verdict)
        if verdict.notice:
            self.notices += 1
            if len(self.noticed) < _DRAWN:
                self.noticed.append((verdict, curves))
        elif verdict.result in ("ok", "learning"):
            self.good = [(verdict, curves)]
        elif len(self.notable) < _DRAWN:
            self.notable.append((verdict, curves))

    def _chart(self, verdict: CycleVerdict) -> None:
        key = (_number(verdict) - 1) // self.stretch, "notice" if verdict.notice else verdict.result
        if (verdict.score or 0) > (self.highest.setdefault(key, verdict).score or 0):
            self.highest[key] = verdict

    def chapter(self, name: str, monitor: Monitor) -> Chapter:
        drawn = [*self.noticed, *self.notable, *self.good]
        charted = {verdict.id: verdict for verdict in (*self.highest.values(), *(each for each, _ in drawn))}
        verdicts = sorted(charted.values(), key=_number)
        return Chapter(name, verdicts, self.results, list(_charts(monitor, drawn)), self._note())

    def _note(self) -> str:
        bad = self.results["alarm"] + self.results["invalid"]
        below = [
            (f"the first {_DRAWN} of " if count > _DRAWN else "") + counted(count, noun) + rest
            for count, noun, rest in ((self.notices, "cycle", " with a notice"), (bad, "bad cycle", ""))
            if count
        ]
        note = f"Drawn below: {', '.join(below + ['the last good cycle'] * len(self.good))}."
        if self.stretch > 1:
            note += f" The chart also shows each result's highest score in every {self.stretch} cycles."
        return note


class Excerpts:
    """Takes a replay's verdicts one by one, and then writes the report."""

    def __init__(self) -> None:
        self._kept: defaultdict[str, _MonitorExcerpts] = defaultdict(_MonitorExcerpts)

    def add(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        self._kept[verdict.monitor].add(verdict, curves)

    def page(self, pipeline: Pipeline, summary: list[str]) -> str:
        chapters = [kept.chapter(name, pipeline.monitors[name]) for name, kept in self._kept.items()]
        return report(pipeline.config.agent.name, summary, chapters)


def _number(verdict: CycleVerdict) -> int:
    return VerdictId.parse(verdict.id).number


def _charts(monitor: Monitor, cycles: list[Cycle]) -> Iterator[tuple[CycleVerdict, charts.CurveChart]]:
    shown = monitor.recipes.keys() & {verdict.recipe for verdict, _ in cycles}
    bands = {name: charts.Band.of(monitor.settings, monitor.recipes[name].good_cycles()) for name in shown}
    for verdict, curves in cycles:
        band = bands.get(verdict.recipe)
        yield (
            verdict,
            charts.cycle(monitor.settings, verdict, curves, band) if curves else charts.CurveChart(),
        )


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser)
    add_json(parser, "each verdict on a line")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write the charts, as one HTML file")
    parser.add_argument(
        "--baseline", type=Path, metavar="FILE", help="judge by this file from `learn -o` or `export`"
    )


class ReplayOutput:
    """Takes a replay's verdicts and alarms, and counts them for the summary."""

    def __init__(self, *, as_json: bool, excerpts: Excerpts | None) -> None:
        self._as_json, self._excerpts = as_json, excerpts
        self._unprinted: list[CycleVerdict] = []
        self.results: dict[str, Counter[str]] = {}
        self.raised: Counter[str] = Counter()
        self.notable: list[CycleVerdict] = []
        self.noticed: dict[str, list[CycleVerdict]] = {}
        self.measured: dict[str, dict[tuple[str, str], tuple[float, float]]] = {}  # by recipe and limit

    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        if verdict.monitor not in self.results:
            self.results[verdict.monitor] = Counter()
        self.results[verdict.monitor][verdict.result] += 1
        if verdict.notice:
            self.noticed.setdefault(verdict.monitor, []).append(verdict)
        for limit, value in verdict.measured.items() if verdict.measured else ():
            if value is not None:
                ranges = self.measured.setdefault(verdict.monitor, {})
                lowest, highest = ranges.get((verdict.recipe, limit), (value, value))
                ranges[verdict.recipe, limit] = min(lowest, value), max(highest, value)
        if self._excerpts:
            self._excerpts.add(verdict, curves)
        if self._as_json:
            self._unprinted.append(verdict)
        elif verdict.result in ("alarm", "invalid") and len(self.notable) < _LISTED:
            self.notable.append(verdict)

    def alarm(self, change: AlarmChange) -> None:
        if change.event == "raised":
            self.raised[change.monitor] += 1

    def flush(self) -> None:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(self._unprinted))
        self._unprinted.clear()


def run(options: argparse.Namespace) -> None:
    configure_logging("error", readable=True)
    recordings = Recordings(config_of(options), options)
    excerpts = Excerpts() if options.report else None
    output, complaints = ReplayOutput(as_json=options.json, excerpts=excerpts), UnusedInput()
    pipeline = Pipeline(recordings.config, Services(State(), output, complaints, at_once))
    if options.baseline:
        _install(pipeline, options.baseline)
    for source, messages in recordings.messages():
        pipeline.receive(source, messages)
        output.flush()
    pipeline.finish()
    complaints.release()
    output.flush()
    summary = [*_summary(pipeline, output), complaints.summary(), _skipped(pipeline)]
    lines = summary if options.json else [*_notable(output), *summary]
    print(
        "\n".join(printable(line) for line in lines if line), file=sys.stderr if options.json else sys.stdout
    )
    if excerpts:
        write_file(options.report, excerpts.page(pipeline, summary).encode())
    if not output.results and complaints.counts:
        raise Failure(complaints.blaming("no cycle could be read"))


def _install(pipeline: Pipeline, path: Path) -> None:
    exported = read_baseline(path)
    plain = [m for m in pipeline.monitors.values() if not m.settings.recipe]
    fitting = [monitor for monitor in plain if Design.of(monitor.settings) == exported.design]
    if not fitting:
        why = f"was learned with {exported.design.difference(Design.of(plain[0].settings))}" if plain else ""
        raise Failure(f"{path} {why or 'fits only a monitor without `recipe` and `machine`'}")
    try:
        for monitor in fitting:
            if recipe := monitor.recipes.edit(""):
                recipe.install(calibrate(monitor.settings, exported.recordings(), "imported"))
    except ValueError as error:
        raise Failure(f"{path}: {error}") from None


def _notable(output: ReplayOutput) -> list[str]:
    lines = [
        f"{v.monitor} cycle {v.cycle}: {v.result}: {with_fault(v.reason, v.fault)}" for v in output.notable
    ]
    more = sum(results["alarm"] + results["invalid"] for results in output.results.values()) - len(lines)
    if more:
        lines.append(f"... and {more} more; --json prints them all")
    return lines


def _skipped(pipeline: Pipeline) -> str:
    count = sum(account.refused.get("skipped", 0) for account in pipeline.input_health.accounts().values())
    lines = counted(count, "line")
    return f"Skipped {lines} of properties, totals or comments; `epagent tap` shows them." if count else ""


def _summary(pipeline: Pipeline, output: ReplayOutput) -> list[str]:
    lines = []
    for name, results in output.results.items():
        kinds = ", ".join(f"{results[result]} {result}" for result in ("learning", "ok", "alarm", "invalid"))
        lines.append(
            f"{name}: {counted(results.total(), 'cycle')}: {kinds}; "
            f"{counted(output.raised[name], 'alarm')} raised"
        )
        state = describe(pipeline.monitors[name], "")
        for (recipe, limit), (lowest, highest) in output.measured.get(name, {}).items():
            whose = f", recipe {recipe}" if recipe else ""
            lines.append(f'  Limit "{limit}"{whose}: measured {amounts(lowest, highest, digits=6)}')
        if state.lessons:
            lines.append(f"  {counted(state.lessons, 'lesson')} in force")
        for verdict in output.noticed.get(name, ()):
            recipe = f", recipe {verdict.recipe}" if verdict.recipe else ""
            lines.append(f"  Notice at cycle {verdict.cycle}{recipe}: {verdict.notice}")
        lines += (f"  Warning: {warning}" for warning in state.warnings)
        if state.learning:
            lines.append(
                f"  Still learning: {state.learning.cycles} of {state.learning.needed} cycles. "
                "The key `learn` sets how many are needed."
            )
    return lines or ["No cycles were found."]
