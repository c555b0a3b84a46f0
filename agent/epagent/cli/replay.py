import argparse
import sys
from collections import Counter
from pathlib import Path

import msgspec

from epagent.cli.common import add_config, add_json, config_of, printable
from epagent.cli.complaints import Complaints
from epagent.cli.excerpts import Excerpts
from epagent.cli.failure import Failure
from epagent.cli.recordings import Recordings, add_recordings
from epagent.cli.transfer import read_baseline
from epagent.cli.writing import write_file
from epagent.ingest.cycles.curves import Curves
from epagent.logs import configure_logging
from epagent.monitor.baseline import calibrate
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.services import Services, at_once
from epagent.monitor.standing import describe
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.records import Design
from epagent.store.state import State
from epagent.web.charts.lines import amounts
from epagent.wording import counted, with_fault

_LISTED = 20


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser)
    add_json(parser, "each verdict on a line")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write the charts, as one HTML file")
    parser.add_argument(
        "--baseline", type=Path, metavar="FILE", help="judge by this file from `learn -o` or `export`"
    )


class Tally:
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
    tally, complaints = Tally(as_json=options.json, excerpts=excerpts), Complaints()
    pipeline = Pipeline(recordings.config, Services(State(), tally, complaints, at_once))
    if options.baseline:
        _install(pipeline, options.baseline)
    for source, messages in recordings.messages():
        pipeline.receive(source, messages)
        tally.flush()
    pipeline.finish()
    complaints.release()
    tally.flush()
    summary = [*_summary(pipeline, tally), complaints.summary(), _skipped(pipeline)]
    lines = summary if options.json else [*_notable(tally), *summary]
    print(
        "\n".join(printable(line) for line in lines if line), file=sys.stderr if options.json else sys.stdout
    )
    if excerpts:
        write_file(options.report, excerpts.page(pipeline, summary).encode())
    if not tally.results and complaints.counts:
        raise Failure(complaints.blaming("no cycle could be read"))


def _install(pipeline: Pipeline, path: Path) -> None:
    exported = read_baseline(path)
    plain = [m for m in pipeline.monitors.values() if not m.settings.recipe]
    fitting = [monitor for monitor in plain if Design.of(monitor.settings) == exported.design]
    if not fitting:
        why = f"was learned with {exported.design.difference(Design.of(plain[0].settings))}" if plain else ""
        raise Failure(f"{path} {why or 'can serve only a monitor without `recipe` and `machine`'}")
    try:
        for monitor in fitting:
            if recipe := monitor.recipes.edit(""):
                recipe.install(calibrate(monitor.settings, exported.recordings(), "imported"))
    except ValueError as error:
        raise Failure(f"{path}: {error}") from None


def _notable(tally: Tally) -> list[str]:
    lines = [
        f"{v.monitor} cycle {v.cycle}: {v.result}: {with_fault(v.reason, v.fault)}" for v in tally.notable
    ]
    more = sum(results["alarm"] + results["invalid"] for results in tally.results.values()) - len(lines)
    if more:
        lines.append(f"... and {more} more; --json prints them all")
    return lines


def _skipped(pipeline: Pipeline) -> str:
    count = sum(account.refused.get("skipped", 0) for account in pipeline.accounts.shown().values())
    lines = counted(count, "line")
    return f"Skipped {lines} of properties, totals or comments; `epagent tap` shows them." if count else ""


def _summary(pipeline: Pipeline, tally: Tally) -> list[str]:
    lines = []
    for name, results in tally.results.items():
        kinds = ", ".join(f"{results[result]} {result}" for result in ("learning", "ok", "alarm", "invalid"))
        lines.append(
            f"{name}: {counted(results.total(), 'cycle')}: {kinds}; "
            f"{counted(tally.raised[name], 'alarm')} raised"
        )
        state = describe(pipeline.monitors[name], "")
        for (recipe, limit), (lowest, highest) in tally.measured.get(name, {}).items():
            whose = f", recipe {recipe}" if recipe else ""
            lines.append(f'  Limit "{limit}"{whose}: measured {amounts(lowest, highest, digits=6)}')
        if state.lessons:
            lines.append(f"  {counted(state.lessons, 'lesson')} in force")
        for verdict in tally.noticed.get(name, ()):
            recipe = f", recipe {verdict.recipe}" if verdict.recipe else ""
            lines.append(f"  Notice at cycle {verdict.cycle}{recipe}: {verdict.notice}")
        lines += (f"  Warning: {warning}" for warning in state.warnings)
        if state.learning:
            lines.append(
                f"  Still learning: {state.learning.cycles} of {state.learning.needed} cycles. "
                "`learn` sets how many."
            )
    return lines or ["No cycles were found."]
