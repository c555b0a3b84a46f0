"""/answers: what people and inspections have said about a monitor's cycles, and which of it does not hold."""

from aiohttp import web

from epagent.store.history import answers
from epagent.web.site import Site, named_monitor, whole_number

_LISTED = 20


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        now, before = site.snapshot(), whole_number(request, "before")
        name = named_monitor(request, now)
        found = await site.read(
            lambda connection: answers.latest(connection, name, None, _LISTED + 1, before)
        )
        return await site.page(
            request,
            "answers",
            name=name,
            state=now.status.monitors[name],
            answers=found[:_LISTED],
            has_older=len(found) > _LISTED,
            is_newest=before is None,
        )

    async def is_in_force(request: web.Request) -> web.Response:
        """Tells the page's script whether an answer can still be undone."""
        name, number = request.query.get("name", ""), whole_number(request, "answer") or 0
        found = await site.read(lambda connection: answers.latest(connection, name, None, 1, number + 1))
        return web.json_response(any(rows[0].number == number for rows in found))

    return [web.get("/answers", show), web.get("/in-force.json", is_in_force)]
