"""Who may act, against the real daemon."""

import json
import re
import resource
from contextlib import nullcontext
from urllib.parse import urlencode

import pytest
from aiohttp.test_utils import make_mocked_request
from playwright.sync_api import expect

from epagent.cli import main
from epagent.commands.control_socket import ask
from epagent.config.reader import ConfigError, load_config
from epagent.config.web import WebSettings
from epagent.web.auth import BY_ADDRESS, MAX_SESSIONS, Denied, Guesses, Origins, Sessions
from tests.support import wait_for
from tests.support.browsing import screenshot
from tests.support.cell import as_csv, config
from tests.support.site import PASSWORD

ROUTE = "/api/v1/command"
UNSHELVE = json.dumps({"command": "unshelve", "monitor": "grasp", "by": "Maintenance"})
BEARER = {"Authorization": f"Bearer {PASSWORD}"}


def sign_in(site, user="Night shift", password=PASSWORD, after="", **options):
    return site.ask("/login", urlencode({"user": user, "password": password, "next": after}), **options)


def session(site, answer):
    """The headers that a browser sends from then on."""
    return {"Cookie": answer.headers["Set-Cookie"].partition(";")[0], "Origin": site.url}


def acts(site, headers, **options):
    return site.ask(ROUTE, "status", headers=headers, **options).status


def test_a_person_signs_in_acts_under_their_own_name_and_signs_out(site):
    answer = sign_in(site, " Night  <b>shift ", after="monitor?name=grasp")
    assert (answer.status, answer.headers["Location"]) == (303, "monitor?name=grasp")
    cookie = answer.headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie and "Secure" not in cookie
    operator = session(site, answer)
    site.ask(ROUTE, UNSHELVE, headers=operator)
    site.ask(ROUTE, UNSHELVE, headers=BEARER, source="127.0.0.2")
    page = site.ask("/actions")
    assert re.findall(r"<td>(.* at 127.*)</td>", page.text) == [
        "a program at 127.0.0.2 (Maintenance)",
        "the page at 127.0.0.1 (Night &lt;b&gt;shift)",
    ]
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert acts(site, {"Cookie": operator["Cookie"]}) == 401  # no browser posts without its Origin
    assert acts(site, operator | {"Cookie": operator["Cookie"] + "x"}) == 401
    assert site.ask("/logout", "", headers=operator).status == 303 and acts(site, operator) == 401

    for elsewhere in ("//other.example", "/\\other.example", "https://other.example", "/\t/other.example"):
        assert sign_in(site, after=elsewhere).headers["Location"] == "./"
    for name in ("", " ", "x" * 41, "a\u202eb", PASSWORD):
        refused = sign_in(site, name)
        assert refused.status == 400 and "Set-Cookie" not in refused.headers and PASSWORD not in refused.text
    assert sign_in(site, PASSWORD, "Night shift").status == 401
    assert PASSWORD not in site.agent.log_path.read_text()


