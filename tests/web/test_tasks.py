"""Whole tasks across the pages: on real machines' recordings, and in the demo."""

import csv
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from epagent.demo.cell import Cell, cell_story
from epagent.demo.stage import tell
from epagent.demo.station import PressStation, station_story
from tests.support.browsing import button, of_chart, press, screenshot, small_targets, word
from tests.support.presses import Presses
from tests.support.recordings import Recorded

pytestmark = pytest.mark.slow


class Person:
    """Works a page by touch alone, or else by keyboard alone."""

    def __init__(self, page, label, *, touches):
        self.page, self._label, self._touches = page, label, touches

    def choose(self, name):
        target = button(self.page, name).or_(self.page.get_by_role("link", name=name, exact=True)).last
        expect(target).to_be_visible()
        if self._touches:
            target.tap()
        else:
            press(self.page, name)

    def confirm(self, name):
        self.choose(name)
        expect(self.page.get_by_role("dialog")).to_be_visible()
        self.choose(name)

    def go(self, name):
        with self.page.expect_navigation():
            self.choose(name)

    def look(self, at):
        assert small_targets(self.page) == []
        screenshot(self.page, f"{self._label}-{at}")


def first_chart(page):
    figure = page.locator(".chart figure").first
    figure.scroll_into_view_if_needed()
    return figure.locator("canvas[aria-label]")


def answer_and_undo(person, site, part):
    page = person.page
    person.go("Good or bad?")
    expect(page.locator("#shown h2")).to_contain_text(f"Cycle {part}")
    person.look("alarm")
    person.choose("Acknowledge")
    expect(page.locator(".tile.acknowledged")).to_be_visible()
    trial = site.command("reject", cycle=part, dry_run=True)
    places = [button(page, name).bounding_box()["x"] for name in ("This was bad", "This was good")]
    person.choose("This was bad")
    expect(page.get_by_role("dialog")).to_contain_text(f"{trial['turned']} of {trial['recent']} would alarm")
    page.get_by_label("Name of the fault").fill("worn")
    person.choose("Teach it")
    expect(page.locator("#answers")).to_contain_text("Answered as bad: worn")
    assert [button(page, name).bounding_box()["x"] for name in ("Undo answer", "This was good")] == places
    (lesson,) = site.command("lessons")["lessons"]
    assert (lesson["cycle"], lesson["name"]) == (str(part), "worn") and "Night shift" in lesson["by"]
    person.look("taught")
    person.choose("Undo")
    expect(button(page, "This was bad")).to_be_visible()
    assert site.command("lessons")["lessons"] == []


def find_and_download(person, site, part):
    page = person.page
    person.go("Find a part")
    with page.expect_navigation():
        page.keyboard.type(f"{part}\n")
    expect(page.locator("td.part")).to_have_text([str(part)])
    person.look("found")
    person.go(str(part))
    with page.expect_download() as download:
        person.choose("Curves as CSV")
    headings, *rows = csv.reader(download.value.path().read_text("utf-8-sig").splitlines())
    assert headings == [
        "sample",
        *(f"{name} ({unit})" if unit else name for name, unit in site.units.items()),
    ]
    assert np.array_equal(np.array(rows, float)[:, 1:], site.recording.cycles[part])


def compare(person, site, verdicts):
    page, (*good, alarm) = person.page, verdicts
    person.go("Compare with good cycles")
    shown = [alarm, *good[:-4:-1]]
    labels = [
        f"{letter}{each['cycle']} ({each['result']})" for letter, each in zip("ABCD", shown, strict=True)
    ]
    expect(page.locator(".chart-legend li")).to_have_text(labels)
    sensor = list(site.units).index(alarm["deviation"]["sensor"])
    lines = of_chart(first_chart(page), "chart.data.datasets.map(line => line.data.map(point => point.y))")
    for line, verdict in zip(lines, shown, strict=True):
        assert line == pytest.approx(site.recording.cycles[int(verdict["cycle"])][:, sensor], abs=0.01)
    person.look("compare")


def read_trends(person, site, verdicts):
    page = person.page
    person.go("Trends")
    cycles = site.recording.baseline + len(verdicts)
    share = f"1 ({100 / len(verdicts):.3g}% of those judged)"
    expect(page.locator("main .facts dd")).to_have_text([str(cycles), share, "0"])
    expect(page.locator("#marks tr")).to_contain_text(
        ["Answer undone", "Answered as bad", "Baseline learned"]
    )
    expect(page.locator("#alarms")).to_have_text("▲ 1")
    # So short a history must not be a speck at the end of eight hours.
    assert of_chart(first_chart(page), "chart.scales.x.max - chart.scales.x.min") < 3_600_000
    person.look("trends")


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(("name", "size"), [("screw", (1600, 1000)), ("hydraulic", (768, 1024))])
def test_an_alarm_is_answered_and_its_part_found_and_studied(make_agent, make_page, name, size):
    site, is_tablet = Recorded(make_agent, name), size[0] < 1600
    page = make_page(*size, has_touch=is_tablet)
    person = Person(page, f"{name}-{size[0]}", touches=is_tablet)
    site.sign_in(page)
    page.goto(site.url)
    good = [part for part in site.later if site.recording.good[part]][:5]
    bad = next(part for part in site.later if not site.recording.good[part])
    verdicts = site.play([*good, bad])
    assert [verdict["result"] for verdict in verdicts] == ["ok"] * 5 + ["alarm"]
    expect(page.locator(".tile.alarm")).to_contain_text(verdicts[-1]["reason"])

    answer_and_undo(person, site, bad)
    find_and_download(person, site, bad)
    compare(person, site, verdicts)
    read_trends(person, site, verdicts)
    assert page.complaints == []


