"""/review and /baseline, against the real daemon."""

import html
import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support import wait_for
from tests.support.browsing import screenshot
from tests.support.cell import LEARN, append, config
from tests.support.recordings import Recorded
from tests.support.reviewing import SteadyCell, confirm, queue, tap
from tests.support.strokes import press_config, stroke

LIMIT = '[[monitors.grasp.limits]]\nname = "push"\ntype = "max"\nsensor = "Tz"\nhigh = 500\n'


@pytest.fixture
def cell():
    return SteadyCell()


def relearn(site, cell, **fields):
    wait_for(lambda: site.command("relearn", monitor="grasp", **fields)["ok"])  # not while it calibrates
    made = len(site.agent.log("baseline ready"))
    site.send(cell.learning(**fields))
    wait_for(lambda: len(site.agent.log("baseline ready")) > made)
    assert site.command("lessons", monitor="grasp", **fields)["ok"]  # its reply follows the commit


def test_an_operator_answers_a_group_without_one_member_and_undoes_it(site, cell, tablet):
    site.send(cell.learning() + cell.readings("hhhXhhh"))
    assert queue(site) == queue(site, "") == [[14, 15, 16, 18, 19, 20], [17]]
    site.sign_in(tablet)
    tablet.goto(f"{site.url}/review?name=grasp")
    groups = tablet.locator(".group.alarm")
    expect(groups.first).to_contain_text(re.compile(r"6 alarms.*Fz is 1\d above normal", re.S))
    groups.first.locator("summary").tap()
    groups.first.get_by_role("checkbox", name=re.compile(r"Cycle 19\b")).tap()
    screenshot(tablet, "review-tablet")
    expect(groups.first.locator("[data-command]")).to_have_text(["Bad", "Good", "Dismiss"])
    tap(groups.first, "Bad")
    tablet.get_by_label("Name of the fault").fill("<b>heavy</b>")
    confirm(tablet, "Teach it", "5 ticked cycles")
    expect(tablet.locator("#queue")).not_to_contain_text("6 alarms")
    assert queue(site) == [[19], [17]]
    assert [note["name"] for note in site.command("lessons")["lessons"]] == ["<b>heavy</b>"]
    tap(tablet.locator("#reply"), "Undo")
    expect(groups.first).to_contain_text("6 alarms")

    tap(groups.first, "Good")
    confirm(tablet, "Teach it")
    expect(groups).to_have_count(1)
    tap(groups.first, "Dismiss")
    expect(groups).to_have_count(0)
    tap(tablet.locator("#reply"), "Undo")
    expect(groups).to_have_count(1)
    assert tablet.complaints == []


def test_what_is_settled_or_older_than_the_baseline_does_not_nag(site, cell):
    assert "Nothing to review" in site.get("/review")[1]
    assert "No baseline yet" in site.get("/baseline?name=grasp")[1]
    site.send(cell.learning() + cell.readings("hhhX"))
    assert queue(site) == [[14, 15, 16], [17]]
    assert site.command("accept", cycle=14)["ok"]
    assert queue(site) == queue(site, "name=grasp&page=9") == [[17]]
    assert "2 cycles would now" in site.get("/review")[1]
    relearn(site, cell)
    assert queue(site) == []
    assert site.command("rollback", whole=True)["ok"]
    assert queue(site) == [[17]]
    for path, status in {
        "review?page=x": 400,
        "review?name=x": 404,
        "baseline?name=grasp&recipe=x": 404,
    }.items():
        assert site.get(f"/{path}")[0] == status