def test_the_route_answers_with_a_fitting_status(site, cell):
    def answer(body, **headers):
        answered = site.ask(ROUTE, body, headers=BEARER | headers)
        assert answered.json["ok"] == (answered.status == 200)
        return answered

    shelve = '{"command": "shelve", "monitor": "grasp", "seconds": 60, "id": "7"}'
    assert answer(shelve, **{"Content-Type": "application/x-www-form-urlencoded"}).json["id"] == "7"
    assert site.agent.status()["monitors"]["grasp"]["shelved_until"]
    assert answer('{"command": "ack", "monitor": "gasp"}').status == 409
    for body in ("", "{", "reload", '{"command": "ack", "what": 1}', b"{\xff}", '{"by":' + "[" * 9999):
        assert answer(body).status == 400
    for command in ("import", "restore", "forget"):
        assert answer(json.dumps({"command": command, "monitor": "grasp"})).status == 403
    assert answer("", **{"Content-Length": str(2**30)}).status == 413  # before any of it is sent
    assert answer(iter([b" " * 2**16] * 128 + [b" "])).status == 413
    assert site.ask("/login", "x" * 20_000).status == 413
    assert site.ask(ROUTE).status == 405 and site.ask(ROUTE, "status").status == 401
    assert [entry["command"] for entry in site.agent.log("command")] == ["shelve", "ack"]

    for _ in range(49):
        site.command("unshelve")
    newest = site.ask("/actions").text
    older = site.ask("/" + re.search(r'href="(actions\?before=\d+)"', newest)[1]).text
    assert re.findall(r'id="action-(\d+)', newest + older) == [str(n) for n in range(51, 0, -1)]
    assert "Older" not in older and site.ask("/actions?before=" + "9" * 30).status == 400

    resource.prlimit(site.agent.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    site.agent.folder.joinpath("a.in").write_bytes(as_csv(cell.readings(".")))
    wait_for(lambda: site.get("/healthz")[0] == 503)
    assert answer(UNSHELVE).status == 503


def test_other_sites_cannot_make_a_browser_act(site):
    operator = session(site, sign_in(site))
    others = ("http://other.example", "null", "http://127.0.0.1:1", site.url.replace("http", "https"), "")
    for origin in others:
        for path in (ROUTE, "/logout"):
            assert site.ask(path, "status", headers=operator | BEARER | {"Origin": origin}).status == 403
        assert sign_in(site, headers={"Origin": origin}).status == 403
    assert acts(site, operator | {"Host": "other.example", "Origin": "http://other.example"}) == 421
    assert acts(site, operator) == 200


@pytest.mark.parametrize(
    ("name", "keys", "allowed"),
    [
        ("192.168.0.10:8080", {}, True),
        ("[fd00::1]:8080", {}, True),
        ("gateway", {}, True),
        ("gateway.local:8080", {}, True),
        ("rebound.example:8080", {}, False),
        ("192.168.0.10.rebound.example:8080", {}, False),
        ("cell7.example:8080", {"url": "http://Cell7.example:8080/"}, True),
    ],
)
def test_on_the_network_a_name_that_a_stranger_could_own_may_not_act(name, keys, allowed):
    request = make_mocked_request("POST", ROUTE, {"Host": name, "Origin": f"http://{name}"})
    with nullcontext() if allowed else pytest.raises(Denied, match=r"set web\.url"):
        Origins(WebSettings(host="0.0.0.0", **keys)).check_origin(request)


def test_guessing_is_slow_and_locks_out_nobody_who_is_in(site):
    wrong = {"Authorization": "Bearer hunter2", "X-Forwarded-For": "10.0.0.1"}
    operator = session(site, sign_in(site, source="127.0.0.2"))
    assert acts(site, BEARER, source="127.0.0.9") == 200
    tries = [sign_in(site, password="hunter2", source="127.0.0.2").status for _ in range(3)]
    tries += [acts(site, wrong, source="127.0.0.2") for _ in range(3)]
    assert tries == [401] * 5 + [429]
    refused = sign_in(site, source="127.0.0.2")
    assert refused.status == 429 and 0 < int(refused.headers["Retry-After"]) <= 60
    assert [acts(site, wrong, source=f"127.0.1.{n}") for n in range(1, 17)] == [401] * 15 + [429]
    assert acts(site, BEARER, source="127.0.0.3") == 429
    assert acts(site, operator, source="127.0.0.2") == acts(site, BEARER, source="127.0.0.9") == 200
    assert len(site.agent.log("wrong password")) == 1 and "hunter2" not in site.agent.log_path.read_text()


def test_the_wait_after_guesses_ends():
    now = [1000.0]
    limit = Guesses(lambda: now[0])
    for _ in range(BY_ADDRESS):
        limit.record("a", right=False)
        now[0] += 1
    assert (limit.wait("a"), limit.wait("b")) == (55, 0)
    now[0] += 55
    assert limit.wait("a") == 0


def test_sessions_are_bounded_in_age_and_number():
    now = [0.0]
    kept = Sessions(lambda: now[0])
    first, second, *_ = [kept.open(str(n)) for n in range(MAX_SESSIONS + 1)]
    now[0] = 13 * 3600
    assert (kept.name_of(first), kept.name_of(second)) == (None, "1")
    now[0] = 14 * 3600
    assert kept.name_of(second) is None


def test_a_reload_takes_the_password_as_it_is_now(site):
    def reload():
        return json.loads(ask(site.agent.folder / "state/control.sock", b"reload"))["warnings"]

    file, operator = site.agent.folder / "password", session(site, sign_in(site))
    assert reload() == [] and acts(site, operator) == 200
    file.write_bytes("\ufeffsésame\r\n".encode())
    assert reload() == [] and acts(site, operator) == acts(site, BEARER) == 401
    assert acts(site, {"Authorization": "bearer sésame".encode()}) == 200
    operator = session(site, sign_in(site, password="se\u0301same"))
    for spoil, words in ((lambda: file.write_text(" \n"), "is empty"), (file.unlink, "No such file")):
        spoil()
        assert words in reload()[0] and words in site.agent.status()["health"]["warnings"][0]
        assert acts(site, operator) == acts(site, {"Authorization": "Bearer "}) == 403
        assert sign_in(site, password="").status == 403 and site.get("/")[0] == 200
    file.write_text("sésame")
    assert reload() == [] and acts(site, operator) == 401 and sign_in(site, password="sésame").status == 303


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["", "\n", " \r\n\r\n"])
def test_a_password_file_as_people_save_it(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(f"größe 7{end}".encode(encoding))
    assert WebSettings(password_file=tmp_path / "a").read_password() == "größe 7"


@pytest.mark.parametrize(
    ("data", "words"),
    [(b"", "empty"), (b"hush\nhush", "one line"), (b"hush\xe9", "not UTF-8"), (b"hush" * 10**5, "too large")],
    ids=["empty", "lines", "latin", "large"],
)
def test_check_names_a_password_that_cannot_be_used(tmp_path, capfd, data, words):
    (tmp_path / "p").write_bytes(data)
    (tmp_path / "a.toml").write_text(config(more='[web]\npassword_file = "p"'))
    assert main(["check", "-c", str(tmp_path / "a.toml")]) == 0
    said = capfd.readouterr().out
    assert re.search(f"actions are off: web.password_file: .*{words}", said) and "hush" not in said


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('password_file = "a"\npassword_credential = "b"', "only one of"),
        ('password_credential = "../b"', "password_credential"),
        ('key_file = "a"', "needs its `cert_file`"),
        ('url = "https://cell7.example/epagent"', "no path"),
    ],
)
def test_keys_that_do_not_fit_are_refused(tmp_path, keys, words):
    (tmp_path / "a.toml").write_text(config(more=f"[web]\n{keys}"))
    with pytest.raises(ConfigError, match=words):
        load_config(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("keys", "exposed"),
    [
        ({}, False),
        ({"host": "0.0.0.0"}, True),
        ({"host": "0.0.0.0", "password_credential": None}, False),
        ({"host": "0.0.0.0", "cert_file": "a"}, False),
        ({"host": "0.0.0.0", "url": "https://cell7.example"}, True),
        ({"url": "https://cell7.example"}, False),
        ({"url": "http://cell7.example"}, True),
        ({"url": "http://[::1]:81"}, False),
    ],
)
def test_when_the_password_would_cross_the_network_in_the_clear(keys, exposed):
    assert bool(WebSettings(**{"password_credential": "a"} | keys).exposure()) == exposed


