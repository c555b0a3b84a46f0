"""/metrics for Prometheus, and /healthz. Neither waits for the thread that makes the pages."""

import asyncio
from collections.abc import Callable, Iterator
from typing import get_args

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from epagent.core.native import KERNEL
from epagent.plugin.outputs import Condition, MonitorState, Status
from epagent.web.site import Site
from epagent.web.snapshot import Snapshot

_STATES = get_args(Condition)

Samples = dict[tuple[str, ...], float]


def routes(site: Site) -> list[web.RouteDef]:
    async def metrics(_request: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=await asyncio.to_thread(Metrics(site.snapshot()).text), headers=headers)

    async def health(_request: web.Request) -> web.Response:
        trouble = site.snapshot().trouble
        return web.Response(status=503 if trouble else 200, text=f"{trouble or 'ok'}\n")

    return [web.get("/metrics", metrics), web.get("/healthz", health)]


def _family(name: str, description: str, labels: list[str], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"epagent_{name}", description, labels=labels)
    for values, number in samples.items():
        family.add_metric(values, number)
    return family


def _accounts(status: Status) -> Iterator[Metric]:
    sources = status.health.accounts.items()
    monitors = [(name, monitor.account) for name, monitor in status.monitors.items() if monitor.account]
    yield _family(
        "source_received_total",
        "Records, lines and frames, over all runs. The sum of source_accounted_total.",
        ["source"],
        {(name,): account.received for name, account in sources},
    )
    yield _family(
        "source_accounted_total",
        "Records by what became of them: taken, or the reason for refusing them.",
        ["source", "fate"],
        {(name, fate): n for name, a in sources for fate, n in {"taken": a.taken, **a.refused}.items()},
    )
    yield _family(
        "monitor_received_total",
        "Readings taken, over all runs. The sum of monitor_accounted_total and monitor_pending.",
        ["monitor"],
        {(name,): account.received for name, account in monitors},
    )
    yield _family(
        "monitor_accounted_total",
        "Readings by what became of them: in_cycles, between_cycles, or the reason for refusing them.",
        ["monitor", "fate"],
        {
            (name, fate): count
            for name, a in monitors
            for fate, count in dict(
                in_cycles=a.in_cycles, between_cycles=a.between_cycles, **a.refused
            ).items()
        },
    )
    yield _family(
        "monitor_made_up_ids_total",
        "Cycles whose id was blank, missing or unusable, over all runs.",
        ["monitor"],
        {(name,): account.made_up_ids for name, account in monitors},
    )
    yield _family(
        "monitor_pending",
        "Readings in open cycles.",
        ["monitor"],
        {(name,): account.pending for name, account in monitors},
    )


def _answers(status: Status) -> Iterator[Metric]:
    """These are gauges, as an undo lowers them."""
    figures: dict[str, tuple[str, Callable[[MonitorState], float]]] = {
        "escapes": (
            "Cycles that passed, but were answered as bad. They are among answered_passes.",
            lambda monitor: monitor.answers.escapes,
        ),
        "answered_passes": (
            "Cycles that passed, and were answered as good or bad.",
            lambda monitor: monitor.answers.passed + monitor.answers.escapes,
        ),
        "false_alarms": (
            "Cycles that alarmed, but were answered as good. They are among answered_alarms.",
            lambda monitor: monitor.answers.false_alarms,
        ),
        "answered_alarms": (
            "Cycles that alarmed, and were answered as good or bad.",
            lambda monitor: monitor.answers.caught + monitor.answers.false_alarms,
        ),
        "questions": (
            "Learning cycles that were set aside, and await an answer.",
            lambda monitor: len(monitor.questions),
        ),
        "baseline_in_doubt": (
            "1 while a baseline is in doubt, so that no cycle passes.",
            lambda monitor: bool(monitor.doubt),
        ),
        "conflicts": (
            "Cycles that would not get the verdict that was answered.",
            lambda monitor: monitor.conflicts,
        ),
    }
    for name, (description, value_of) in figures.items():
        samples: Samples = {(monitor,): value_of(state) for monitor, state in status.monitors.items()}
        yield _family(name, description, ["monitor"], samples)


class Metrics(Collector):
    """The metrics of one moment. Each scrape makes a new one."""

    def __init__(self, now: Snapshot) -> None:
        self._now = now

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        now = self._now
        health, monitors = now.status.health, now.status.monitors.items()
        links = {
            (kind[:-1], n): link for kind in ("sources", "sinks") for n, link in getattr(health, kind).items()
        }
        yield _family("info", "Which release runs.", ["version", "kernel"], {(health.version, KERNEL): 1})
        yield _family(
            "healthy", "1 while the agent can judge cycles and store its state.", [], {(): not now.trouble}
        )
        yield _family(
            "readings_total",
            "Readings decoded.",
            ["source"],
            {(n,): count for n, count in now.readings.items()},
        )
        yield _family(
            "last_reading_age_seconds",
            "Time since the source last delivered; absent until it has.",
            ["source"],
            {(name,): age for name, age in now.ages.items() if age is not None},
        )
        yield _family(
            "polls_per_second",
            "The rate that a source reaches, if it polls a PLC without a handshake. Absent while it is down.",
            ["source"],
            {(name,): link.rate for name, link in health.sources.items() if link.up and link.rate},
        )
        yield _family(
            "refused_total",
            "Input and events that were refused, lost or dropped.",
            ["where", "reason"],
            {(where, reason): n for where, counts in health.refused.items() for reason, n in counts.items()},
        )
        yield from _accounts(now.status)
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
            "The score of the latest cycle; above 1 is an alarm. Absent if it was not judged.",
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
            "notices",
            "Slow changes that were reported and still last.",
            ["monitor"],
            {(name,): len(monitor.notices) for name, monitor in monitors},
        )
        yield _family(
            "lessons",
            "Accepted and rejected cycles that are in force.",
            ["monitor"],
            {(name,): monitor.lessons for name, monitor in monitors},
        )
        yield from _answers(now.status)
        yield _family(
            "taught_fault",
            "1 for the taught fault that the active alarm resembles. Absent if there is none.",
            ["monitor", "fault"],
            {(name, m.alarm.fault): 1 for name, m in monitors if m.alarm and m.alarm.fault},
        )
        yield _family(
            "outbox_depth",
            "Events that a sink has yet to take.",
            [],
            {} if now.outbox_depth is None else {(): now.outbox_depth},
        )
        yield _family(
            "up", "1 for a working source or sink.", ["kind", "name"], {k: v.up for k, v in links.items()}
        )
        yield _family(
            "restarts_total",
            "How often the source or sink went down.",
            ["kind", "name"],
            {k: v.restarts for k, v in links.items()},
        )
