"""/baseline: a recipe's baseline in force, the cycles that it set aside, and its earlier versions."""

import sqlite3
from collections.abc import Hashable
from typing import Any, NamedTuple

from aiohttp import web
from cachetools import LRUCache

from epagent.config.settings import MonitorSettings
from epagent.core.checks import model
from epagent.core.checks.advice import about_set_aside
from epagent.monitor.recipe import KEPT_BASELINES, Recipe, Versions
from epagent.store.keyvalue import State
from epagent.store.records import Design, RecipeRecord, StoredMonitor, StoredRecipe, cycle_mark
from epagent.web import charts
from epagent.web.review import mark_in
from epagent.web.site import Site, named_monitor
from epagent.web.snapshot import Snapshot

_CACHED_RECIPES = 8


class Version(NamedTuple):
    """What the page shows of one stored baseline."""

    created: str
    origin: str
    cycles: int
    summary: str
    warnings: list[str]  # without those about the cycles that were set aside, which have their own list
    difference: str  # from the design that is now configured


class SetAside(NamedTuple):
    """A learning cycle that did not fit. `mark` is how its question's id ends."""

    id: str
    mark: str
    reason: str


class Description(NamedTuple):
    """What the page shows of a recipe's baselines. It is slow to make, so it is cached."""

    versions: list[Version | None]  # the one in force comes first; None if it is damaged
    chart: charts.CurveChart | None
    set_aside: list[SetAside]
    problem: str
    doubt: str
    is_damaged: bool


def routes(site: Site) -> list[web.RouteDef]:
    described: LRUCache[Hashable, Description] = LRUCache(_CACHED_RECIPES)

    def gather(connection: sqlite3.Connection, now: Snapshot, name: str, asked: str | None) -> dict[str, Any]:
        settings, monitor = now.settings_of(name), StoredMonitor(State(connection), name)
        recipes, last = sorted(monitor.recipe_names.names()), now.status.monitors[name].last
        values = {"name": name, "recipes": recipes, "needed": settings.learn, "kept": KEPT_BASELINES}
        if asked is not None and asked not in recipes:
            raise web.HTTPNotFound(text="there is no such recipe\n")
        if not recipes:
            return values | {"state": now.status.monitors[name], "has_recipes": bool(settings.recipe)}
        recipe = asked or (last.recipe if last and last.recipe in recipes else recipes[0])
        stored = monitor.recipe(recipe)
        record = stored.record.get() or RecipeRecord()
        fingerprints = tuple(map(stored.baseline_fingerprint, record.versions))
        key = name, recipe, record.revision, record.failure, fingerprints, Design.of(settings)
        if key not in described:
            described[key] = _describe(recipe, settings, stored)
        questions = [each for each in now.status.monitors[name].questions if each.recipe == recipe]
        values |= {"recipe": recipe, "record": record, "asked": {mark_in(q.id) for q in questions}}
        return values | described[key]._asdict()

    async def show(request: web.Request) -> web.Response:
        now, asked = site.snapshot(), request.query.get("recipe") or None
        name = named_monitor(request, now)
        values = await site.read(lambda connection: gather(connection, now, name, asked))
        if asked is None and values.get("recipe"):
            # With no recipe in its address, the page could switch to another one with the next cycle.
            raise web.HTTPFound(
                "baseline?" + request.rel_url.update_query(recipe=values["recipe"]).raw_query_string
            )
        return await site.page(request, "baseline", **values)

    return [web.get("/baseline", show)]


def _describe(name: str, settings: MonitorSettings, stored: StoredRecipe) -> Description:
    recipe, chart, set_aside = Recipe(name, settings, stored), None, []
    reader = Versions(stored, recipe.record)
    versions = [_version(reader, number, recipe.design) for number in reversed(recipe.record.versions)]
    if recipe.detector and (learned := recipe.learned()):
        cycles, reasons = learned.baseline.cycles, learned.reasons(recipe.detector.report)
        set_aside = [SetAside(cycles[at].id, cycle_mark(cycles[at]), why) for at, why in reasons.items()]
        kept = [(cycles[at].id, cycles[at].curves) for at in learned.places if at not in reasons]
        chart = charts.overlay(settings, kept)
    problem = recipe.mismatch or recipe.record.failure
    return Description(versions, chart, set_aside, problem, recipe.doubt, bool(recipe.damage))


def _version(reader: Versions, number: int, design: Design) -> Version | None:
    learned, lessons_are_lost = reader.read(number)
    if not learned or lessons_are_lost:
        return None
    try:
        report = model.decode(learned.fit).report
    except ValueError:
        return None
    baseline = learned.baseline
    difference = baseline.design.difference(design)
    listed = about_set_aside([(baseline.cycles[at].id, why) for at, why in learned.reasons(report).items()])
    warnings = [warning for warning in report.warnings if warning not in listed]
    return Version(
        baseline.created, baseline.origin, len(baseline.cycles), report.summary, warnings, difference
    )
