"""The agent's numbers for Prometheus, read afresh at every scrape."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from epagent.core import kernel
from epagent.plugin.outputs import Condition
from epagent.runtime.engine import Engine
from epagent.runtime.supervisor import Supervisor

_STATES = get_args(Condition)

Samples = dict[tuple[str, ...], float]


def _family(name: str, description: str, labels: list[str], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"epagent_{name}", description, labels=labels)
    for values, number in samples.items():
        family.add_metric(values, number)
    return family


class Metrics(Collector):
    def __init__(self, engine: Engine, supervisor: Supervisor) -> None:
        self._engine, self._supervisor = engine, supervisor

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        engine, status = self._engine, self._engine.board.status
        health, monitors, opened = status.health, status.monitors.items(), engine.opened.done()
        links = {
            (kind[:-1], n): link for kind in ("sources", "sinks") for n, link in getattr(health, kind).items()
        }
        intakes = engine.pipeline.intakes.copy() if opened else {}
        yield _family(
            "info", "Which release runs.", ["version", "kernel"], {(health.version, kernel.NAME): 1}
        )
        yield _family(
            "healthy", "1 while the pipeline turns and the state can be stored.", [], {(): not engine.trouble}
        )
        yield _family(
            "readings_total", "Readings decoded.", ["source"], {(n,): i.readings for n, i in intakes.items()}
        )
        yield _family(
            "last_reading_age_seconds",
            "Time since the source last delivered; absent until it has.",
            ["source"],
            {(name,): age for name, age in self._supervisor.ages().items() if age is not None},
        )
        yield _family(
            "refused_total",
            "Whatever was refused, lost or dropped.",
            ["where", "reason"],
            {(where, reason): n for where, counts in health.refused.items() for reason, n in counts.items()},
        )
        yield _family(
            "verdicts_total",
            "Cycles by result.",
            ["monitor", "result"],
            {
                (name, result): count
                for name, monitor in monitors
                for result, count in monitor.results.items()
            },
        )
        yield _family(
            "score",
            "Of the latest cycle; above 1 is an alarm. Absent if it was not judged.",
            ["monitor"],
            {(name,): m.last.score for name, m in monitors if m.last and m.last.score is not None},
        )
        yield _family(
            "state",
            "1 for the state that the monitor is in.",
            ["monitor", "state"],
            {(name, state): monitor.state == state for name, monitor in monitors for state in _STATES},
        )
        yield _family(
            "outbox_depth",
            "Events that a sink has yet to take.",
            [],
            {(): engine.database.outbox.depth} if opened else {},
        )
        yield _family(
            "up", "1 for a working source or sink.", ["kind", "name"], {k: v.up for k, v in links.items()}
        )
        yield _family(
            "restarts_total",
            "Times that it went down.",
            ["kind", "name"],
            {k: v.restarts for k, v in links.items()},
        )
