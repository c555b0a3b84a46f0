"""The real daemon with its page, and a client for it."""

import http.client
import json
from typing import NamedTuple
from urllib.parse import urlencode

from prometheus_client.parser import text_string_to_metric_families

from tests.support import PATIENCE, free_port
from tests.support.cell import append, config

PASSWORD = "open sesame 42"


class Answer(NamedTuple):
    status: int
    text: str
    headers: http.client.HTTPMessage

    @property
    def json(self):
        return json.loads(self.text)


class Site:
    """`text` is a configuration without [web], and `web` more keys for that."""

    def __init__(self, make_agent, text=None, *, password=PASSWORD, web="", tls=None, **options):
        self.port, self.tls = free_port(), tls
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        keys = f"port = {self.port}\n{web}\n" + ('password_file = "password"\n' if password else "")
        self.agent = make_agent(f"{text or config()}\n[web]\n{keys}", **options)
        if password:
            (self.agent.folder / "password").write_text(f"{password}\n")
        self.agent.start()

    def send(self, readings):
        """Of the `cell` fixture. Returns once they are judged."""
        before = len(self.agent.events())
        append(self.agent.folder / "a.in", readings)
        self.agent.events(before + len(readings) // 15)

    def connect(self, source="127.0.0.1"):
        options = {"timeout": PATIENCE, "source_address": (source, 0)}
        if self.tls:
            return http.client.HTTPSConnection("127.0.0.1", self.port, context=self.tls, **options)
        return http.client.HTTPConnection("127.0.0.1", self.port, **options)

    def ask(self, path, body=None, *, method=None, headers=None, source="127.0.0.1"):
        connection = self.connect(source)
        try:
            connection.request(method or ("GET" if body is None else "POST"), path, body, headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.read().decode(errors="replace"), response.headers)
        finally:
            connection.close()

    def get(self, path, **options):
        """The status and the text."""
        return self.ask(path, **options)[:2]

    def command(self, command, **fields):
        """As a program. Returns the reply."""
        body = json.dumps({"command": command} | fields)
        return self.ask("/api/v1/command", body, headers={"Authorization": f"Bearer {PASSWORD}"}).json

    def sign_in(self, page, name="Night shift"):
        """Gives a browser's page a session."""
        answer = self.ask("/login", urlencode({"user": name, "password": PASSWORD}))
        cookie, _, token = answer.headers["Set-Cookie"].partition(";")[0].partition("=")
        page.context.add_cookies([{"name": cookie, "value": token, "url": self.url}])

    def metrics(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