def test_recipes_and_broken_limits_are_asked_about_apart(make_site, cell):
    site = make_site(config(monitor=f'recipe = "part"\n{LIMIT}'))
    broken = [reading | {"Tz": 600} for reading in cell.readings(".", part="<c>")]
    site.send(broken + cell.learning(part="a") + cell.learning(part="b"))
    site.send(cell.readings("hh", part="a") + cell.readings("h", part="b"))
    assert (queue(site), queue(site, kind="limit")) == ([[28, 29], [30]], [[1]])
    limit = re.search(r'<section class="group limit".*?</section>', site.get("/review")[1], re.S)[0]
    assert "recipe &lt;c&gt;" in limit
    assert re.findall(r">(\w+)</button>", limit) == ["Dismiss"]
    assert site.command("dismiss", cycle=1)["ok"]
    assert queue(site, kind="limit") == []
    assert site.ask("/baseline?name=grasp").headers["Location"] == "baseline?name=grasp&recipe=b"
    assert f"Learning: 0 of {LEARN}" in site.get("/baseline?name=grasp&recipe=%3Cc%3E")[1]


def test_an_engineer_relearns_and_rolls_back_only_what_was_shown(site, cell, desktop):
    site.send(cell.learning())
    relearn(site, cell)
    relearn(site, cell)
    site.send(cell.readings("hX"))
    site.command("accept", cycle=40)
    site.sign_in(desktop)
    desktop.goto(f"{site.url}/baseline?name=grasp")
    earlier, reply = desktop.locator("#earlier"), desktop.locator("#reply")
    tap(earlier, "Roll back")
    site.command("reject", cycle=41, name="<i>crash</i>")  # while the question is open
    confirm(desktop, "Roll back", "deleted")
    expect(reply).to_contain_text("changed meanwhile")

    tap(desktop, "Relearn")
    confirm(desktop, "Relearn", "answers are kept")
    expect(desktop.locator("#learning")).to_contain_text(f"0 of {LEARN}")
    desktop.mouse.move(0, 0)
    site.send(cell.readings("..."))
    expect(desktop.locator("#learning")).to_contain_text(f"3 of {LEARN}")
    screenshot(desktop, "baseline-desktop")
    tap(desktop, "Stop learning")
    confirm(desktop, "Stop learning", "are dropped")
    expect(desktop.locator("#learning")).to_have_count(0)
    tap(earlier, "Roll back")
    confirm(desktop, "Roll back", "withdrawn")
    expect(earlier.locator("time")).to_have_count(1)
    assert site.command("lessons")["lessons"] == []
    assert ["409" in complaint for complaint in desktop.complaints] == [True]  # the refusal


@pytest.mark.slow
def test_a_group_beyond_one_request_is_split_and_stays_answered_after_a_restart(site, cell):
    site.send(cell.learning() + cell.readings("h" * 450))
    groups = queue(site)
    assert len(groups[0]) == 200
    assert site.command("reject", cycle=groups[0], alike=True)["ok"]
    site.agent.stop()
    site.agent.start()
    left = {cycle for page in (1, 2, 3) for group in queue(site, f"page={page}") for cycle in group}
    assert left == set(range(14, 464)) - set(groups[0])


@pytest.mark.slow
def test_near_misses_are_answered_as_good_or_bad(site, cell, tablet):
    site.send(cell.learning())
    one = cell.readings(".")
    site.send([each | {"cycle": 100 + at, "Fz": each["Fz"] + at / 10} for at in range(60) for each in one])
    near = [int(event["cycle"]) for event in site.agent.events() if 0.8 <= (event["score"] or 0) <= 1]
    groups = queue(site, kind="near")
    assert sorted(cycle for group in groups for cycle in group) == near
    site.sign_in(tablet)
    tablet.goto(f"{site.url}/review?name=grasp")
    group = tablet.locator(".group.near").filter(has_text=f"Cycle {groups[0][0]}")
    expect(group.locator(".words")).to_contain_text("Fz is high")
    screenshot(tablet, "review-near")
    tap(group, "Good")
    confirm(tablet, "Teach it")
    expect(group).to_have_count(0)
    assert site.metrics()["epagent_answered_passes", "grasp"] == len(groups[0])
    tap(tablet.locator("#reply"), "Undo")
    tap(group, "Bad")
    confirm(tablet, "Teach it")
    expect(group).to_have_count(0)
    assert site.metrics()["epagent_escapes", "grasp"] == len(groups[0])


