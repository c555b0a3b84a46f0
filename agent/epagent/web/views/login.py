"""/login and /logout. They answer a form with a page, and a script that accepts JSON with a reply."""

import re
from urllib.parse import parse_qsl

from aiohttp import web

from epagent.web.auth import Denied, read_body
from epagent.web.site import Site

_MAX_FORM_BYTES = 16 * 1024
_MAX_NAME = 40


def routes(site: Site) -> list[web.RouteDef]:
    async def form(request: web.Request, fields: dict[str, str], problem: str) -> web.Response:
        """The name is not filled in again, as it may be the password."""
        after = _own_path(fields.get("next", ""))
        return await site.page(request, "login", max_name=_MAX_NAME, next=after, problem=problem)

    async def show(request: web.Request) -> web.Response:
        return await form(request, {"next": request.query.get("next", "")}, site.gate.why_closed())

    async def sign_in(request: web.Request) -> web.Response:
        fields: dict[str, str] = {}
        try:
            site.gate.require_open()
            fields = dict(parse_qsl((await read_body(request, _MAX_FORM_BYTES)).decode(errors="replace")))
            name, password = _person(fields.get("user", "")), fields.get("password", "")
            if name == password.strip():  # names are logged and shown
                raise Denied(400, "type your name in the name field, and not the password")
            response = _done(request, f"signed in as {name}", _own_path(fields.get("next", "")))
            site.gate.sign_in(request, response, name, password)
        except Denied as denied:
            if _wants_json(request):
                raise
            response = await form(request, fields, str(denied))
            response.set_status(denied.status)
            response.headers.update(denied.headers)
        return response

    async def sign_out(request: web.Request) -> web.Response:
        response = _done(request, "signed out", "./")
        site.gate.sign_out(request, response)
        return response

    return [web.get("/login", show), web.post("/login", sign_in), web.post("/logout", sign_out)]


def _wants_json(request: web.Request) -> bool:
    return "application/json" in request.headers.get("Accept", "")


def _done(request: web.Request, message: str, after: str) -> web.Response:
    if _wants_json(request):
        return web.json_response({"ok": True, "message": message})
    return web.Response(status=303, headers={"Location": after})


def _person(typed: str) -> str:
    name = " ".join(typed.split())
    if not 0 < len(name) <= _MAX_NAME or not name.isprintable():
        raise Denied(400, f"type your name, with at most {_MAX_NAME} characters")
    return name


def _own_path(path: str) -> str:
    """Returns the path if it is one of these pages. Signing in must not lead on to another site."""
    return path if re.fullmatch(r"(?:\.?/)?[a-z]*(?:\?[!-~]{0,2000})?", path) and path else "./"
