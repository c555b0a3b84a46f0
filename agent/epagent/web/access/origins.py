"""Tells the page's own requests from those that another site has a browser make."""

import ipaddress
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from aiohttp import web

from epagent.config.web import WebSettings, is_loopback, origin_of
from epagent.web.access.denied import Denied


def _host_in(url: str) -> str:
    with suppress(ValueError):
        return urlsplit(url).hostname or ""
    return ""


def _as_address(text: str) -> str | None:
    with suppress(ValueError):
        return str(ipaddress.ip_address(text.strip().partition("%")[0]))
    return None


class Origins:
    def __init__(self, settings: WebSettings) -> None:
        self._settings = settings
        self._public = origin_of(settings.url or "")

    def check_host(self, request: web.Request) -> None:
        """Another site could point its own name at loopback, and so have a browser read this page for it."""
        name = _host_in(f"//{request.host}")
        is_public = self._public and name == _host_in(self._public)
        if is_loopback(self._settings.host) and not is_loopback(name) and not is_public:
            raise web.HTTPMisdirectedRequest(
                text="use localhost or 127.0.0.1, or set web.host; behind a proxy, set web.url\n"
            )

    def check_origin(self, request: web.Request) -> None:
        """Browsers send `Origin` with every POST. Programs send none, and have no cookie to abuse."""
        origin = request.headers.get("Origin")
        if origin is None or origin == self._public:
            return
        if origin != origin_of(f"{self._settings.scheme}://{request.host}"):
            raise Denied(403, "the request comes from another site; behind a proxy, set web.url")
        if not self._is_own_name(_host_in(origin)):
            raise Denied(403, f'to act under this name, set web.url = "{origin}"; or use the IP address')

    def _is_own_name(self, name: str) -> bool:
        """Not one that a stranger's DNS could point here. Under TLS the certificate sees to that."""
        is_local = "." not in name or name.endswith(".local") or _as_address(name) is not None
        is_given = name in (self._settings.host.lower(), socket.gethostname().lower())
        return is_local or is_given or self._settings.scheme == "https"

    def is_encrypted(self, request: web.Request) -> bool:
        """From the browser's side, which may be a proxy's."""
        return request.headers.get("Origin", self._settings.scheme).startswith("https")

    def address(self, request: web.Request) -> str:
        """Only a proxy on this host is believed, and only for the entry that it added itself."""
        peer = request.remote or "unknown"
        if self._public and is_loopback(peer):
            forwarded = ",".join(request.headers.getall("X-Forwarded-For", []))
            return _as_address(forwarded.rpartition(",")[2]) or peer
        return peer
