"""Decides who may give commands: people with a session, and programs with the password.

It also checks where a request came from.
"""

import asyncio
import hashlib
import hmac
import ipaddress
import math
import secrets
import socket
import time
import unicodedata
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.http import HttpProcessingError

from epagent.config.web import WebSettings, is_loopback, origin_of
from epagent.logs import RateLimit, log
from epagent.wording import counted

BODY_SECONDS = 10.0

# So many wrong passwords are allowed within the window, from one address and from all together.
WINDOW_SECONDS = 60
BY_ADDRESS = 5
OVERALL = 20
_MAX_TRUSTED = 100

SESSION_SECONDS = 14 * 3600  # a twelve-hour shift and its handover
MAX_SESSIONS = 500


class Denied(Exception):
    """Raised to refuse a request with an HTTP status and a message."""

    def __init__(self, status: int, message: str, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = {"Retry-After": str(retry_after)} if retry_after else {}
        if status == 401:
            self.headers["WWW-Authenticate"] = "Bearer"

    def response(self) -> web.Response:
        """Returns the refusal in the form of a command's reply."""
        reply = {"ok": False, "message": str(self), "code": "denied"}
        return web.json_response(reply, status=self.status, headers=self.headers)


async def read_body(request: web.Request, limit: int) -> bytes:
    too_large = Denied(413, f"the request is larger than {limit // 1024} KiB")
    if (request.content_length or 0) > limit:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while piece := await request.content.read(limit + 1 - len(body)):
                body += piece
                if len(body) > limit:
                    raise too_large
    except TimeoutError:
        raise Denied(408, f"the request did not arrive within {BODY_SECONDS:g} seconds") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise Denied(400, "the request is incomplete") from None
    return bytes(body)


class Guesses:
    """Limits wrong passwords, for each address and for all together.

    An address that once gave the right password has only its own limit, so others cannot lock it out.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._wrong: deque[tuple[float, str]] = deque()  # when, and from which address
        self._trusted: deque[str] = deque(maxlen=_MAX_TRUSTED)

    def wait(self, address: str) -> int:
        """Returns the seconds until a password from this address is checked again."""
        start = self._clock() - WINDOW_SECONDS
        while self._wrong and self._wrong[0][0] <= start:
            self._wrong.popleft()
        own = [when for when, who in self._wrong if who == address]
        blocking = [own[-BY_ADDRESS]] if len(own) >= BY_ADDRESS else []
        if len(self._wrong) >= OVERALL and address not in self._trusted:
            blocking.append(self._wrong[-OVERALL][0])
        return math.ceil(max(blocking, default=start) - start)

    def record(self, address: str, *, right: bool) -> None:
        if not right:
            self._wrong.append((self._clock(), address))
        elif address not in self._trusted:
            self._trusted.append(address)


class Sessions:
    """The people who are signed in, by the token in their cookie."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._open: dict[str, tuple[str, float]] = {}  # by token, the name and the end; oldest first

    def open(self, name: str) -> str:
        """Returns the token."""
        if len(self._open) >= MAX_SESSIONS:
            del self._open[next(iter(self._open))]
        token = secrets.token_urlsafe(32)
        self._open[token] = name, self._clock() + SESSION_SECONDS
        return token

    def name_of(self, token: str) -> str | None:
        name, end = self._open.get(token, (None, 0.0))
        return name if self._clock() < end else None

    def close(self, token: str) -> None:
        self._open.pop(token, None)


def _host_in(url: str) -> str:
    with suppress(ValueError):
        return urlsplit(url).hostname or ""
    return ""


def _as_address(text: str) -> str | None:
    with suppress(ValueError):
        return str(ipaddress.ip_address(text.strip().partition("%")[0]))
    return None


class Origins:
    """Checks the headers that say where a request came from, so that other sites cannot use a browser."""

    def __init__(self, settings: WebSettings) -> None:
        self._settings = settings
        self._public = origin_of(settings.url or "")

    def check_host(self, request: web.Request) -> None:
        """Refuses foreign host names. Another site could point its name at loopback to read these pages."""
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
            raise Denied(
                403, f'to use actions at this address, set web.url = "{origin}"; or use the IP address'
            )

    def _is_own_name(self, name: str) -> bool:
        """Whether no stranger's DNS could point this name here. Under TLS, the certificate ensures that."""
        is_local = "." not in name or name.endswith(".local") or _as_address(name) is not None
        is_given = name in (self._settings.host.lower(), socket.gethostname().lower())
        return is_local or is_given or self._settings.scheme == "https"

    def is_encrypted(self, request: web.Request) -> bool:
        """Whether the browser uses HTTPS, which may end at a proxy."""
        return request.headers.get("Origin", self._settings.scheme).startswith("https")

    def address(self, request: web.Request) -> str:
        """Returns the client's address. Only a proxy on this host is believed, and only its own entry."""
        peer = request.remote or "unknown"
        if self._public and is_loopback(peer):
            forwarded = ",".join(request.headers.getall("X-Forwarded-For", []))
            return _as_address(forwarded.rpartition(",")[2]) or peer
        return peer


class Access(NamedTuple):
    """What a template needs to know: whether actions are on, and who is signed in."""

    enabled: bool = False
    user: str | None = None


class Actor(NamedTuple):
    """Who gave a command, for the record of actions."""

    origin: str
    name: str | None  # of the session, if it is a person


def _digest(password: str) -> bytes:
    """Returns a hash of fixed length, for a safe comparison. Keyboards differ in how they compose accents."""
    text = unicodedata.normalize("NFC", password.strip())
    return hashlib.sha256(text.encode(errors="backslashreplace")).digest()


class Gate:
    """Holds the password and the sessions, and lets a request act or refuses it."""

    def __init__(self, settings: WebSettings) -> None:
        self._settings = settings
        self.origins = Origins(settings)
        self._cookie = f"epagent-{settings.port}"  # a browser keeps one set for all ports of a host
        self._password = b""  # its digest; empty while actions are off
        self._sessions, self._guesses, self._rate_limit = Sessions(), Guesses(), RateLimit()

    def set_password(self, password: str | None) -> None:
        """Sets the password. A different one ends all sessions."""
        digest = _digest(password) if password else b""
        if digest != self._password:
            self._password, self._sessions = digest, Sessions()

    def access(self, request: web.Request) -> Access:
        return Access(bool(self._password), self._sessions.name_of(self._token(request)))

    def actor(self, request: web.Request) -> Actor:
        """Raises Denied for anyone who may not act."""
        self.require_open()
        address = self.origins.address(request)
        scheme, _, password = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            self._check(password, address)
            return Actor(f"a program at {address}", None)
        name = self.access(request).user
        if name is None or "Origin" not in request.headers:
            raise Denied(401, "sign in first; a program sends `Authorization: Bearer PASSWORD`")
        return Actor(f"the page at {address}", name)

    def sign_in(self, request: web.Request, response: web.Response, name: str, password: str) -> None:
        address = self.origins.address(request)
        self._check(password, address)
        self._sessions.close(self._token(request))
        response.set_cookie(
            self._cookie,
            self._sessions.open(name),
            max_age=SESSION_SECONDS,
            httponly=True,
            samesite="Strict",
            secure=self.origins.is_encrypted(request),
        )
        log.info("signed in", name=name, address=address)

    def sign_out(self, request: web.Request, response: web.Response) -> None:
        self._sessions.close(self._token(request))
        response.del_cookie(self._cookie)

    def why_closed(self) -> str:
        """Returns why actions are off, or an empty string if they are on."""
        if self._password:
            return ""
        if self._settings.has_password:
            return "actions are off, as the password cannot be used; `epagent status` says why"
        return "actions are off; set web.password_file or web.password_credential"

    def require_open(self) -> None:
        if reason := self.why_closed():
            raise Denied(403, reason)

    def _token(self, request: web.Request) -> str:
        return request.cookies.get(self._cookie, "")

    def _check(self, password: str, address: str) -> None:
        self.require_open()
        if wait := self._guesses.wait(address):  # even for the right one, or guessing could go on
            raise Denied(429, f"too many wrong passwords; try again in {counted(wait, 'second')}", wait)
        right = hmac.compare_digest(_digest(password), self._password)
        self._guesses.record(address, right=right)
        if not right:
            if self._rate_limit.allows("wrong password"):
                log.warning("wrong password", address=address)
            raise Denied(401, "the password is wrong")
