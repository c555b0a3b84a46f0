"""An operator's tasks, from start to end, in a browser and against the real daemon."""

import re
import resource
import signal
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from epagent.plugin import MonitorState
from epagent.plugin.outputs import ActiveAlarm, StateReason
from epagent.web.snapshot import other_reasons, shown_state
from tests.support import wait_for
from tests.support.browsing import button, press, screenshot, small_targets, word
from tests.support.cell import LEARN, MQTT_SOURCE, append, config
from tests.support.site import PASSWORD

HOSTILE = '<img src=x onerror="document.title=1">\'&'
MONITOR = "/monitor?name=grasp"
LIMIT = '[[monitors.grasp.limits]]\nname = "push"\ntype = "max"\nsensor = "Fz"\nhigh = 1000'


def lessons(site, **fields):
    return [
        (note["kind"], note["cycle"], note["name"])
        for note in site.command("lessons", monitor="grasp", **fields)["lessons"]
    ]


def state(site):
    return site.agent.status()["monitors"]["grasp"]


def open_signed_in(site, page, path=MONITOR):
    site.sign_in(page)
    page.goto(site.url + path)


def wait_for_refresh(page, cycles):
    expect(page.locator("#latest dd").first).to_have_text(str(cycles))


def test_an_alarm_is_answered_on_a_tablet(site, make_page, cell):
    tablet = make_page(has_touch=True, waits_to_tap=True, timezone_id="Asia/Kolkata", locale="en-GB")
    tablet.goto(site.url)
    expect(word(tablet)).to_have_text("○ LEARNING")
    site.send(cell.learning() + cell.readings("." * 20 + "h"))
    expect(word(tablet)).to_have_text("▲ ALARM")
    since = datetime.fromisoformat(state(site)["alarm"]["since"]).astimezone(ZoneInfo("Asia/Kolkata"))
    expect(tablet.locator(".tile time")).to_contain_text(f"{since:%H:%M:%S}")
    screenshot(tablet, "overview-alarm")
    assert small_targets(tablet) == []

    button(tablet, "Acknowledge").tap()
    tablet.get_by_label("Your name").fill("Night shift")
    tablet.get_by_label("Password").fill(PASSWORD)
    screenshot(tablet, "sign-in")
    button(tablet, "Sign in").tap()
    expect(tablet.locator("#reply")).to_contain_text("acknowledged: grasp")

    tablet.locator(".tile > a").tap()
    expect(tablet.locator("#shown h2")).to_contain_text("Cycle 34")
    screenshot(tablet, "monitor-alarm")
    assert small_targets(tablet) == []
    tablet.locator("#latest").scroll_into_view_if_needed()
    screenshot(tablet, "monitor-scores")
    button(tablet, "This was good").tap()
    expect(tablet.get_by_role("dialog")).to_contain_text("Teach cycle 34 as good?")
    expect(tablet.get_by_role("dialog")).to_contain_text("This ends the alarm.")
    assert lessons(site) == []
    button(tablet, "Teach it").tap()
    expect(word(tablet)).to_have_text("✓ OK")
    expect(tablet.locator("#answers")).to_contain_text("Answered as good")
    assert lessons(site) == [("accept", "34", None)]
    screenshot(tablet, "monitor-taught")

    tablet.reload()
    button(tablet, "Undo").tap()
    expect(button(tablet, "This was good")).to_be_visible()
    assert lessons(site) == []
    assert [text for text in tablet.complaints if "401" not in str(text)] == []
    assert all(url.startswith(site.url) for url in tablet.fetched)


