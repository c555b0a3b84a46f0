"""/history.csv: the stored verdicts, for a spreadsheet."""

import itertools
from contextlib import closing

from aiohttp import web

from epagent.store import history
from epagent.web.site import Site
from epagent.web.spreadsheet import VERDICT_COLUMNS, csv_lines


def routes(site: Site) -> list[web.RouteDef]:
    async def download(request: web.Request) -> web.StreamResponse:
        headers = {
            "Content-Type": "text/csv; charset=utf-8",
            "Content-Disposition": "attachment; filename=history.csv",
        }
        response = web.StreamResponse(headers=headers)
        with closing(await site.off_loop(site.connect)) as connection:
            name = request.query.get("name")
            limits = site.look().config.limit_names(name)
            lines = csv_lines(VERDICT_COLUMNS, history.all_verdicts(connection, name), limits)
            await response.prepare(request)
            while text := await site.off_loop(lambda: "".join(itertools.islice(lines, 500))):
                await response.write(text.encode())
        return response

    return [web.get("/history.csv", download)]