def test_behind_a_proxy(make_site):
    site = make_site(web='url = "http://cell7.example"')
    assert "without TLS" in site.agent.status()["health"]["warnings"][0]
    assert site.agent.log("actions without TLS")[0]["level"] == "warning"
    site.agent.edit("http://cell7.example", "https://cell7.example:443")
    assert json.loads(ask(site.agent.folder / "state/control.sock", b"reload"))["warnings"] == []
    for host in ("cell7.example", f"127.0.0.1:{site.port}"):  # proxies differ in which they send
        proxy = {"Host": host, "Origin": "https://cell7.example", "X-Forwarded-For": "10.6.6.6, 10.0.0.7"}
        answer = sign_in(site, headers=proxy)
        assert "Secure" in answer.headers["Set-Cookie"]
        operator = session(site, answer) | proxy
        site.ask(ROUTE, UNSHELVE, headers=operator)
        assert acts(site, operator | {"Origin": "https://other.example"}) == 403
    assert [entry["origin"] for entry in site.agent.log("command")] == [
        "the page at 10.0.0.7 (Night shift)"
    ] * 2


@pytest.mark.slow
def test_signing_in_and_the_record_in_a_browser(site, tablet):
    tablet.goto(f"{site.url}/login?next=actions")
    form = tablet.locator("main")
    for password in ("guess", PASSWORD):
        screenshot(tablet, "login")
        form.get_by_label("Your name").fill("Night shift")
        form.get_by_label("Password").fill(password)
        form.get_by_role("button", name="Sign in").tap()
        expect(form).to_contain_text("Nobody has done" if password == PASSWORD else "password is wrong")
    assert tablet.evaluate("document.cookie") == "" and not any("sesame" in url for url in tablet.fetched)
    shelve = json.dumps({"command": "shelve", "monitor": "grasp", "seconds": 600})
    tablet.evaluate("body => fetch('api/v1/command', {method: 'POST', body})", shelve)
    site.command("undo", monitor="grasp", by="MES")
    tablet.reload()
    expect(tablet.locator("tbody tr")).to_contain_text(["Refused", "(Night shift)"])
    screenshot(tablet, "actions")
    tablet.get_by_role("button", name="Sign out").tap()
    expect(tablet.get_by_role("link", name="Sign in")).to_be_visible()
