"""A control ignores taps for its first second in a new place."""

import re
from datetime import datetime, timedelta

from playwright.sync_api import expect

from tests.support.browsing import button, wait_until_live, word


class Finger:
    """Taps a place on the screen, whatever is there. The page's clock moves only when the test says so."""

    def __init__(self, page):
        self._page, self._place = page, None
        start = datetime.now()
        page.clock.install(time=start)
        page.clock.pause_at(start + timedelta(hours=1))

    def tap(self, target):
        wait_until_live(self._page)
        target.scroll_into_view_if_needed()
        self._page.clock.run_for(1100)
        self._aim_at(target)
        self._page.touchscreen.tap(*self._place)

    def tap_again(self, milliseconds, target=None):
        """On the same place, or on `target`, as if that had come to be there."""
        self._page.clock.run_for(milliseconds)
        if target:
            self._aim_at(target)
        self._page.touchscreen.tap(*self._place)

    def _aim_at(self, target):
        expect(target).to_be_in_viewport(ratio=1)
        box = target.bounding_box()
        self._place = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_a_double_tap_does_one_thing(site, make_page, cell):
    site.send(cell.learning() + cell.readings("hX"))
    page = make_page(768, 1024, has_touch=True, waits_to_tap=True)
    finger, dialog, reply = Finger(page), page.get_by_role("dialog"), page.locator("#reply")
    site.sign_in(page)
    page.goto(f"{site.url}/monitor?name=grasp")

    finger.tap(button(page, "Acknowledge"))
    finger.tap_again(50)
    expect(reply).to_contain_text("acknowledged")
    finger.tap_again(100)

    finger.tap(button(page, "Shelve"))
    finger.tap_again(150, button(dialog, "15 minutes"))
    finger.tap(button(dialog, "Cancel"))
    expect(dialog).to_have_count(0)
    finger.tap_again(150, button(page, "Shelve"))

    finger.tap(button(page, "This was bad"))
    finger.tap_again(450, button(dialog, "Teach it"))
    finger.tap(button(dialog, "Cancel"))
    expect(word(page)).to_have_text("▲ ALARM")

    page.goto(f"{site.url}/review?name=grasp")
    finger.tap_again(300, button(page, "Dismiss").first)  # as after a double tap on the link
    expect(page.locator(".group")).to_have_count(2)
    finger.tap(button(page, "Dismiss").first)
    expect(page.locator(".group")).to_have_count(1)
    finger.tap_again(900, button(page, "Dismiss"))
    finger.tap_again(0, button(reply, "Undo"))

    finger.tap(page.get_by_role("link", name="Who did what"))
    expect(page.locator("tbody tr")).to_have_text([re.compile("Dismiss"), re.compile("Acknowledge")])


def test_a_button_that_news_has_moved_takes_no_tap_and_one_that_stays_does(site, make_page, cell):
    site.send(cell.learning() + cell.readings("."))
    page = make_page(768, 1024, has_touch=True, waits_to_tap=True)
    finger, bad = Finger(page), button(page, "This was bad")
    site.sign_in(page)
    page.goto(f"{site.url}/monitor?name=grasp&cycle=14")
    expect(word(page)).to_have_text("✓ OK")

    def show(script, cycles):
        site.send(cell.readings(script))
        while page.locator("#latest dd").first.inner_text() != str(cycles):
            page.clock.run_for(100)

    page.clock.run_for(1100)
    show("X", 15)  # the alarm's reason pushes the button down
    finger.tap_again(0, bad)
    page.clock.run_for(1100)
    assert not [url for url in page.fetched if "api/" in url]
    show(".", 16)
    finger.tap_again(0, bad)
    expect(page.get_by_role("dialog")).to_contain_text("Teach cycle 14 as bad?")
