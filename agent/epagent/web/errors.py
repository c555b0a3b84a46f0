"""Turns a refusal or a failure into a page with links for a browser. Programs keep getting text or JSON."""

from http import HTTPStatus

from aiohttp import web

from epagent.web.site import Site
from epagent.web.templating import render

# For the errors that come with no words of their own.
_EXPLANATIONS = {
    HTTPStatus.NOT_FOUND: "there is no page at this address",
    HTTPStatus.METHOD_NOT_ALLOWED: "this address cannot be opened as a page",
}


def wants_page(request: web.Request) -> bool:
    """Not once a download has begun."""
    is_browser = "text/html" in request.headers.get("Accept", "") and not request.path.startswith("/api/")
    return is_browser and not request.writer.output_size


def error_page(site: Site, request: web.Request, code: int, text: str) -> web.Response:
    """It is filled on the event loop, as the pages' thread may be what is overloaded."""
    status = HTTPStatus(code)
    message = _EXPLANATIONS.get(status, text) if text.startswith(f"{code}: ") else text.strip().rstrip(".")
    can_retry = request.method == "GET" and request.match_info.http_exception is None
    can_retry = can_retry and status != HTTPStatus.BAD_REQUEST
    page = render(
        "error",
        **site.common_values(request),
        heading=status.phrase.capitalize(),
        message=message[:1].upper() + message[1:] + ("" if message.endswith("?") else "."),
        root="../" * (request.rel_url.raw_path.count("/") - 1),
        again=f".{request.rel_url.raw_path_qs}" if can_retry else "",
        is_download="." in request.path,
    )
    return web.Response(status=code, text=page, content_type="text/html")
