"""Answers on the page: Review empties and stays current, and every view shows the same answers."""

import csv
import io
import json
import re
from contextlib import closing

import pytest
from playwright.sync_api import expect

from epagent.store import history
from epagent.store.folder import connect
from epagent.web.filters import Filters, searches
from tests.support.browsing import of_chart, screenshot, small_targets
from tests.support.cell import LEARN, append, config
from tests.support.reviewing import SteadyCell, confirm, queue, tap

REVIEW = "/review?name=grasp"
FORMULA = '=1+1;@"<b>x'


@pytest.fixture
def cell():
    return SteadyCell()


def answers(site):
    """By cycle, the answers as the API shows them."""
    verdicts = site.ask("/api/v1/verdicts?limit=1000").json["verdicts"]
    return {int(each["cycle"]): each["answer"] for each in verdicts if "answer" in each}


def names(site):
    return {cycle: (answer["kind"], answer["name"]) for cycle, answer in answers(site).items()}


def open_review(site, page, user):
    site.sign_in(page, user)
    page.goto(site.url + REVIEW)
    return page.locator(".group.alarm")


def test_bad_on_a_group_names_all_of_its_cycles(site, cell):
    site.send(cell.learning() + cell.readings("hhhhh"))
    assert site.command("reject", cycle=queue(site)[0], alike=True, name="heavy")["ok"]
    assert site.get("/find?fault=heavy")[1].count("as bad: heavy") == 5
    assert site.get("/find?fault=heavy&result=ok")[1].count("as bad: heavy") == 0


@pytest.mark.slow
def test_review_empties_however_many_answers_and_names_there_are(site, cell):
    site.send(cell.learning() + cell.readings("X" * 60))
    for cycle in range(14, 74):
        assert site.command("reject", cycle=cycle, name=f"fault {cycle % 7}")["ok"]
    assert queue(site) == []
    assert site.command("undo", answer=answers(site)[20]["number"])["ok"]
    assert queue(site) == [[20]]


def test_a_search_by_an_answers_fault_reaches_beyond_the_latest_verdicts(make_gateway, cell, monkeypatch):
    monkeypatch.setattr("epagent.store.history.search._LOOKED_UP", 3)
    gateway = make_gateway(config())
    gateway.send(cell.learning() + cell.readings("." * 9))
    gateway.command("reject", cycle=[14, 18, 19, 20, 22], alike=True, name="burr")
    gateway.command("reject", cycle=21, name="dent")
    with closing(connect(gateway.engine.folder.database, "ro")) as connection:
        wanted = searches(connection, Filters(fault="burr"))
        first = history.page(connection, wanted, 2)
        rest = history.page(connection, wanted, 9, first.older)
    assert [int(verdict.cycle) for verdict in first.verdicts + rest.verdicts] == [22, 20, 19, 18, 14]


def test_review_refreshes_by_itself_and_keeps_what_was_unticked_or_typed(site, cell, tablet):
    site.send(cell.learning() + cell.readings("hhh"))
    groups = open_review(site, tablet, "Early shift")
    tablet.get_by_role("checkbox", name=re.compile(r"Cycle 15\b")).tap()
    tap(groups.first, "Bad")
    tablet.get_by_label("Name of the fault").fill("heavy")
    site.send(cell.readings("hX"))
    expect(groups).to_have_count(2)
    expect(groups.first).to_contain_text("4 alarms")
    expect(tablet.get_by_label("Name of the fault")).to_be_focused()
    # The operator is choosing among this group's cycles, and has not seen cycle 17.
    ticked = groups.first.locator("li:has(:checked)")
    expect(ticked).to_contain_text(["Cycle 16", "Cycle 14"])
    expect(ticked).to_have_count(2)
    confirm(tablet, "Teach it", "2 ticked cycles")
    expect(groups.first).to_contain_text("2 alarms")
    expect(ticked).to_contain_text(["Cycle 17", "Cycle 15"])
    assert names(site) == {14: ("reject", "heavy"), 16: ("reject", "heavy")}
    assert site.command("dismiss", cycle=18)["ok"]
    expect(groups).to_have_count(1)
    assert tablet.complaints == []

    tablet.route("**/review*", lambda route: route.fulfill(status=503, body="the state cannot be read"))
    site.send(cell.readings("X"))
    expect(tablet.locator("#lost")).to_contain_text("cannot be read", use_inner_text=True)
    tablet.unroute("**/review*")
    expect(groups).to_have_count(2)
    expect(tablet.locator("#lost")).to_be_hidden()


