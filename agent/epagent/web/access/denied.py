"""A request that is turned away."""

from aiohttp import web


class Denied(Exception):
    def __init__(self, status: int, message: str, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = {"Retry-After": str(retry_after)} if retry_after else {}
        if status == 401:
            self.headers["WWW-Authenticate"] = "Bearer"

    def response(self) -> web.Response:
        """In the form of a command's reply."""
        reply = {"ok": False, "message": str(self)}
        return web.json_response(reply, status=self.status, headers=self.headers)
