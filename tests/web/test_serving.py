"""TLS, static files, a page that fails, and clients that dawdle or crowd in."""

import asyncio
import gzip
import json
import re
import shlex
import socket
import ssl
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from structlog.testing import capture_logs

from epagent.commands.control_socket import ask
from epagent.config.web import WebSettings
from epagent.plugin import PluginError
from epagent.web.listener import MAX_CONNECTIONS, Listener
from epagent.web.server import WebServer
from epagent.web.snapshot import Snapshot
from epagent.web.templating import CHART_LIBRARY, assets
from tests.support import PATIENCE, free_port, wait_for
from tests.support.cell import config
from tests.support.site import PASSWORD

MANUAL = Path(__file__).parents[2] / "docs/configuration.md"
IMPATIENT = """
import sys
from epagent.cli import main
from epagent.web import auth, listener
auth.BODY_SECONDS, listener.IDLE_SECONDS = 4.0, 3.0
sys.exit(main())
"""


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """Two folders, each with what the manual's line makes."""
    line = re.search(r"openssl req .*", MANUAL.read_text())[0].replace("192.168.0.10", "127.0.0.1")
    folders = [tmp_path_factory.mktemp("tls") for _ in range(2)]
    for folder in folders:
        subprocess.run(shlex.split(line), cwd=folder, check=True, capture_output=True)
    return folders


def trusting(folder):
    return ssl.create_default_context(cafile=folder / "web-cert.pem")


def connect(site, cleanup, source="127.0.0.1"):
    return cleanup.enter_context(socket.create_connection(("127.0.0.1", site.port), PATIENCE, (source, 0)))


def is_closed(client):
    try:
        return client.recv(1) == b""
    except ConnectionResetError:
        return True


def test_tls_with_credentials_and_a_renewed_certificate(make_site, certificates, tmp_path, cleanup):
    def install(certificate, key):
        (tmp_path / "cert").write_bytes((certificate / "web-cert.pem").read_bytes())
        (tmp_path / "web-key").write_bytes((key / "web-key.pem").read_bytes())

    def reload():
        return json.loads(ask(site.agent.folder / "state/control.sock", b"reload"))["warnings"]

    old, new = certificates
    install(old, new)
    (tmp_path / "web-password").write_text(PASSWORD)
    keys = f'cert_file = "{tmp_path}/cert"\nkey_credential = "web-key"\npassword_credential = "web-password"'
    site = make_site(password=None, web=keys, tls=trusting(old), env={"CREDENTIALS_DIRECTORY": str(tmp_path)})
    assert "page is off" in site.agent.status()["health"]["warnings"][0]
    with pytest.raises(ConnectionRefusedError):
        connect(site, cleanup)
    install(old, old)
    assert reload() == [] and site.command("status")["ok"]
    cookie = site.ask("/login", f"user=A&password={PASSWORD}", headers={"Origin": site.url}).headers[
        "Set-Cookie"
    ]
    assert "Secure" in cookie

    plain = connect(site, cleanup)
    plain.sendall(b"GET / HTTP/1.0\r\n\r\n")
    assert is_closed(plain)
    install(new, old)
    assert "keeps its old certificate" in reload()[0] and site.get("/healthz")[0] == 200
    install(new, new)
    site.tls = trusting(new)
    assert reload() == []
    connect(site, cleanup)  # in mid-handshake when the daemon stops
    browser = {"Cookie": cookie.partition(";")[0], "Origin": site.url}
    assert site.get("/api/v1/command", body="status", headers=browser)[0] == 200
    site.agent.stop()
    assert {entry["event"] for entry in site.agent.log() if entry["level"] == "error"} == {"web failed"}


def test_a_bad_certificate_or_key_is_named(certificates, tmp_path):
    cert, key, other = (
        certificates[n] / f"web-{kind}.pem" for n, kind in ((0, "cert"), (0, "key"), (1, "key"))
    )
    locked, both = tmp_path / "locked", tmp_path / "both"
    subprocess.run(
        ["openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:four", "-out", locked], check=True
    )
    both.write_bytes(cert.read_bytes() + key.read_bytes())
    assert WebSettings(cert_file=both).read_certificate()
    for cert_file, key_file, words in (
        (tmp_path / "none", key, "cannot read web.cert_file .* No such file"),
        (cert, tmp_path, "cannot read web.key_file .* Is a directory"),
        (key, cert, "web.cert_file .* holds no certificate"),
        (cert, None, "holds no private key .* set web.key_file"),
        (cert, other, "belongs to another certificate"),
        (cert, locked, "has a passphrase"),
    ):
        with pytest.raises(PluginError, match=words):
            WebSettings(cert_file=cert_file, key_file=key_file).read_certificate()


