"""/review: the questions, alarms and near misses that await an answer, in groups of similar ones."""

import math
import sqlite3
from functools import partial
from typing import NamedTuple, get_args

from aiohttp import web

from epagent.plugin.outputs import CycleVerdict
from epagent.store import history
from epagent.web import charts
from epagent.web.filters import fault_names
from epagent.web.review import (
    QUEUED,
    Backlog,
    Group,
    Kind,
    ReviewCache,
    question_groups,
    sort_into_groups,
    unanswered,
)
from epagent.web.site import Site, named_monitor, whole_number
from epagent.web.snapshot import Snapshot

_GROUPS = 10  # on a page
_MONITORS = 8  # in the queue of all; each of the others has its own
_SETTLED = 50  # that are listed


class Card(NamedTuple):
    """What the page shows of one group."""

    group: Group
    words: str
    drawn: list[str]  # the verdicts' ids
    chart: charts.CurveChart
    all_sensors: charts.CurveChart | None  # for questions, which cannot be opened in Compare
    fault_names: list[str]


def routes(site: Site) -> list[web.RouteDef]:
    cache = ReviewCache()

    async def show(request: web.Request) -> web.Response:
        now, page = site.snapshot(), whole_number(request, "page") or 1
        name = named_monitor(request, now) if request.query.get("name") else None
        monitors = [name] if name else _most_urgent_first(now)
        groups, settled = await _queue(site, cache, now, monitors[:_MONITORS])
        pages = max(1, math.ceil(len(groups) / _GROUPS))
        number = min(page, pages)  # answers shorten the queue
        shown = groups[(number - 1) * _GROUPS : number * _GROUPS]
        return await site.page(
            request,
            "review",
            name=name,
            cards=[await site.read(partial(_card, now=now, group=group)) for group in shown],
            groups=groups,
            states={monitor: now.status.monitors[monitor] for monitor in monitors[:_MONITORS]},
            settled=settled[-_SETTLED:],
            settled_count=len(settled),
            page=number,
            pages=pages,
            others=monitors[_MONITORS:],
            queued=QUEUED,
            near_miss=history.NEAR_MISS,
        )

    return [web.get("/review", show)]


def _most_urgent_first(now: Snapshot) -> list[str]:
    def urgency(name: str) -> tuple[bool, bool, bool, int, str]:
        state = now.status.monitors[name]
        return not state.doubt, not state.alarm, not state.questions, -state.results.get("alarm", 0), name

    return sorted(filter(now.has, now.status.monitors), key=urgency)


async def _queue(
    site: Site, cache: ReviewCache, now: Snapshot, monitors: list[str]
) -> tuple[list[Group], list[CycleVerdict]]:
    """Builds the queue in short steps, so that other pages get their turn and no transaction is long."""
    groups: list[Group] = []
    settled: list[CycleVerdict] = []
    for monitor in monitors:
        settings = now.settings_of(monitor)
        questions = now.status.monitors[monitor].questions
        for recipe in dict.fromkeys(question.recipe for question in questions):
            own = [question for question in questions if question.recipe == recipe]
            groups += await site.read(
                partial(question_groups, cache=cache, monitor=monitor, settings=settings, questions=own)
            )
        by_recipe = await site.read(partial(unanswered, monitor=monitor, end=now.history_end))
        for found in by_recipe.values():
            backlog = await site.read(
                partial(Backlog, cache=cache, monitor=monitor, settings=settings, found=found)
            )
            while not backlog.is_measured:
                await site.read(backlog.measure_some)
            own_groups, own_settled = await site.off_loop(partial(sort_into_groups, backlog))
            groups += own_groups
            settled += own_settled
    groups.sort(
        key=lambda each: (get_args(Kind).index(each.kind), -len(each.members), -each.members[-1].position)
    )
    return groups, settled


def _card(connection: sqlite3.Connection, now: Snapshot, group: Group) -> Card:
    (words, sensor), drawn = group.in_words, group.drawn
    first, ids, all_sensors = drawn[0].verdict, [found.verdict.id for found in drawn], None
    if group.kind == "question":
        settings = now.settings_of(first.monitor)
        cycles = [(f"cycle {each.id}", each.curves) for each in map(group.recordings.__getitem__, ids)]
        band = charts.stored_band(connection, settings, first.monitor, first.recipe)
        chart = charts.overlay(settings, cycles, band, small=True, sensor=sensor)
        all_sensors = charts.overlay(settings, cycles, band, sensor=sensor)
    else:
        entries = [entry for found in drawn if (entry := history.entry_at(connection, found.position))]
        chart = charts.stored_overlay(connection, now.config, entries, small=True, sensor=sensor)
    return Card(group, words, ids, chart, all_sensors, fault_names(connection, first.monitor))
