"""/actions: who did what, by whatever way they asked."""

import re

from aiohttp import web

from epagent.store.action_pages import action_page
from epagent.web.site import Site

_LISTED = 50


def routes(site: Site) -> list[web.RouteDef]:
    async def show(request: web.Request) -> web.Response:
        given = request.query.get("before")
        if given is not None and not re.fullmatch(r"[0-9]{1,18}", given):
            raise web.HTTPBadRequest(text="`before` is the number of an action\n")
        before = None if given is None else int(given)
        page = await site.read(lambda connection: action_page(connection, _LISTED, before))
        monitors = site.look().status.monitors
        return await site.page(
            request, "who-did-what", page=page, is_newest=before is None, monitors=monitors
        )

    return [web.get("/actions", show)]
