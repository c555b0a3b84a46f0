"""Decides who may act: people by their session, and programs by the password."""

import hashlib
import hmac
import unicodedata
from typing import NamedTuple

from aiohttp import web

from epagent.config.web import WebSettings
from epagent.logs import Brake, log
from epagent.web.access.denied import Denied
from epagent.web.access.guesses import Guesses
from epagent.web.access.origins import Origins
from epagent.web.access.sessions import SESSION_SECONDS, Sessions


class Access(NamedTuple):
    """What a template knows."""

    enabled: bool = False
    user: str | None = None


class Actor(NamedTuple):
    origin: str
    name: str | None  # of the session, if it is a person


def _digest(password: str) -> bytes:
    """Of one length, so that comparing tells nothing. Keyboards differ in how they compose accents."""
    text = unicodedata.normalize("NFC", password.strip())
    return hashlib.sha256(text.encode(errors="backslashreplace")).digest()


class Gate:
    def __init__(self, settings: WebSettings) -> None:
        self._settings = settings
        self.origins = Origins(settings)
        self._cookie = f"epagent-{settings.port}"  # a browser keeps one set for all ports of a host
        self._password = b""  # its digest; empty while actions are off
        self._sessions, self._guesses, self._brake = Sessions(), Guesses(), Brake()

    def set_password(self, password: str | None) -> None:
        """Another one ends all sessions."""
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
        """Empty if actions are on."""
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
            raise Denied(429, f"too many wrong passwords; try again in {wait} s", wait)
        right = hmac.compare_digest(_digest(password), self._password)
        self._guesses.note(address, right=right)
        if not right:
            if self._brake.allows("wrong password"):
                log.warning("wrong password", address=address)
            raise Denied(401, "the password is wrong")
