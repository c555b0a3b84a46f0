import csv
import io
import resource
import socket
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support import wait_for
from tests.support.browsing import screenshot
from tests.support.cell import LEARN, append, as_csv, config

HOSTILE = '=1+1;@x<img src=x onerror="document.title=1">'


@pytest.fixture
def site(make_site):
    return make_site(password=None)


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


def test_text_stays_text_in_pages_and_spreadsheets(site, cell):
    site.send(cell.learning() + [reading | {"cycle": HOSTILE} for reading in cell.readings("X")])
    for path in ("/", "/monitor?name=grasp", "/monitor?name=grasp&cycle=%27%20OR%201%3C3"):
        status, page = site.get(path)
        assert status == 200 and "&lt;img" in page and "<img" not in page
    exported = site.get("/history.csv")[1]
    assert exported.replace("\r\n", "\n") == site.agent.cli("history").stdout
    assert len(exported.splitlines()) == LEARN + 2
    for delimiter in ",;":
        cells = [text for row in csv.reader(io.StringIO(exported), delimiter=delimiter) for text in row]
        assert not [text for text in cells if text.lstrip('" ').startswith(("=", "+", "-", "@"))]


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


def test_a_port_that_is_taken_does_not_stop_the_monitoring(make_agent):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        agent = make_agent(config(more=f"[web]\nport = {taken.getsockname()[1]}")).start()
    assert "cannot listen on 127.0.0.1" in agent.status()["health"]["warnings"][0]


def test_metrics_and_health(site, cell):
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
