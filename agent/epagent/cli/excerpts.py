"""Keeps as much of a replay as its report can show."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from epagent.ingest.cycles.curves import Curves
from epagent.monitor.monitor import Monitor
from epagent.monitor.pipeline import Pipeline
from epagent.plugin.outputs import CycleVerdict
from epagent.web import charts
from epagent.web.report import Chapter, report

_CHARTED = 1000
_DRAWN = 20

Cycle = tuple[CycleVerdict, Curves | None]


@dataclass
class _Kept:
    verdicts: deque[CycleVerdict] = field(default_factory=lambda: deque(maxlen=_CHARTED))
    notable: list[Cycle] = field(default_factory=list)
    noticed: list[Cycle] = field(default_factory=list)
    good: list[Cycle] = field(default_factory=list)

    @property
    def drawn(self) -> list[Cycle]:
        return [*self.noticed, *self.notable, *self.good]


class Excerpts:
    def __init__(self) -> None:
        self._kept: dict[str, _Kept] = {}

    def add(self, verdict: CycleVerdict, curves: Curves | None) -> None:
        kept = self._kept.setdefault(verdict.monitor, _Kept())
        kept.verdicts.append(verdict)
        if verdict.notice:
            if len(kept.noticed) < _DRAWN:
                kept.noticed.append((verdict, curves))
        elif verdict.result in ("ok", "learning"):
            kept.good = [(verdict, curves)]
        elif len(kept.notable) < _DRAWN:
            kept.notable.append((verdict, curves))

    def page(self, pipeline: Pipeline, summary: list[str]) -> str:
        note = (
            f"At most the last {_CHARTED} cycles. Below: the first {_DRAWN} with a notice, "
            f"the first {_DRAWN} bad ones, and a good one."
        )
        chapters = [
            Chapter(name, list(kept.verdicts), list(_charts(pipeline.monitors[name], kept.drawn)), note)
            for name, kept in self._kept.items()
        ]
        return report(pipeline.config.agent.name, summary, chapters)


def _charts(monitor: Monitor, cycles: list[Cycle]) -> Iterator[tuple[CycleVerdict, charts.CurveChart]]:
    shown = monitor.recipes.keys() & {verdict.recipe for verdict, _ in cycles}
    bands = {name: charts.Band.of(monitor.settings, monitor.recipes[name].good_cycles()) for name in shown}
    for verdict, curves in cycles:
        band = bands.get(verdict.recipe)
        yield (
            verdict,
            charts.cycle(monitor.settings, verdict, curves, band) if curves else charts.CurveChart(),
        )