def test_each_answer_reaches_only_its_own_machine_and_recipe(tmp_path, cleanup, tablet):
    site, person = Presses(tmp_path / "presses", cleanup), Person(tablet, "presses", touches=True)
    site.press("b", "pin", range(200, 215), crashed=214)
    site.press("a", "pin", range(100, 115), crashed=114)
    site.sign_in(tablet)
    tablet.goto(site.url)
    expect(tablet.locator("#alarms")).to_have_text("▲ 2")
    person.look("overview")
    button(tablet.locator(".tile", has_text="grasp:b"), "Acknowledge").tap()
    expect(tablet.locator(".tile.acknowledged .name")).to_have_text(["grasp:b"])

    person.go("Good or bad?")
    person.choose("This was good")
    person.choose("Teach it")
    expect(word(tablet)).to_have_text("✓ OK")
    expect(tablet.locator("#alarms")).to_have_text("▲ 1")
    for monitor, recipe, cycles in [("a", "pin", ["114"]), ("a", "7", ["41"]), ("b", "pin", [])]:
        lessons = site.command("lessons", monitor=f"grasp:{monitor}", recipe=recipe)["lessons"]
        assert [lesson["cycle"] for lesson in lessons] == cycles
    person.choose("Shelve")
    person.choose("15 minutes")
    expect(word(tablet)).to_have_text("‖ SHELVED")
    assert not site.agent.status()["monitors"]["grasp:b"]["shelved_until"]

    person.go("Baseline")
    person.go("7")  # not the recipe that is running
    person.confirm("Relearn")
    expect(tablet.locator("#learning")).to_contain_text("0 of 13")
    site.press("a", "7", range(300, 313))
    expect(tablet.locator("#earlier")).to_be_visible()
    person.look("relearned")
    person.confirm("Roll back")
    expect(tablet.locator("#earlier")).to_have_count(0)
    person.go("Answers")
    expect(tablet.locator("#list td a")).to_have_text(["114", "41"])
    assert tablet.complaints == []


class StageWithAnOperator:
    """The demo's stage, where each verdict is read on the page, and the lesson is given there."""

    def __init__(self, stage, person):
        self._stage, self._person, self._page = stage, person, person.page
        self.learn = stage.learn

    def show(self, cycle):
        verdict = self._stage.show(cycle)
        self._page.goto(f"{self._stage.page}&cycle={verdict['cycle']}")
        expect(self._page.locator("#shown h2")).to_contain_text(verdict["result"].upper())
        if verdict["result"] == "alarm":
            expect(word(self._page)).to_have_text("▲ ALARM")
            expect(self._page.locator("main")).to_contain_text(verdict["reason"])
            self._person.look(verdict["cycle"])
        return verdict

    def reject(self, _cycle, name):
        self._person.choose("This was bad")
        self._page.get_by_label("Your name").fill("Inspection")
        self._page.get_by_label("Password").fill(self._stage.password)
        button(self._page, "Sign in").tap()
        self._page.get_by_label("Name of the fault").fill(name)
        self._person.choose("Teach it")
        expect(self._page.locator("#answers")).to_contain_text(f"Answered as bad: {name}")
        self._person.choose("Close")


@pytest.mark.parametrize(
    ("story", "stage", "fault", "parts", "axis"),
    [
        (cell_story, Cell, "loose gripper", ["109", "106"], "time (s)"),
        (station_story, PressStation, "bent pin", ["110", "107"], "travel (mm)"),
    ],
)
def test_the_demos_story_is_lived_through_its_page(cleanup, tablet, story, stage, fault, parts, axis):
    stage, person = stage(cleanup), Person(tablet, f"demo-{fault.split()[-1]}", touches=True)
    stage.start()
    assert tell(story(), StageWithAnOperator(stage, person))
    expect(first_chart(tablet)).to_have_attribute("aria-label", re.compile(re.escape(f"over {axis}")))

    person.go("Find a part")
    tablet.get_by_role("combobox", name="Fault").select_option(fault)
    person.go("Find")
    expect(tablet.locator("td.part")).to_have_text(parts)
    assert [text for text in tablet.complaints if "401" not in str(text)] == []
