import argparse
import sys
from collections import Counter

import msgspec

from epagent.cli.common import add_config, add_json, config_of, counted, printable
from epagent.cli.failure import Failure
from epagent.cli.recordings import Complaints, Recordings, add_recordings
from epagent.ingest.shaping import Shape
from epagent.plugin.outputs import AlarmChange, CycleVerdict
from epagent.runtime.logs import configure_logging
from epagent.runtime.monitor import Services
from epagent.runtime.pipeline import Pipeline, at_once
from epagent.store.state import State

_LISTED = 20


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_recordings(parser)
    add_json(parser, "each verdict on a line")


class Tally:
    def __init__(self, *, as_json: bool) -> None:
        self._as_json = as_json
        self._unprinted: list[CycleVerdict] = []
        self.results: dict[str, Counter[str]] = {}
        self.raised: Counter[str] = Counter()
        self.notable: list[CycleVerdict] = []

    def verdict(self, verdict: CycleVerdict, shape: Shape | None) -> None:
        if verdict.monitor not in self.results:
            self.results[verdict.monitor] = Counter()
        self.results[verdict.monitor][verdict.result] += 1
        if self._as_json:
            self._unprinted.append(verdict)
        elif verdict.result in ("alarm", "invalid") and len(self.notable) < _LISTED:
            self.notable.append(verdict)

    def alarm(self, change: AlarmChange) -> None:
        self.raised[change.monitor] += change.event == "raised"

    def flush(self) -> None:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(self._unprinted))
        self._unprinted.clear()


def run(options: argparse.Namespace) -> None:
    configure_logging("error", readable=True)
    recordings = Recordings(config_of(options), options)
    tally, complaints = Tally(as_json=options.json), Complaints()
    pipeline = Pipeline(recordings.config, Services(State(), tally, complaints, at_once))
    for source, messages in recordings.messages():
        pipeline.take(source, messages)
        tally.flush()
    pipeline.finish()
    tally.flush()
    lines = [*([] if options.json else _notable(tally)), *_summary(pipeline, tally), complaints.summary()]
    print(
        "\n".join(printable(line) for line in lines if line), file=sys.stderr if options.json else sys.stdout
    )
    if not tally.results and complaints.counts:
        raise Failure("no cycle could be read")


def _notable(tally: Tally) -> list[str]:
    lines = [f"{v.monitor} cycle {v.cycle}: {v.result}: {v.reason}" for v in tally.notable]
    more = sum(results["alarm"] + results["invalid"] for results in tally.results.values()) - len(lines)
    return [*lines, f"... and {more} more; --json prints them all" * bool(more)]


def _summary(pipeline: Pipeline, tally: Tally) -> list[str]:
    lines = []
    for name, results in tally.results.items():
        kinds = ", ".join(f"{results[result]} {result}" for result in ("learning", "ok", "alarm", "invalid"))
        lines.append(
            f"{name}: {counted(results.total(), 'cycle')}: {kinds}; "
            f"{counted(tally.raised[name], 'alarm')} raised"
        )
        state = pipeline.monitors[name].describe("")
        lines += (f"  Warning: {warning}" for warning in state.warnings)
        if state.learning:
            lines.append(
                f"  Still learning: {state.learning.cycles} of {state.learning.needed} cycles. "
                "`learn` sets how many."
            )
    return lines or ["No cycles were found."]