def test_the_slower_of_two_people_learns_who_answered_and_overrules_nobody(site, cell, make_page):
    site.send(cell.learning() + cell.readings("hhh"))
    early, late = make_page(has_touch=True), make_page(768, 1024, has_touch=True)
    early_groups, late_groups = open_review(site, early, "Early shift"), open_review(site, late, "Late shift")
    tap(late_groups.first, "Good")
    expect(late.get_by_role("dialog")).to_be_visible()
    tap(early_groups.first, "Bad")
    early.get_by_label("Name of the fault").fill("heavy")
    confirm(early, "Teach it")
    expect(early_groups).to_have_count(0)
    confirm(late, "Teach it")
    told = late.locator("#replacing")
    expect(told).to_contain_text(re.compile(r"bad: heavy.*Early shift.*\d\d:\d\d", re.S))
    screenshot(late, "second-answer", whole=False)
    tap(told, "Keep that answer")
    expect(late_groups).to_have_count(0)
    first = dict.fromkeys((14, 15, 16), ("reject", "heavy"))
    assert names(site) == first

    late.goto(f"{site.url}/monitor?name=grasp&cycle=15")
    tap(late, "This was good")
    tap(told, "Replace it")
    confirm(late, "Teach it")
    expect(late.locator("#answers")).to_contain_text(re.compile("as good.*Late shift", re.S))
    assert names(site) == first | {15: ("accept", None)}
    tap(late.locator("#reply"), "Undo")
    expect(late.locator("#answers")).to_contain_text(re.compile("as bad: heavy.*Early shift", re.S))
    assert names(site) == first


def test_every_view_of_a_part_shows_its_answer(site, cell):
    site.send(cell.learning() + cell.readings("....h"))
    assert site.command("reject", cycle=16, name=FORMULA, by="Lab")["ok"]
    assert site.command("accept", cycle=18)["ok"]
    downloads = [site.get(path)[1] for path in ("/history.csv", "/find.csv")]
    for text in (*downloads, site.agent.cli("history").stdout):
        rows = {row["cycle"]: row for row in csv.DictReader(io.StringIO(text))}
        assert [rows[cycle].get("answer") for cycle in ("16", "17", "18")] == ["bad", "", "good"]
        assert list(rows["16"])[9:] == ["fault", "answer", "answered_fault", "answered_by", "answered_at"]
        assert rows["16"]["answered_fault"] == "'=1+1;'@\"<b>x" and "Lab" in rows["16"]["answered_by"]
    printed = json.loads(site.agent.cli("history", "--json", "--fault", FORMULA).stdout)
    curves = site.ask("/api/v1/curves?monitor=grasp&cycle=16").json
    assert printed["answer"] == curves["verdict"]["answer"] == answers(site)[16]
    assert (printed["result"], printed["answer"]["name"]) == ("ok", FORMULA)
    for path in ("/find?cycle=16", "/compare?name=grasp&cycle=16", "/monitor?name=grasp&cycle=16"):
        assert "as bad: =1+1;@&#34;&lt;b&gt;x" in site.get(path)[1]
    assert "as good" in site.get("/find?cycle=18")[1]
    compared = site.get("/compare?name=grasp&cycle=18&good=3")[1]
    assert re.findall(r">cycle (\d+)</a>", compared) == ["18", "17", "15", "14"]


def test_a_withdrawn_answer_is_shown_as_such(site, cell):
    site.send(cell.learning() + cell.readings("X"))
    verdict = site.agent.events(LEARN + 1)[-1]
    site.agent.cli("export", site.agent.folder / "baseline.json")
    site.agent.cli("reject", "grasp", verdict["id"])
    site.agent.cli("import", site.agent.folder / "baseline.json")
    for path in ("/answers?name=grasp", f"/monitor?name=grasp&cycle={verdict['id']}"):
        assert "withdrawn" in site.ask(path).text


def test_answers_are_listed_with_their_conflicts_and_undone_whole_after_a_restart(site, cell, tablet):
    site.send(readings := cell.learning() + cell.readings("hhh"))
    assert site.command("reject", cycle=[14, 15, 16], alike=True, name=FORMULA, by="Setter")["ok"]
    site.send([reading | {"cycle": 7007} for reading in readings[-15:]])  # with the values of cycle 16
    site.sign_in(tablet)
    tablet.goto(f"{site.url}/monitor?name=grasp&cycle=7007")
    tap(tablet, "This was good")
    expect(tablet.get_by_role("dialog").locator(".problem").first).to_contain_text(FORMULA)
    expect(tablet.get_by_role("dialog")).not_to_contain_text("will pass")
    screenshot(tablet, "conflict-dialog", whole=False)
    assert site.metrics()["epagent_conflicts", "grasp"] == 0
    confirm(tablet, "Teach it")
    expect(tablet.locator("#answers .problem")).to_contain_text(FORMULA)

    site.agent.stop()
    site.agent.start()
    site.sign_in(tablet)
    assert site.metrics()["epagent_conflicts", "grasp"] == 1 and "1 conflict" in site.get(REVIEW)[1]
    tablet.goto(site.url)
    tablet.get_by_role("link", name="See 1 conflict").tap()
    expect(tablet.locator("#conflicts")).to_contain_text("7007")
    rows = tablet.locator("#list tbody tr")
    expect(rows).to_have_text(
        [re.compile("as good.*Night shift", re.S), re.compile("Setter.*3 cycles", re.S)]
    )
    screenshot(tablet, "answers")
    assert small_targets(tablet) == []
    tap(rows.last, "Undo")
    confirm(tablet, "Undo", "3 cycles")
    expect(rows).to_have_count(1)
    expect(tablet.locator("#conflicts")).to_have_count(0)
    assert [answer["kind"] for answer in answers(site).values()] == ["accept"]


