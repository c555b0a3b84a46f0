"""/history.csv: the stored verdicts, for a spreadsheet."""

import difflib
import itertools
from collections.abc import Iterable, Iterator
from contextlib import closing

from aiohttp import web
from msgspec import Struct

from epagent.store import history
from epagent.web.finding import BadParameter, Filters, Text, read_parameters, unknown_names
from epagent.web.site import Site
from epagent.web.spreadsheet import VERDICT_COLUMNS, csv_lines, take_excel_option


class _HistoryQuery(Struct, frozen=True):
    name: Text | None = None


def routes(site: Site) -> list[web.RouteDef]:
    async def download(request: web.Request) -> web.StreamResponse:
        config = site.look().config
        try:
            pairs, byte_order_mark = take_excel_option(request.query.items())
            name = read_parameters(_meant_for_us(pairs), _HistoryQuery).name
            unknown = await site.read(
                lambda connection: list(unknown_names(connection, config, Filters(name)))
            )
            if unknown:  # an empty file would pass for a monitor that has judged nothing
                raise unknown[0]
        except BadParameter as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        headers = {
            "Content-Type": "text/csv; charset=utf-8",
            "Content-Disposition": "attachment; filename=history.csv",
        }
        response = web.StreamResponse(headers=headers)
        with closing(await site.off_loop(site.connect)) as connection:
            lines = csv_lines(
                VERDICT_COLUMNS,
                history.oldest_first(connection, history.Search(name)),
                config.limit_names(name),
            )
            lines = itertools.chain([byte_order_mark], lines)
            await response.prepare(request)
            while text := await site.off_loop(lambda: "".join(itertools.islice(lines, 500))):
                await response.write(text.encode())
        return response

    return [web.get("/history.csv", download)]


def _meant_for_us(pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """Leaves out parameters that look like no filter, as programs add those to get past a cache."""
    for key, text in pairs:
        meant = difflib.get_close_matches(key.lower(), ["name", *Filters.__struct_fields__], 1, 0.75)
        if meant in (["name"], ["monitor"]):
            yield "name" if key == "monitor" else key, text
        elif meant and text.strip():
            raise BadParameter(key, f"/history.csv takes only `name`; /find.csv can filter by `{meant[0]}`")
