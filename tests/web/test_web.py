"""The page without a password, the metrics, and the report."""

import csv
import io
import resource
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support import wait_for
from tests.support.agents import Agent
from tests.support.browsing import screenshot
from tests.support.cell import LEARN, Cell, append, as_csv, config
from tests.support.site import PASSWORD, Site

HOSTILE = '=1+1;@x<img src=x onerror="document.title=1">'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Without a password, and with four alarms. It is shared, so a test must not change its history."""
    with ExitStack() as cleanup:

        def make_agent(text):
            agent = Agent(tmp_path_factory.mktemp("web"), text)
            cleanup.callback(agent.kill)
            return agent

        site, cell = Site(make_agent, config(monitor='method = "paper"'), password=None), Cell()
        alarms = cell.readings("XXX") + [reading | {"cycle": HOSTILE} for reading in cell.readings("X")]
        site.send(cell.learning() + alarms)
        yield site


def test_the_report_is_one_file_in_which_text_stays_text(make_agent, tablet, cell, tmp_path):
    readings = cell.learning() + cell.readings(".X") + [r | {"cycle": HOSTILE} for r in cell.readings("X")]
    with (tmp_path / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([readings[0], *(reading.values() for reading in readings)])
    make_agent(config()).cli("replay", "--report", tmp_path / "report.html", tmp_path / "a.csv")
    tablet.goto((tmp_path / "report.html").as_uri())
    expect(tablet.locator("main")).to_contain_text("16 cycles: 13 learning, 1 ok, 2 alarm")
    expect(tablet.locator("h2", has_text=HOSTILE)).to_have_count(1)
    expect(tablet.locator("figure")).to_have_count(3 * 6 + 1)  # three cycles' sensors, and the scores
    screenshot(tablet, "report")
    assert tablet.locator("img").count() == 0 and tablet.complaints == [] and len(tablet.fetched) == 1


def test_text_stays_text_in_pages_and_spreadsheets(site):
    for path in ("/", "/monitor?name=grasp", "/monitor?name=grasp&cycle=%27%20OR%201%3C3"):
        status, page = site.get(path)
        assert status == 200 and "&lt;img" in page and "<img" not in page
    exported = site.get("/history.csv")[1]
    assert exported.replace("\r\n", "\n") == site.agent.cli("history").stdout
    assert len(exported.splitlines()) == LEARN + 5
    for delimiter in ",;":
        cells = [text for row in csv.reader(io.StringIO(exported), delimiter=delimiter) for text in row]
        assert not [text for text in cells if text.lstrip('" ').startswith(("=", "+", "-", "@"))]


def test_without_a_password_nothing_can_be_done(site):
    for bearer in ({}, {"Authorization": "Bearer "}, {"Authorization": f"Bearer {PASSWORD}"}):
        answer = site.ask("/api/v1/command", '{"command": "clear"}', headers=bearer)
        assert answer.status == 403 and "web.password_file" in answer.text
    assert site.ask("/login", "user=Ann&password=").status == 403
    assert site.agent.log("command") == []


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/", ["ALARM", "password_file"]),
        ("/monitor?name=grasp", ["ALARM", "password_file"]),
        ("/review", ['class="group alarm"', "password_file"]),
        ("/baseline?name=grasp", ["Baseline in force", "password_file"]),
        ("/answers?name=grasp", ["Not known", "password_file"]),
        ("/login", ["password_file"]),
        ("/actions", []),
    ],
)
def test_without_a_password_the_pages_only_show(site, path, words):
    page = site.ask(path)
    assert page.status == 200 and all(word in page.text for word in words)
    assert not [
        mark for mark in ("data-command", "checkbox", '"password"', "actions.js") if mark in page.text
    ]
    assert "frame-ancestors" not in page.headers["Content-Security-Policy"]


def test_it_is_read_only_and_answers_only_on_loopback(site):
    assert site.get("/", method="POST")[0] == 405
    assert site.get("/monitor?name=nothing")[0] == 404
    assert site.get("/", headers={"Host": "other.example"})[0] == 421
    listening = [
        line.split()[1] for line in Path("/proc/net/tcp").read_text().splitlines() if line.split()[3] == "0A"
    ]
    assert [address for address in listening if address.endswith(f":{site.port:04X}")] == [
        f"0100007F:{site.port:04X}"
    ]


def test_it_is_off_unless_configured(make_agent):
    assert make_agent(config()).start().log("status page") == []


def test_metrics_and_health(make_site, cell):
    site = make_site(password=None)
    append(site.agent.folder / "a.in", b"oops\n")
    site.send(cell.learning() + cell.readings(".X"))
    wait_for(lambda: site.metrics()["epagent_outbox_depth",] == 0)
    metrics = site.metrics()
    assert metrics["epagent_readings_total", "arm"] == 15 * (LEARN + 2)
    assert metrics["epagent_refused_total", "unreadable", "sources.arm"] == 1
    assert [metrics["epagent_verdicts_total", "grasp", r] for r in ("learning", "ok", "alarm")] == [
        LEARN,
        1,
        1,
    ]
    assert metrics["epagent_score", "grasp"] == site.agent.events()[-1]["score"]
    assert (
        metrics["epagent_last_reading_age_seconds", "arm"] > 0
        and metrics["epagent_state", "grasp", "alarm"] == 1
    )
    assert site.get("/healthz") == (200, "ok\n")
    resource.prlimit(site.agent.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    append(site.agent.folder / "a.in", as_csv(cell.readings(".")))
    wait_for(lambda: site.get("/healthz")[0] == 503)
    assert "cannot store the state" in site.get("/")[1] and site.metrics()["epagent_healthy",] == 0
