"""The page shows OK only when it has earned it, and leaves no dead end when something is gone."""

import re

from playwright.sync_api import expect

from tests.support.browsing import button, screenshot, word
from tests.support.cell import config

MONITOR = "/monitor?name=grasp"
AS_BROWSER = {"Accept": "text/html,*/*"}


def expect_not_live(page):
    expect(page.locator("#lost")).to_contain_text("Not live", use_inner_text=True)
    expect(word(page)).to_have_text("? UNKNOWN")
    assert not re.search("✓ (OK|UP)", page.locator("main").inner_text())


def test_a_page_is_not_live_until_its_scripts_have_had_an_answer(site, make_page, cell):
    site.send(cell.learning() + cell.readings("."))
    page = make_page(768, 1024)
    for path, lost, instead in [
        ("/", "**/static/*", None),  # the daemon stopped right after the HTML
        (MONITOR, "**/static/*", None),
        ("/", "**/patch.js", None),
        ("/", "**/dialogs.js", None),
        ("/", "**/live.js", "too new ||| for this browser"),
    ]:
        page.route(lost, lambda route, *_, body=instead: lose(route, body))
        page.goto(site.url + path)
        expect_not_live(page)
        page.unroute(lost)
    expect(page.locator("#lost")).to_be_visible()
    screenshot(page, "not-live")
    page.get_by_role("link", name="Reload").click()
    expect(word(page)).to_have_text("✓ OK")
    expect(page.locator("#lost")).to_be_hidden()

    # This is what the browser puts into its back/forward cache, and shows first when it comes back.
    frozen = """() => {
        dispatchEvent(new PageTransitionEvent("pagehide", {persisted: true}));
        return document.querySelector("main").innerText;
    }"""
    assert "✓" not in page.evaluate(frozen)
    page.evaluate('dispatchEvent(new PageTransitionEvent("pageshow", {persisted: true}))')
    expect(word(page)).to_have_text("✓ OK")


def lose(route, body):
    if body:
        route.fulfill(body=body, content_type="text/javascript")
    else:
        route.abort()


def test_a_bad_cycle_that_raised_no_alarm_is_not_shown_as_ok(site, tablet, cell):
    site.send(cell.learning())
    site.command("shelve", seconds=900)
    site.send(cell.readings("h"))
    site.command("unshelve")
    tablet.goto(site.url)
    expect(word(tablet)).to_have_text("△ BAD CYCLE")
    expect(tablet.locator(".tile")).to_contain_text(site.agent.events()[-1]["reason"])
    screenshot(tablet, "bad-cycle")
    assert "✓ OK" not in site.get(MONITOR)[1]
    assert site.command("accept", cycle=14)["ok"]
    expect(word(tablet)).to_have_text("✓ OK")


def test_errors_lead_on_and_a_monitor_that_is_gone_is_named(make_site, tablet, cell):
    site = make_site(config(monitor='machine = "robot"'))
    for path, status, words in [
        ("/review?page=x", 400, "whole number"),
        ("/trends?name=%3Cb%3E", 404, "no monitor &#39;&lt;b&gt;&#39;"),
        ("/logout", 405, "cannot be opened"),
    ]:
        answer = site.ask(path, headers=AS_BROWSER)
        assert answer.status == status and words in answer.text and 'href="review"' in answer.text
        assert "<" not in site.ask(path).text.replace("<b>", "")  # a program gets plain text
    tablet.goto(f"{site.url}/monitor/grasp/")
    expect(tablet.locator("h1")).to_have_text("Not found")
    tablet.get_by_role("main").get_by_role("link", name="Overview").tap()
    expect(tablet.locator("#monitors")).to_contain_text("No machine")

    tablet.goto(f"{site.url}/monitor?name=grasp:a")
    expect(tablet.get_by_role("link", name="Try again")).to_be_visible()
    screenshot(tablet, "error")
    site.send(cell.readings(".", robot="a"))
    expect(word(tablet)).to_have_text("○ LEARNING")  # it has tried again by itself
    assert site.agent.cli("forget", "grasp:a")
    expect(tablet.locator("#lost")).to_contain_text("no monitor 'grasp:a'", use_inner_text=True)
    expect_not_live(tablet)
    assert "no contact" not in (tablet.locator("body").inner_text() + tablet.title()).lower()
    screenshot(tablet, "monitor-gone")


def test_a_name_and_an_undo_last_as_long_as_they_hold_and_typing_is_not_lost(site, tablet, cell):
    site.send(cell.learning() + cell.readings("..."))
    site.sign_in(tablet)
    undo, name = button(tablet.locator("#reply"), "Undo"), tablet.get_by_label("Name of the fault")

    def begin_to_teach(cycle):
        tablet.goto(f"{site.url}{MONITOR}&cycle={cycle}")
        button(tablet, "This was bad").tap()

    begin_to_teach(14)
    name.fill("burr")
    tablet.route("**/command", lambda route: route.abort(), times=1)
    button(tablet, "Teach it").tap()
    button(tablet, "Try again").tap()
    expect(name).to_have_value("burr")
    button(tablet, "Teach it").tap()
    expect(undo).to_be_visible()
    assert [note["name"] for note in site.command("lessons")["lessons"]] == ["burr"]
    assert site.command("undo", lesson=1)["ok"]  # by somebody else
    expect(undo).to_be_hidden()

    begin_to_teach(15)
    expect(name).to_have_value("")
    button(tablet, "Teach it").tap()
    expect(undo).to_be_visible()
    expect(tablet.locator("#top")).to_contain_text("Night shift", use_inner_text=True)
    tablet.context.clear_cookies()
    expect(tablet.get_by_role("link", name="Sign in")).to_be_visible()
    assert "Night shift" not in tablet.locator("#top").inner_text()
    expect(undo).to_be_hidden()
    assert tablet.evaluate("sessionStorage.getItem('undo')") is None  # so no other page offers it
