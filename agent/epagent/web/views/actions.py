"""/actions: the commands that were given, by whom, and with what outcome."""

from aiohttp import web

from epagent.store import history
from epagent.web.site import Site, whole_number

_LISTED = 50


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        before = whole_number(request, "before")
        page = await site.read(lambda connection: history.actions(connection, _LISTED, before))
        monitors = site.snapshot().status.monitors
        return await site.page(
            request, "who-did-what", page=page, is_newest=before is None, monitors=monitors
        )

    return [web.get("/actions", show)]
