"""/in-force.json: a recipe's baseline and lessons, by which the page knows whether Undo still applies."""

import sqlite3

from aiohttp import web

from epagent.store.keyvalue import State
from epagent.store.records import RecipeRecord, StoredMonitor
from epagent.web import lessons
from epagent.web.site import Site


def routes(site: Site) -> list[web.RouteDef]:
    async def in_force(request: web.Request) -> web.Response:
        def gather(connection: sqlite3.Connection) -> dict[str, object]:
            monitor = StoredMonitor(State(connection), request.query.get("name", ""))
            recipe = monitor.recipe(request.query.get("recipe", ""))
            record = recipe.record.get() or RecipeRecord()
            return {
                "baseline": f"{record.versions[-1:]}{' learning' if record.learning else ''}",
                "lessons": [note.number for note in lessons.of_recipe(recipe) or []],
            }

        return web.json_response(await site.read(gather))

    return [web.get("/in-force.json", in_force)]
