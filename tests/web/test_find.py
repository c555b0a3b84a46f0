import csv
import io
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

from playwright.sync_api import expect

from tests.support.browsing import screenshot
from tests.support.presses import FAULT, HOSTILE

ZONE = "Asia/Kolkata"


def parameters(page):
    return parse_qs(urlsplit(page.url).query)


def scan(page, text):
    with page.expect_navigation():
        page.keyboard.type(f"{text}\n")


def test_parts_are_scanned_one_after_another_and_compared(presses, tablet):
    listed = tablet.locator("td.part")
    tablet.goto(f"{presses.url}/find")
    scan(tablet, " 41.0 ")
    expect(listed).to_have_text(["41", "41"])
    expect(tablet.locator(".taught")).to_have_text(f"Taught as bad: {FAULT}")
    tablet.get_by_role("checkbox").last.tap()
    expect(tablet.get_by_role("checkbox").first).to_be_disabled()  # of another press
    screenshot(tablet, "find-part")
    scan(tablet, "99")  # although the focus has left the box
    expect(tablet.locator(".empty")).to_contain_text("Part 99 was not found")
    expect(tablet.locator(".empty time")).to_have_attribute("datetime", presses.verdicts[-1]["time"])
    screenshot(tablet, "find-nothing")

    tablet.get_by_label("Result").select_option("alarm")
    tablet.get_by_label("Result").focus()
    scan(tablet, "42")
    expect(tablet.locator(".empty")).to_contain_text("not under these filters")
    tablet.get_by_role("link", name="Show it").tap()
    listed.get_by_role("link", name="42").tap()
    expect(tablet.locator("h2", has_text="Cycle 42")).to_be_visible()

    tablet.goto(f"{presses.url}/find")
    tablet.get_by_role("combobox", name="Fault").select_option(FAULT)
    with tablet.expect_navigation():
        tablet.get_by_role("button", name="Find").tap()
    expect(listed).to_have_text(["50", "41"])
    for box in tablet.get_by_role("checkbox").all():
        box.tap()
    with tablet.expect_navigation() as compared:
        tablet.get_by_role("button", name="Compare").tap()
    alarms = [verdict["id"] for verdict in presses.verdicts if verdict["result"] == "alarm"]
    assert compared.value.ok and parameters(tablet) == {"name": ["grasp:a"], "cycle": alarms}
    assert tablet.complaints == []


def test_times_are_local_and_the_list_has_pages(presses, make_page):
    page = make_page(1600, 1000, timezone_id=ZONE)
    listed = page.locator("td.part")
    page.goto(f"{presses.url}/find?name=grasp:a")
    with page.expect_navigation():
        page.get_by_role("button", name="Last hour").click()
    expect(listed).to_have_text([HOSTILE, *map(str, range(60, 11, -1))])
    screenshot(page, "find-desktop")
    page.set_viewport_size({"width": 768, "height": 1024})
    screenshot(page, "find-upright")
    page.get_by_role("link", name="Older").click()
    expect(listed).to_have_text([*map(str, range(11, 0, -1))])

    start = datetime.fromisoformat(presses.verdicts[-1]["time"]) - timedelta(minutes=1)
    local = f"{start.astimezone(ZoneInfo(ZONE)):%Y-%m-%dT%H:%M}"
    page.get_by_label("Until").fill(local)
    with page.expect_navigation():
        page.get_by_role("button", name="Find").click()
    assert parameters(page)["until"] == [f"{start.astimezone(UTC):%Y-%m-%dT%H:%M}:00.000Z"]
    expect(page.locator(".empty")).to_contain_text("No cycle was found")
    expect(page.get_by_label("Until")).to_have_value(local)
    assert page.complaints == []


def test_the_list_as_csv_has_every_match_and_text_stays_text(presses):
    assert 'href="find.csv?name=grasp%3Aa&amp;result=ok"' in presses.ask("/find?name=grasp:a&result=ok").text
    rows = list(
        csv.DictReader(io.StringIO(presses.ask("/find.csv?name=grasp:a&since=2020-01-01T00:00").text))
    )
    assert [row["id"] for row in rows] == [verdict["id"] for verdict in presses.verdicts[4:]]
    assert rows[0]["cycle"].startswith("'=1+1;'@")


def test_a_bad_filter_is_explained_and_lists_nothing(presses):
    answer = presses.ask("/find?cycle=41&since=2026-03-02T00:00&until=2026-03-01T00:00")
    assert answer.status == 400 and "The end comes before the start" in answer.text
    assert 'value="41"' in answer.text and "<table" not in answer.text
    assert presses.get("/find.csv?name=grsap") == (
        400,
        "monitor: there is no monitor 'grsap'; did you mean 'grasp'?\n",
    )