def test_a_fault_is_taught_and_a_monitor_shelved_by_keyboard_alone(site, desktop, cell):
    site.send(cell.learning() + cell.readings("." * 9 + "XX..."))
    site.command("reject", monitor="grasp", cycle="23", name=HOSTILE)
    open_signed_in(site, desktop, MONITOR + "&cycle=25")
    press(desktop, "← Previous")
    expect(desktop.locator("#shown h2")).to_contain_text("Cycle 24")
    trial = site.command("reject", monitor="grasp", cycle="24", dry_run=True)
    press(desktop, "This was bad")
    expect(desktop.get_by_role("dialog")).to_contain_text(
        f"{trial['turned']} of {trial['recent']} would alarm"
    )
    press(desktop, HOSTILE)
    screenshot(desktop, "lesson")
    press(desktop, "Teach it")
    expect(desktop.locator("#answers")).to_contain_text(f"Answered as bad: {HOSTILE}")
    assert lessons(site)[-1] == ("reject", "24", HOSTILE) and desktop.locator("img").count() == 0

    press(desktop, "Shelve")
    press(desktop, "1 hour")
    expect(word(desktop)).to_have_text("‖ SHELVED")
    expect(desktop.locator("#reply")).to_contain_text("shelved for 1 hour")
    left = datetime.fromisoformat(state(site)["shelved_until"]) - datetime.now(UTC)
    assert 3000 < left.total_seconds() <= 3600
    screenshot(desktop, "monitor-desktop")
    press(desktop, "Unshelve")
    expect(word(desktop)).to_have_text("✓ OK")

    # A button that has the keyboard's focus stays with its cycle, while the state goes on.
    desktop.goto(site.url + MONITOR)
    press(desktop, "This was bad")
    expect(desktop.get_by_role("dialog")).to_be_visible()
    desktop.keyboard.press("Escape")
    expect(button(desktop, "This was bad")).to_be_focused()
    site.send(cell.readings("X"))
    expect(word(desktop)).to_have_text("▲ ALARM")
    assert "Cycle 27" in desktop.locator("#shown h2").inner_text()
    desktop.keyboard.press("Tab")
    expect(desktop.locator("#shown h2")).to_contain_text("Cycle 28")
    assert desktop.complaints == []


def test_a_refresh_disturbs_nothing(site, tablet, cell):
    site.send(cell.learning() + cell.readings("..."))
    open_signed_in(site, tablet)
    tablet.locator("#shown button", has_text="+").tap()
    tablet.get_by_role("link", name="Stay on this cycle").focus()
    site.send(cell.readings("."))
    expect(tablet.locator("#shown h2")).to_contain_text("Cycle 17")
    expect(tablet.get_by_role("link", name="Stay on this cycle")).to_be_focused()
    expect(tablet.locator("#shown button", has_text="Reset")).to_be_enabled()  # it is still zoomed

    # The finger is down on cycle 17 while cycle 18 comes.
    screen = tablet.context.new_cdp_session(tablet)
    tablet.clock.set_fixed_time(datetime.now())  # however slow this test, the touch stays short
    tablet.evaluate("new Promise(done => document.addEventListener('live:answered', () => done()))")
    box = button(tablet, "This was bad").bounding_box()
    finger = {"x": box["x"] + 20, "y": box["y"] + 20}
    screen.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [finger]})
    with tablet.expect_response(lambda answer: "/monitor" in answer.url and "Cycle 18" in answer.text()):
        site.send(cell.readings("."))
    with tablet.expect_request("**/changes*"):
        pass
    screen.send("Input.dispatchTouchEvent", {"type": "touchCancel", "touchPoints": []})
    button(tablet, "This was bad").tap()
    expect(tablet.get_by_role("dialog")).to_contain_text("Teach cycle 17 as bad?")

    tablet.clock.set_system_time(datetime.now())
    tablet.get_by_label("Name of the fault").fill("burr")
    site.send(cell.readings("."))
    wait_for_refresh(tablet, 19)
    expect(tablet.get_by_label("Name of the fault")).to_be_focused()
    tablet.context.clear_cookies()  # the session runs out in mid-task
    button(tablet, "Teach it").tap()
    tablet.get_by_label("Your name").fill("Day shift")
    tablet.get_by_label("Password").fill("wrong")
    button(tablet, "Sign in").tap()
    expect(tablet.locator("#sign-in .problem")).to_contain_text("password")
    tablet.get_by_label("Password").fill(PASSWORD)
    button(tablet, "Sign in").tap()
    expect(button(tablet, "Undo")).to_be_visible()
    assert lessons(site) == [("reject", "17", "burr")]