def test_static_files_are_compressed_and_fetched_once(site):
    connection = site.connect()
    connection.request("GET", f"/static/{CHART_LIBRARY}", headers={"Accept-Encoding": "gzip, br"})
    response = connection.getresponse()
    assert gzip.decompress(response.read()) == assets()[CHART_LIBRARY].read_bytes()
    connection.close()
    known = {"If-None-Match": response.headers["ETag"]}
    assert site.get(f"/static/{CHART_LIBRARY}", headers=known) == (304, "")
    assert site.get("/static/style.css", headers=known) == (200, assets()["style.css"].read_text())
    for name in ("none.js", "..%2Fserver.py", "..%2Fstatic%2Flive.js"):
        assert site.get(f"/static/{name}")[0] == 404


def test_a_crowd_from_one_address_shuts_out_nobody(site, cleanup):
    other = connect(site, cleanup, "127.0.0.2")
    crowd = [connect(site, cleanup) for _ in range(MAX_CONNECTIONS + 20)]
    assert site.get("/healthz")[0] == 200
    for client in crowd[:20]:
        client.settimeout(5)  # so that it is not the idle time that closes them
        assert is_closed(client)
    other.sendall(b"GET /healthz HTTP/1.0\r\nHost: localhost\r\n\r\n")
    assert b" 200 " in other.recv(100)


def test_a_page_that_fails_offers_a_retry_and_is_logged(make_gateway, monkeypatch):
    engine, port = make_gateway(config()).engine, free_port()
    status, tally = engine.board.status_and_counts()
    now = Snapshot(engine.config, status, "", {}, **tally._asdict())
    monkeypatch.setattr("epagent.web.views.monitor.gather", lambda *_: 1 / 0)

    async def ask():
        server = WebServer(WebSettings(port=port), lambda: now, None)
        await server.start()
        try:
            async with aiohttp.request(
                "GET", f"http://127.0.0.1:{port}/monitor?name=grasp", headers={"Accept": "text/html"}
            ) as answer:
                return answer.status, await answer.text()
        finally:
            await server.stop()

    with capture_logs() as logged:
        code, text = asyncio.run(ask())
    assert code == 500 and 'href="./monitor?name=grasp">Try again' in text and "division" not in text
    assert [entry["path"] for entry in logged if entry["event"] == "page failed"] == ["/monitor"]


@pytest.mark.slow
def test_clients_that_stall_are_dropped(make_site, cleanup):
    def holds(client):
        """Whether the daemon's end of it is still there."""
        ends = f":{site.port:04X} 0100007F:{client.getsockname()[1]:04X} "
        return ends in Path("/proc/net/tcp").read_text()

    site = make_site(command=(sys.executable, "-c", IMPATIENT))
    silent, half_a_head, half_a_body, deaf = (connect(site, cleanup) for _ in range(4))
    half_a_head.sendall(b"GET / HTTP/1.1\r\nHost: loc")
    head = "POST /login HTTP/1.1\r\nHost: localhost\r\nAccept: application/json\r\nContent-Length: 99\r\n\r\n"
    half_a_body.sendall(f"{head}user".encode())
    deaf.sendall(f"GET /static/{CHART_LIBRARY} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode() * 10)
    assert holds(deaf)
    assert is_closed(silent) and is_closed(half_a_head)
    assert b" 408 " in half_a_body.recv(100)  # later than the idle time, so a request under way is spared
    wait_for(lambda: not holds(deaf))


@pytest.mark.slow
def test_a_download_that_nobody_takes_is_given_up(monkeypatch, cleanup):
    """It is being answered, so it never counts as idle."""
    monkeypatch.setattr("epagent.web.listener.IDLE_SECONDS", 1.0)

    async def serve():
        listener, given_up, port = Listener(), asyncio.Event(), free_port()

        async def endless(request):
            response = web.StreamResponse()
            with listener.answering(request), suppress(OSError):
                await response.prepare(request)
                while True:
                    await response.write(bytes(2**16))
            given_up.set()
            return response

        await listener.start("127.0.0.1", port, web.Server(endless))
        cleanup.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(
            b"GET / HTTP/1.0\r\n\r\n"
        )
        await asyncio.wait([asyncio.create_task(given_up.wait())], timeout=PATIENCE)
        await listener.stop()
        return given_up.is_set()

    assert asyncio.run(serve())
