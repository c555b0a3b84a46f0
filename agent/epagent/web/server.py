"""Serves the pages and the API, and guards every request."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler

from epagent.config.web import WebSettings
from epagent.logs import RateLimit, log
from epagent.plugin import PluginError
from epagent.web import metrics
from epagent.web.api import routes as api
from epagent.web.auth import Denied, Gate
from epagent.web.listener import MAX_CONNECTIONS, Listener
from epagent.web.site import RunCommand, Site
from epagent.web.snapshot import Snapshot
from epagent.web.templating import render
from epagent.web.views import (
    answers,
    baseline,
    compare,
    downloads,
    find,
    login,
    monitor,
    overview,
    review,
    scripts,
    trends,
)

# Each of these modules has a function `routes(site)`.
_PAGES = answers, baseline, compare, downloads, find, login, monitor, overview, review, scripts, trends
_FOR_PROGRAMS = api, metrics

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; "
        "form-action 'self'; base-uri 'self'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",  # with no-referrer, a form's Origin would be null
    "X-Content-Type-Options": "nosniff",
}
# For the errors that aiohttp raises without a message.
_EXPLANATIONS = {
    HTTPStatus.NOT_FOUND: "there is no page at this address",
    HTTPStatus.METHOD_NOT_ALLOWED: "this address cannot be opened as a page",
}


class WebServer:
    """The daemon's web server. Every request passes its checks before it reaches a route."""

    def __init__(
        self, settings: WebSettings, snapshot: Callable[[], Snapshot], run_command: RunCommand
    ) -> None:
        self.settings = settings
        self._gate, self._listener = Gate(settings), Listener()
        self._site = Site(snapshot, run_command, self._gate)
        self._unanswered, self._rate_limit = 0, RateLimit()

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            return await self._guard(request, handler)

        application = web.Application(middlewares=[guard])
        application.on_response_prepare.append(self._add_headers)
        for module in (*_FOR_PROGRAMS, *_PAGES):
            application.add_routes(module.routes(self._site))
        logging.getLogger("aiohttp").setLevel(logging.CRITICAL)  # a stray client must not fill the log
        self._runner = web.AppRunner(
            application, access_log=None, shutdown_timeout=1, auto_decompress=False, max_headers=64
        )

    async def start(self) -> None:
        """Raises OSError for the port, and PluginError for the certificate. Actions are still off."""
        await self._runner.setup()
        assert self._runner.server
        try:
            await self.read_certificate()
            await self._listener.start(self.settings.host, self.settings.port, self._runner.server)
        except (OSError, PluginError):
            await self.stop()
            raise

    async def stop(self) -> None:
        await self._listener.stop()
        await self._runner.cleanup()
        self._site.close()

    async def read_certificate(self) -> None:
        """Loads the certificate. After a PluginError, the previous one stays in use."""
        self._listener.tls = await asyncio.to_thread(self.settings.read_certificate)

    async def read_password(self) -> None:
        """Loads the password. After a PluginError, actions are off."""
        password = None
        try:
            password = await asyncio.to_thread(self.settings.read_password)
        finally:
            self._gate.set_password(password)

    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._gate.origins.check_host(request)
        try:
            return await self._answer(request, handler)
        except Denied as denied:
            if not _wants_page(request):
                return denied.response()
            return _error_page(self._site, request, denied.status, str(denied))
        except web.HTTPError as error:
            if not _wants_page(request):
                raise
            return _error_page(self._site, request, error.status, error.text or "")
        except web.HTTPException:  # a redirect
            raise
        except Exception as error:
            if not _wants_page(request):
                raise
            if self._rate_limit.allows(type(error)):
                log.error("page failed", path=request.path, exc_info=error)
            return _error_page(
                self._site, request, 500, "this page could not be shown; the agent's log says why"
            )

    async def _answer(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if self._unanswered >= MAX_CONNECTIONS:  # the work goes on even if its client has hung up
            raise Denied(503, "too many requests are waiting", retry_after=1)
        self._unanswered += 1
        try:
            if request.method not in ("GET", "HEAD"):
                self._gate.origins.check_origin(request)
            with self._listener.answering(request):
                return await handler(request)
        except sqlite3.Error as error:
            raise web.HTTPServiceUnavailable(text=f"the state cannot be read: {error}\n") from None
        finally:
            self._unanswered -= 1

    async def _add_headers(self, _request: web.Request, response: web.StreamResponse) -> None:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        if self.settings.has_password:  # a page without buttons may be shown in an HMI's frame
            response.headers["Content-Security-Policy"] += "; frame-ancestors 'none'"


def _wants_page(request: web.Request) -> bool:
    """Whether an error should be shown as a page: to a browser, and before any download has begun."""
    is_browser = "text/html" in request.headers.get("Accept", "") and not request.path.startswith("/api/")
    return is_browser and not request.writer.output_size


def _error_page(site: Site, request: web.Request, code: int, text: str) -> web.Response:
    """Renders on the event loop, as the pages' thread may be what is overloaded."""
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