def test_a_lost_daemon_is_plain_and_the_page_recovers(site, tablet, cell):
    site.send(cell.learning() + cell.readings("."))
    open_signed_in(site, tablet)
    expect(word(tablet)).to_have_text("✓ OK")
    site.agent.process.send_signal(signal.SIGSTOP)  # as a pulled cable, it refuses nothing
    try:
        expect(tablet.get_by_role("alert")).to_contain_text("No contact", use_inner_text=True)
        expect(word(tablet)).to_have_text("? UNKNOWN")
        assert "✓ OK" not in tablet.locator("main").inner_text()
        screenshot(tablet, "lost")
        button(tablet, "This was bad").tap()
        expect(tablet.locator("#reply")).to_contain_text("Nothing was done")
        assert not [url for url in tablet.fetched if "api" in url]
        append(site.agent.folder / "a.in", cell.readings("X"))
    finally:
        site.agent.process.send_signal(signal.SIGCONT)
    expect(word(tablet)).to_have_text("▲ ALARM")
    expect(tablet.locator("#lost")).to_be_hidden()

    site.command("clear")
    expect(word(tablet)).to_have_text("✓ OK")
    resource.prlimit(site.agent.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    append(site.agent.folder / "a.in", cell.readings("."))
    expect(tablet.locator("#trouble")).to_contain_text("cannot store the state")
    expect(tablet.locator("#trouble")).to_be_visible()
    expect(word(tablet)).to_contain_text("FAULT")
    screenshot(tablet, "trouble")


def test_an_alarm_hides_neither_a_crash_nor_an_outage(make_site, broker, make_page, cell):
    away = f"[sources.plant]\n{MQTT_SOURCE}"
    site = make_site(config(port=broker.port, more=away).replace('["arm"]', '["arm", "plant"]'))
    site.send(cell.learning() + cell.readings("h"))
    site.command("ack")
    page = make_page(768, 1024, has_touch=True)
    open_signed_in(site, page, "/")
    expect(page.locator(".tile.acknowledged")).to_be_visible()
    site.send(cell.readings("X"))
    mild, crash = (verdict["reason"] for verdict in site.agent.events()[-2:])
    loud = page.locator(".tile.alarm:not(.acknowledged)")
    expect(loud.locator("p").first).to_have_text(crash)
    expect(button(loud, "Acknowledge")).to_be_visible()
    broker.stop()
    for path in ("/", MONITOR):
        page.goto(site.url + path)
        expect(loud.locator(".problem")).to_contain_text(re.compile("No data: .*plant"))
        expect(loud).to_contain_text(f"Also: {mild}", use_inner_text=True)
        screenshot(page, f"alarm-and-outage-{len(path)}")

    page.goto(f"{site.url}{MONITOR}&cycle=14")
    button(page, "This was good").tap()
    expect(page.get_by_role("dialog")).to_contain_text("The alarm stays on")
    screenshot(page, "alarm-stays", whole=False)
    button(page, "Teach it").tap()
    expect(page.locator("#reply")).to_contain_text("as good. The alarm stays on.")
    expect(loud).not_to_contain_text(mild)


def test_a_hidden_page_asks_nothing_and_trusts_nothing_when_it_wakes(site, tablet):
    tablet.clock.install()
    tablet.goto(site.url)
    hide = """hidden => {
        Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
        document.dispatchEvent(new Event("visibilitychange"));
        return document.body.classList.contains("lost");
    }"""
    tablet.evaluate(
        "() => { window.asked = 0; const real = fetch; fetch = (...all) => (asked++, real(...all)); }"
    )
    tablet.evaluate(hide, True)
    tablet.clock.run_for(10_000)  # a refresh that was under way ends
    before = tablet.evaluate("asked")
    tablet.clock.run_for(60_000)
    assert tablet.evaluate("asked") == before
    assert tablet.evaluate(hide, False)
    expect(word(tablet)).to_have_text("○ LEARNING")


def test_a_stalled_pipeline_is_not_ok_although_the_status_still_says_so():
    assert shown_state(MonitorState("ok", ""), "the pipeline is stalled") == "fault"


def test_trouble_is_listed_once_and_beside_an_alarm():
    full, outage = StateReason("fault", "the disk is full"), StateReason("stale", "source arm is down")
    crash = StateReason("alarm", "a crash")
    for reasons in ([crash, outage], [full, crash, outage]):
        alarmed = MonitorState(
            "alarm", "a crash", alarm=ActiveAlarm("", "", "a crash", False), reasons=reasons
        )
        assert other_reasons(alarmed, full.reason) == [full, outage]


def test_only_news_changes_the_version(site, cell):
    def version():
        return site.ask("/changes?name=grasp").json["version"]

    wait_for(lambda: version() == version())  # it also changes a few times a minute
    before = version()
    site.send(cell.readings("."))
    assert version() != before


def test_what_must_be_refused_is_not_offered(make_site, cell):
    site = make_site(config(monitor=LIMIT))

    def page(cycle):
        return site.get(f"{MONITOR}&cycle={cycle}")[1]

    site.send(cell.readings("."))
    assert "This was bad" not in page(1) and "once there is a baseline" in page(1)
    site.send(cell.readings("." * LEARN + "h"))
    site.send([reading | {"Fz": 1234.5} for reading in cell.readings(".")])
    site.send([reading | {"Fz": None} for reading in cell.readings(".")])
    assert "This was good" not in page(14) and "This was bad" in page(14)
    assert "This was good" in page(15)
    assert "This was good" not in page(16) and "broke a fixed limit" in page(16)
    assert "1234.5" in page(16) and "at most 1000" in page(16)
    assert "This was" not in page(17) and "Without its curves" in page(17)


@pytest.mark.slow
def test_a_busy_monitor_is_asked_again_and_undo_keeps_to_its_recipe(make_site, tablet, cell):
    site = make_site(config(monitor='recipe = "kind"'))
    site.send(cell.learning(kind="a") + cell.readings("h", kind="a") + cell.learning(kind="b"))
    open_signed_in(site, tablet, MONITOR + "&cycle=14")
    busy = {"ok": False, "code": "busy", "message": "grasp is busy"}
    tablet.route("**/command", lambda route: route.fulfill(status=409, json=busy), times=2)
    button(tablet, "This was good").tap()
    button(tablet, "Teach it").tap()
    expect(button(tablet, "Undo")).to_be_visible()
    assert lessons(site, recipe="a") == [("accept", "14", None)]
    button(tablet, "Undo").tap()
    expect(button(tablet, "This was good")).to_be_visible()
    assert lessons(site, recipe="a") == []

    site.command("accept", monitor="grasp", cycle="14")
    tablet.route("**/changes*", lambda route: route.fulfill(json={"version": "", "trouble": ""}))
    tablet.goto(site.url + MONITOR + "&cycle=14")
    button(tablet, "Undo answer").tap()
    site.command("rollback", monitor="grasp", recipe="a")  # somebody else was quicker
    button(tablet.get_by_role("dialog"), "Undo answer").tap()
    expect(tablet.locator("#reply.refused")).to_contain_text("no answer")


@pytest.mark.slow
def test_a_thousand_monitors_show_the_worst_first(make_site, make_page, cell):
    site = make_site(config(monitor=f'machine = "robot"\nmax_machines = 1000\n{LIMIT}'))
    readings = [reading for number in range(1000) for reading in cell.readings(".", robot=f"r{number:03}")]
    site.send([r | {"Fz": 2000} if r["robot"] == "r777" else r for r in readings])
    upright = make_page(768, 1024, has_touch=True)
    upright.goto(site.url)
    expect(upright.locator(".tile").first).to_contain_text("grasp:r777")
    expect(upright.locator(".tile")).to_have_count(48)
    screenshot(upright, "overview-thousand")
    upright.get_by_role("searchbox").fill("R99")
    site.send([r | {"Fz": 2000} for r in cell.readings(".", robot="r001")])
    expect(upright.locator(".tile").nth(1)).to_contain_text("grasp:r001")
    button(upright, "Show").tap()
    expect(upright.locator(".tile")).to_have_count(10)
    assert "grasp:r999" in site.get("/?page=21")[1] and site.get("/?page=x")[0] == 400
