"""`epagent replay`: runs recorded files through the monitors, and prints a summary."""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

import msgspec

from epagent.cli.common import add_config, add_json, config_of, printable, write_file
from epagent.cli.failure import Failure
from epagent.cli.recordings import Recordings, add_recordings
from epagent.cli.replay_report import ReplayReport
from epagent.cli.transfer import read_baseline
from epagent.cli.unused_input import UnusedInput
from epagent.ingest.cycles.curves import Curves
from epagent.logs import configure_logging
from epagent.monitor.lessons import calibrate
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.services import Services, at_once
from epagent.monitor.status import describe
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.store.keyvalue import State
from epagent.store.records import Design
from epagent.web.charts.lines import amounts
from epagent.wording import counted, with_fault

_LISTED = 20  # bad cycles in the terminal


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

    def __init__(self, *, as_json: bool, html: ReplayReport | None) -> None:
        self._as_json, self._html = as_json, html
        self._unprinted: list[CycleVerdict] = []
        self.results: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.raised: Counter[str] = Counter()
        self.bad: list[CycleVerdict] = []
        self.with_notice: dict[str, list[CycleVerdict]] = {}
        self.measured: dict[str, dict[tuple[str, str], tuple[float, float]]] = {}  # by recipe and limit

    def verdict(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        self.results[verdict.monitor][verdict.result] += 1
        if verdict.notice:
            self.with_notice.setdefault(verdict.monitor, []).append(verdict)
        for limit, value in verdict.measured.items() if verdict.measured else ():
            if value is not None:
                ranges = self.measured.setdefault(verdict.monitor, {})
                lowest, highest = ranges.get((verdict.recipe, limit), (value, value))
                ranges[verdict.recipe, limit] = min(lowest, value), max(highest, value)
        if self._html:
            self._html.add(verdict, curves)
        if self._as_json:
            self._unprinted.append(verdict)
        elif verdict.result in ("alarm", "invalid") and len(self.bad) < _LISTED:
            self.bad.append(verdict)

    def alarm(self, change: AlarmChange) -> None:
        if change.event == "raised":
            self.raised[change.monitor] += 1

    def flush(self) -> None:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(self._unprinted))
        self._unprinted.clear()


def run(options: argparse.Namespace) -> None:
    configure_logging("error", readable=True)
    recordings = Recordings(config_of(options), options)
    html = ReplayReport() if options.report else None
    output, unused = ReplayOutput(as_json=options.json, html=html), UnusedInput()
    pipeline = Pipeline(recordings.config, Services(State(), output, unused, at_once))
    if options.baseline:
        _install_baseline(pipeline, options.baseline)
    for source, messages in recordings.messages():
        pipeline.receive(source, messages)
        output.flush()
    pipeline.finish()
    unused.release()
    output.flush()
    summary = [*_summary(pipeline, output), unused.summary(), _skipped(pipeline)]
    lines = summary if options.json else [*_bad_cycles(output), *summary]
    print(
        "\n".join(printable(line) for line in lines if line), file=sys.stderr if options.json else sys.stdout
    )
    if html:
        write_file(options.report, html.page(pipeline, summary).encode())
    if not output.results and unused.counts:
        raise Failure(unused.blaming("no cycle could be read"))


def _install_baseline(pipeline: Pipeline, path: Path) -> None:
    exported = read_baseline(path)
    plain = [m for m in pipeline.monitors.values() if not m.settings.recipe]
    fitting = [monitor for monitor in plain if Design.of(monitor.settings) == exported.design]
    if not fitting:
        why = f"was learned with {exported.design.difference(Design.of(plain[0].settings))}" if plain else ""
        raise Failure(f"{path} {why or 'fits only a monitor without `recipe` and `machine`'}")
    try:
        for monitor in fitting:
            if recipe := monitor.recipes.edit(""):
                recipe.install(
                    calibrate(monitor.settings, exported.material(monitor.name, ""), "imported").learned
                )
    except ValueError as error:
        raise Failure(f"{path}: {error}") from None


def _bad_cycles(output: ReplayOutput) -> list[str]:
    lines = [f"{v.monitor} cycle {v.cycle}: {v.result}: {with_fault(v.reason, v.fault)}" for v in output.bad]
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
        for verdict in output.with_notice.get(name, ()):
            recipe = f", recipe {verdict.recipe}" if verdict.recipe else ""
            lines.append(f"  Notice at cycle {verdict.cycle}{recipe}: {verdict.notice}")
        lines += (f"  Warning: {warning}" for warning in state.warnings)
        if state.learning:
            lines.append(
                f"  Still learning: {state.learning.cycles} of {state.learning.needed} cycles. "
                "The key `learn` sets how many are needed."
            )
    return lines or ["No cycles were found."]