@pytest.mark.slow
def test_alarms_whose_curves_were_pruned_since_they_were_grouped_can_only_be_dismissed(make_site):
    """The strokes are long, as small curves stay for as long as their verdicts."""
    site = make_site(press_config("samples = 400").replace("[agent]", "[agent]\nhistory_mb = 1"))

    def send(count, **options):
        done = len(site.agent.events())
        parts = range(done + 1, done + 1 + count)
        strokes = [stroke(part, samples=400, **options) for part in parts]
        append(site.agent.folder / f"{done}.in", strokes)  # a file that changes is read again whole
        site.agent.events(done + count)

    send(LEARN)
    send(2, gain=1.2)
    assert queue(site, "") == [[14, 15]]

    def is_pruned():
        send(20)
        return "no longer kept" in site.command("accept", cycle=15, dry_run=True)["message"]

    wait_for(is_pruned)
    groups = re.findall(r'<section class="group alarm".*?</section>', site.get("/review")[1], re.S)
    (group,) = (each for each in groups if "Cycle 14<" in each)
    assert re.findall(r">(\w+)</button>", group) == ["Dismiss"]
    assert site.command("dismiss", cycle=[14, 15])["ok"]
    assert [14, 15] not in queue(site, "")


@pytest.mark.slow
def test_a_damaged_baseline_is_shown_as_such_and_can_be_rolled_back(site, cell):
    site.send(cell.learning())
    relearn(site, cell)
    site.send(cell.readings("X"))
    site.agent.stop()
    with closing(sqlite3.connect(site.agent.folder / "state/state.db")) as connection, connection:
        connection.execute("UPDATE baselines SET value = zeroblob(99) WHERE key = 'grasp/2/'")
    site.agent.start()
    assert queue(site) == [[27]]
    text = site.get("/baseline?name=grasp")[1]
    assert "the stored baseline is damaged" in text
    (command,) = re.findall(r"data-command='([^']*)'[^>]*>Roll back<", text)
    assert site.command(**json.loads(html.unescape(command)))["ok"]
    assert "damaged" not in site.get("/baseline?name=grasp")[1]


@pytest.mark.slow
@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    ("name", "count", "size"), [("screw", 900, (768, 1024)), ("hydraulic", 400, (1600, 1000))]
)
def test_a_real_machines_queue_is_worked_off(make_agent, make_page, name, count, size):
    site, page = Recorded(make_agent, name), make_page(*size, has_touch=name == "screw")
    site.play(site.later[:count])
    good = site.recording.good
    site.sign_in(page)
    page.goto(f"{site.url}/review?name={name}")
    screenshot(page, f"review-{name}")
    while questions := queue(site, "", "question"):  # it has learned only from good cycles
        assert site.command("accept", cycle=[cycle for group in questions for cycle in group], alike=True)[
            "ok"
        ]
    expect(page.locator(".group.question")).to_have_count(0)
    answered = set()
    for _ in range(3):
        cycles, card = queue(site, "")[0], page.locator(".group.alarm").first
        expect(card).to_contain_text(f"{len(cycles)} alarm")
        is_good = np.mean(good[cycles]) >= 0.5
        others = [cycle for cycle in cycles if good[cycle] != is_good]
        if others and not card.locator("details[open] .members").count():
            card.locator("summary").last.click()
        for cycle in others:
            card.get_by_role("checkbox", name=re.compile(rf"Cycle {cycle}\s")).uncheck()
        cycles = [cycle for cycle in cycles if cycle not in others]
        tap(card, "Good" if is_good else "Bad")
        confirm(page, "Teach it")
        expect(page.locator("#reply")).to_contain_text("Answered")
        answered |= set(cycles)
        assert answered.isdisjoint(cycle for group in queue(site, "") for cycle in group)

    page.goto(f"{site.url}/answers?name={name}")
    expect(page.locator("#list tbody tr").first).to_contain_text(f"{len(cycles)} cycle")
    page.goto(f"{site.url}/baseline?name={name}")
    screenshot(page, f"baseline-{name}")
    assert page.complaints == []
