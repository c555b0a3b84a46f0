import csv
import io
import time
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from epagent.ingest.cycles.ids import read_id
from epagent.store import history
from epagent.web.filters import Filters, searches
from tests.support.browsing import screenshot
from tests.support.past import Past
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
    expect(tablet.locator(".answer")).to_have_text(f"Answered as bad: {FAULT}")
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
    expect(tablet.locator(".empty")).to_contain_text("filters hide it")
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
    with page.expect_navigation():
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


def test_the_form_agrees_with_its_list_and_keeps_what_was_typed(presses, make_page):
    page = make_page(768, 1024, timezone_id=ZONE)
    result, since, until = (page.get_by_label(label) for label in ("Result", "From", "Until"))
    page.goto(f"{presses.url}/find?result=alarm")
    result.select_option("ok")
    since.fill("2026-03-02T08:00")
    until.fill("2026-03-01T08:00")
    with page.expect_navigation():
        page.get_by_role("button", name="Find").click()
    expect(page.locator("main .problem")).to_contain_text("(until)")
    assert [since.input_value(), until.input_value()] == ["2026-03-02T08:00", "2026-03-01T08:00"]
    page.go_back()
    expect(page.locator("td.part")).to_have_text(["50", "41"])
    assert [each.input_value() for each in (result, since, until)] == ["alarm", "", ""]


@pytest.mark.parametrize("part", ["41", "A0104012345678901"])
def test_a_scan_never_lands_in_a_date(presses, tablet, part):
    keyboard, now = tablet.context.new_cdp_session(tablet), time.time()

    def type_keys(keys, pause):
        """With its own times, so that a slow test is still a fast scanner."""
        nonlocal now
        for key in keys:
            now += pause
            event = {"type": "keyDown", "key": key, "text": "\r" if key == "Enter" else key, "timestamp": now}
            keyboard.send("Input.dispatchKeyEvent", event)

    tablet.goto(f"{presses.url}/find?since=2020-01-01T00:00")
    tablet.get_by_label("From").focus()
    type_keys("0203", 0.15)  # a person
    expect(tablet.get_by_label("From")).to_have_value("2020-02-03T00:00")
    now += 1
    with tablet.expect_navigation():
        type_keys([*part, "Enter"], 0.01)
    assert parameters(tablet)["cycle"] == [part]
    expect(tablet.get_by_label("From")).to_have_value("2020-02-03T00:00")


@pytest.mark.parametrize("is_indexed", [False, True])
def test_an_id_is_found_with_or_without_the_separators_of_gs1(tmp_path, cleanup, is_indexed):
    past = Past(tmp_path / "state")
    cleanup.callback(past.close)
    same = ["10LOT\x1d21A7\x1d91X", "10LOT21A7\x1d91X", "\x1d10LOT21A791X", "10LOT21A791X"]
    for cycle in [*same, "10LOT\x1d21A7\x1d91", "10LOT\x1d21A7\x1d91XY", "10LOT\x1d21A8\x1d91X"]:
        past.add(cycle=cycle)
    past.add(cycle=same[0], monitor="other")
    past.settle() if is_indexed else past.commit()
    assert bool(past.one("SELECT count(*) FROM history_index")) == is_indexed
    for typed in same:
        found = history.page(past.connection, searches(past.connection, Filters("press", typed)), 10)
        assert [verdict.cycle for verdict in found.verdicts] == same[::-1]


def test_an_id_that_was_stored_shortened_is_found_as_it_was_sent(tmp_path, cleanup):
    past, sent = Past(tmp_path / "state"), "A7" * 150
    cleanup.callback(past.close)
    stored = past.add(cycle=read_id(sent))
    past.commit()
    assert stored.cycle != sent
    assert history.page(past.connection, searches(past.connection, Filters(cycle=sent)), 10).verdicts == [
        stored
    ]


def test_the_list_as_csv_has_every_match_and_text_stays_text(presses):
    assert (
        'href="find.csv?name=grasp%3Aa&amp;result=ok&amp;excel=1"'
        in presses.ask("/find?name=grasp:a&result=ok").text
    )
    rows = list(
        csv.DictReader(io.StringIO(presses.ask("/find.csv?name=grasp:a&since=2020-01-01T00:00").text))
    )
    assert [row["id"] for row in rows] == [verdict["id"] for verdict in presses.verdicts[4:]]
    assert rows[0]["cycle"].startswith("'=1+1;'@")


def test_a_bad_filter_is_explained_and_lists_nothing(presses):
    answer = presses.ask("/find?cycle=41&since=2026-03-02T00:00&until=2026-03-01T00:00")
    assert answer.status == 400 and "(until)" in answer.text
    assert 'value="41"' in answer.text and "<table" not in answer.text
    status, text = presses.get("/find.csv?name=grsap")
    assert status == 400 and "'grsap'" in text and "'grasp'" in text
