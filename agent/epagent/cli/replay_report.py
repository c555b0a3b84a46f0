"""Chooses the cycles that a replay's HTML report shows, so that a long replay needs little memory."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from epagent.ingest.cycles.curves import Curves
from epagent.monitor.monitor import Monitor
from epagent.monitor.pipeline import Pipeline
from epagent.plugin.outputs import CycleVerdict
from epagent.store.records import VerdictId
from epagent.web import charts
from epagent.web.templating import Chapter, report
from epagent.wording import counted

_MOST_STRETCHES = 1000  # on the chart of scores
_DRAWN = 20  # bad cycles in the report, and as many with a notice

Cycle = tuple[CycleVerdict, Curves | None]


@dataclass
class _MonitorSelection:
    """What the report shows of one monitor. Its chart of scores covers the whole replay, however long."""

    results: Counter[str] = field(default_factory=Counter)
    notices: int = 0
    stretch: int = 1  # the chart has each result's highest score in every so many cycles
    highest: dict[tuple[int, str], CycleVerdict] = field(default_factory=dict)
    bad: list[Cycle] = field(default_factory=list)
    with_notice: list[Cycle] = field(default_factory=list)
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
            if len(self.with_notice) < _DRAWN:
                self.with_notice.append((verdict, curves))
        elif verdict.result in ("ok", "learning"):
            self.good = [(verdict, curves)]
        elif len(self.bad) < _DRAWN:
            self.bad.append((verdict, curves))

    def _chart(self, verdict: CycleVerdict) -> None:
        key = (_number(verdict) - 1) // self.stretch, "notice" if verdict.notice else verdict.result
        if (verdict.score or 0) > (self.highest.setdefault(key, verdict).score or 0):
            self.highest[key] = verdict

    def chapter(self, name: str, monitor: Monitor) -> Chapter:
        drawn = [*self.with_notice, *self.bad, *self.good]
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


class ReplayReport:
    """Takes a replay's verdicts one by one, and then writes the report."""

    def __init__(self) -> None:
        self._kept: defaultdict[str, _MonitorSelection] = defaultdict(_MonitorSelection)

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
        chart = charts.cycle(monitor.settings, verdict, curves, band) if curves else charts.CurveChart()
        yield verdict, chart