def test_inspection_results_come_over_http_and_show_escapes_and_false_alarms(site, cell, tablet):
    site.send(cell.learning() + cell.readings(".....hXX"))
    tablet.goto(f"{site.url}/monitor?name=grasp")
    escapes, false_alarms = tablet.locator("#escapes dd"), tablet.locator("#false-alarms dd")
    expect(escapes).to_contain_text("Not known")
    results = [{"cycle": str(cycle), "good": cycle not in (14, 20, 21)} for cycle in range(14, 22)]
    others = [{"cycle": f"{number:040}", "good": False, "name": "crack"} for number in range(9992)]
    reply = site.command("answer", results=results + others)
    assert (reply["answered"], len(reply["unknown"])) == (8, 9992)
    expect(escapes).to_have_text(re.compile(r"^1 of the 5 passed"))
    expect(false_alarms).to_have_text(re.compile(r"^1 of the 3 alarmed"))
    screenshot(tablet, "monitor-quality")
    metrics, figures = site.metrics(), ("escapes", "answered_passes", "false_alarms", "answered_alarms")
    assert [metrics[f"epagent_{figure}", "grasp"] for figure in figures] == [1, 5, 1, 3]
    assert queue(site) == []


@pytest.mark.parametrize("is_live", [True, False])
def test_review_asks_first_about_the_learning_cycles_that_did_not_fit(make_site, cell, make_page, is_live):
    site = make_site(config().replace(f"learn = {LEARN}", "learn = 60"))
    learning = cell.readings("." * 20 + "X" + "." * 20 + "h" + "." * 18)
    if is_live:
        site.send(learning)
    else:
        append(recording := site.agent.folder / "earlier.jsonl", learning)
        site.agent.cli("learn", recording)
    site.send(cell.readings("h"))
    page = make_page(768, 1024, has_touch=True)
    site.sign_in(page)
    page.goto(site.url)
    asked = sorted(cycle for group in queue(site, kind="question") for cycle in group)
    assert {21, 42} <= set(asked) and site.metrics()["epagent_questions", "grasp"] == len(asked)
    for path in ("/baseline?name=grasp&recipe=", "/monitor?name=grasp", "/"):
        page.goto(site.url + path)
        link = page.get_by_role("link", name=f"Answer {len(asked)} questions")
        expect(link).to_be_visible()
        screenshot(page, f"questions-{path[1:].partition('?')[0] or 'overview'}")
    assert ("This was good" in site.get("/monitor?name=grasp&cycle=42")[1]) == is_live
    assert site.get("/baseline?name=grasp&recipe=")[1].count("above normal throughout") == 1
    link.tap()
    expect(page.locator(".group").first).to_have_class(re.compile("question"))
    crash, heavy = (page.locator(".group.question", has_text=f"Cycle {cycle}") for cycle in (21, 42))
    heavy.scroll_into_view_if_needed()
    assert of_chart(heavy.locator("canvas[aria-label^=Fz]").first, "chart.data.datasets[0].data.length") == 15
    crash.get_by_text("All sensors").tap()
    screenshot(page, "questions-review")
    tap(crash, "Bad")
    page.get_by_label("Name of the fault").fill("crash")
    confirm(page, "Teach it")
    expect(crash).to_have_count(0)
    assert names(site) == ({21: ("reject", "crash")} if is_live else {})
    tap(heavy, "Good")
    confirm(page, "Teach it")
    expect(heavy).to_have_count(0)
    site.send([reading | {"cycle": "again"} for reading in learning[41 * 15 : 42 * 15]])
    assert site.agent.events()[-1]["result"] == "ok"
    tap(page.locator("#reply"), "Undo")
    expect(heavy).to_have_count(1)
    assert page.complaints == []


def test_a_baseline_in_doubt_says_what_to_do_until_its_questions_are_answered(make_site, cell, make_page):
    site = make_site(config().replace(f"learn = {LEARN}", "learn = 60"))
    site.send(cell.readings("...h" * 15) + cell.readings("."))
    page = make_page(768, 1024, has_touch=True)
    site.sign_in(page)
    for path in ("/", "/monitor?name=grasp", "/baseline?name=grasp&recipe=", REVIEW):
        page.goto(site.url + path)
        expect(page.locator(".doubt")).to_be_visible()
        expect(page.locator("main")).to_contain_text("or relearn", use_inner_text=True)
        screenshot(page, f"doubt-{path[1:].partition('?')[0] or 'overview'}")
    assert site.metrics()["epagent_baseline_in_doubt", "grasp"] == 1
    questions = page.locator(".group.question")
    expect(questions.first.locator("[data-command]")).to_have_text(["Bad", "Good"])
    while left := questions.count():
        tap(questions.first, "Bad")
        confirm(page, "Teach it")
        expect(questions).not_to_have_count(left)
    expect(page.locator(".doubt")).to_have_count(0)
    site.send(cell.readings("h"))
    assert site.agent.events()[-1]["result"] == "alarm"
    assert site.metrics()["epagent_baseline_in_doubt", "grasp"] == 0
