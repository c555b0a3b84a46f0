import csv
import io
import os
import resource
import shutil
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.support import PATIENCE, free_port, wait_for
from tests.support.cell import LEARN, append, as_csv, config

HOSTILE = '=1+1;@x<img src=x onerror="document.title=1">'


class Site:
    def __init__(self, make_agent):
        self.port = free_port()
        self.agent = make_agent(config(more=f"[web]\nport = {self.port}")).start()
        self.url = f"http://127.0.0.1:{self.port}"

    def send(self, readings):
        before = len(self.agent.events())
        append(self.agent.folder / "a.in", readings)
        self.agent.events(before + len(readings) // 15)

    def get(self, path, **options):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(urllib.request.Request(self.url + path, **options)) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metrics(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.fixture
def site(make_agent):
    return Site(make_agent)


@pytest.fixture
def tablet():
    """A page in headless Chromium, with a list of whatever it complained of or fetched."""
    chromium = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=quiet) as browser,
    ):
        page = browser.new_page(viewport={"width": 820, "height": 1100}, has_touch=True)
        page.complaints, page.fetched = [], []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(error))
        page.on("request", lambda request: page.fetched.append(request.url))
        page.set_default_timeout(1000 * PATIENCE)
        expect.set_options(timeout=1000 * PATIENCE)
        yield page


def screenshot(page, name):
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if folder := os.environ.get("EPAGENT_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def test_the_page_follows_the_machine(site, tablet, cell):
    tablet.goto(site.url)
    expect(tablet.locator("tr", has_text="grasp")).to_contain_text("LEARNING")
    site.send(cell.learning() + cell.readings("." * 30 + "X."))
    expect(tablet.locator("tr", has_text="grasp").first).to_contain_text("▲ ALARM")
    expect(tablet.locator("tr", has_text="source arm")).to_contain_text("UP")
    screenshot(tablet, "overview")
    tablet.get_by_role("link", name="cycle 44").tap()
    expect(tablet.locator("figure")).to_have_count(6)
    expect(tablet.locator("figure:has(.marked) figcaption")).to_have_text("Fz ▲ deviation")
    expect(tablet.locator("figure:has(.marked) circle")).to_have_count(4)
    expect(tablet.locator("figure .band")).to_have_count(6)
    expect(tablet.locator(".control line.limit")).to_have_count(1)
    screenshot(tablet, "monitor")
    tablet.locator(".control a").nth(20).tap()
    expect(tablet.locator("h2", has_text="Cycle 21")).to_contain_text("OK")
    assert tablet.complaints == [] and all(url.startswith(site.url) for url in tablet.fetched)
    site.agent.stop()
    expect(tablet.get_by_role("alert")).to_contain_text("out of date")
    expect(tablet.get_by_role("alert")).to_be_visible()


def test_the_report_is_one_file_in_which_text_stays_text(make_agent, tablet, cell, tmp_path):
    readings = cell.learning() + cell.readings(".X") + [r | {"cycle": HOSTILE} for r in cell.readings("X")]
    with (tmp_path / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([readings[0], *(reading.values() for reading in readings)])
    make_agent(config()).cli("replay", "--report", tmp_path / "report.html", tmp_path / "a.csv")
    tablet.goto((tmp_path / "report.html").as_uri())
    expect(tablet.locator("main")).to_contain_text("16 cycles: 13 learning, 1 ok, 2 alarm")
    expect(tablet.locator("h2", has_text=HOSTILE)).to_have_count(1)
    expect(tablet.locator("figure")).to_have_count(18)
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
