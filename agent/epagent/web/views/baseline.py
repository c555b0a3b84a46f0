"""/baseline: a recipe's baseline in force, its lessons, and its earlier versions."""

import sqlite3
from collections.abc import Hashable
from typing import Any, NamedTuple

from aiohttp import web
from cachetools import LRUCache

from epagent.config.settings import MonitorSettings
from epagent.core.checks import model
from epagent.core.checks.model import Report
from epagent.monitor.recipe import KEPT_BASELINES, Recipe, Versions
from epagent.store.keyvalue import State
from epagent.store.records import Design, LessonNote, RecipeRecord, StoredMonitor, StoredRecipe
from epagent.web import charts
from epagent.web.site import Site, named_monitor
from epagent.web.snapshot import Snapshot

_CACHED_RECIPES = 8


class Version(NamedTuple):
    """What the page shows of one stored baseline."""

    created: str
    origin: str
    cycles: int
    report: Report
    set_aside: list[str]  # the cycles' ids
    notes: list[LessonNote]
    difference: str  # from the design that is now configured


class Description(NamedTuple):
    """What the page shows of a recipe's baselines. It is slow to make, so it is cached."""

    versions: list[Version | None]  # the one in force comes first; None if it is damaged
    chart: charts.CurveChart | None
    problem: str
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
        return values | {"recipe": recipe, "record": record} | described[key]._asdict()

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
    recipe, chart = Recipe(name, settings, stored), None
    reader = Versions(stored, recipe.record)
    versions = [_version(reader, number, recipe.design) for number in reversed(recipe.record.versions)]
    if recipe.detector and (baseline := recipe.baseline()):
        set_aside = recipe.detector.report.set_aside
        kept = [(cycle.id, cycle.curves) for at, cycle in enumerate(baseline.cycles) if at not in set_aside]
        chart = charts.overlay(settings, kept)
    return Description(versions, chart, recipe.mismatch or recipe.record.failure, bool(recipe.damage))


def _version(reader: Versions, number: int, design: Design) -> Version | None:
    learned, lost = reader.read(number)
    if not learned or lost:
        return None
    baseline = learned.baseline
    try:
        report = model.decode(baseline.detector).report
    except ValueError:
        return None
    set_aside = [baseline.cycles[at].id for at in report.set_aside]
    difference = baseline.design.difference(design)
    return Version(
        baseline.created, baseline.origin, len(baseline.cycles), report, set_aside, learned.notes, difference
    )
