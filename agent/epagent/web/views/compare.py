"""/compare: chosen cycles of one monitor, drawn in the same charts."""

import sqlite3
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from epagent.store import history
from epagent.store.history import answers
from epagent.store.records import HistoryEntry
from epagent.web import charts
from epagent.web.site import Site, named_monitor
from epagent.web.snapshot import Snapshot

_MOST_NAMED = 50
_SEARCHED_FOR_GOOD = 1000  # of the latest cycles that passed


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        now, good = site.snapshot(), request.query.get("good", "0")
        name = named_monitor(request, now)
        cycles = [cycle for cycle in request.query.getall("cycle", []) if cycle]
        if good not in map(str, range(charts.MOST_OVERLAID + 1)):
            raise web.HTTPBadRequest(text=f"`good` must be a number from 0 to {charts.MOST_OVERLAID}\n")
        if len(cycles) > _MOST_NAMED:
            raise web.HTTPBadRequest(text=f"at most {charts.MOST_OVERLAID} cycles can be compared\n")
        values = await site.read(lambda connection: gather(connection, now, name, cycles, int(good)))
        return await site.page(request, "compare", **values)

    return [web.get("/compare", show)]


def gather(
    connection: sqlite3.Connection, now: Snapshot, name: str, cycles: Sequence[str], good: int
) -> dict[str, Any]:
    chosen: dict[str, HistoryEntry] = {}
    problems = []
    for cycle in cycles:
        if len(chosen) == charts.MOST_OVERLAID:
            problems.append(f"Only {charts.MOST_OVERLAID} cycles fit. Remove one to add another.")
            break
        if entry := history.find(connection, name, cycle) or history.find(connection, name, cycle.strip()):
            chosen[entry.verdict.id] = entry
        else:
            problems.append(f"The history has no cycle {cycle}.")
    if good := min(good, charts.MOST_OVERLAID - len(chosen)):
        added = _latest_good(connection, now, name, chosen, good)
        chosen |= {entry.verdict.id: entry for entry in added}
        if not added:
            problems.append("The history has no further good cycle.")
    entries = list(chosen.values())
    return {
        "name": name,
        "problems": problems,
        "chosen": [(chosen[own].verdict, _address(name, (k for k in chosen if k != own))) for own in chosen],
        "answers": answers.of_verdicts(connection, chosen),
        "free_places": charts.MOST_OVERLAID - len(chosen),
        "address": _address(name, chosen),
        "chart": charts.stored_overlay(connection, now.config, entries) if entries else None,
    }


def _latest_good(
    connection: sqlite3.Connection, now: Snapshot, name: str, chosen: dict[str, HistoryEntry], count: int
) -> list[HistoryEntry]:
    """Returns cycles of the first chosen cycle's recipe that passed, and were not answered as bad."""
    recipe = next((entry.verdict.recipe for entry in chosen.values()), None)
    search = history.Search(name, results=("ok",), recipe=recipe or None)

    def is_wanted(verdict_id: str) -> bool:
        answer = answers.of_verdicts(connection, [verdict_id]).get(verdict_id)
        return verdict_id not in chosen and not (answer and answer.kind == "reject")

    passed = islice(history.matching(connection, search, now.history_end), _SEARCHED_FOR_GOOD)
    positions = list(islice((found.position for found in passed if is_wanted(found.verdict.id)), count))
    return [entry for position in positions if (entry := history.entry_at(connection, position))]


def _address(name: str, cycles: Iterable[str]) -> str:
    return "compare?" + urlencode({"name": name, "cycle": list(cycles)}, doseq=True)
