"""What the tests do with a page in the browser."""

import os
from pathlib import Path

from tests.support import wait_for


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def word(page):
    """The large one that says how a monitor stands."""
    return page.locator(".word:visible")


def wait_until_live(page):
    page.locator("body:not(.lost)").wait_for()


def press(page, name):
    """Reaches a button or a link with the Tab key alone."""
    page.locator("body:not(.busy), dialog[open]").first.wait_for()
    for _ in range(120):
        if page.evaluate("document.activeElement.textContent.trim()") == name:
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {name!r}")


def small_targets(page):
    """A checkbox is left out, as its label is what a finger hits."""
    return page.eval_on_selector_all(
        "a[href]:not(.skip), button, select, summary, input:not([type=checkbox])",
        """all => all.filter(each => each.offsetWidth && Math.min(each.offsetWidth, each.offsetHeight) < 44)
            .map(each => each.outerHTML)""",
    )


def of_chart(canvas, expression):
    return canvas.evaluate(f"canvas => {{ const chart = Chart.getChart(canvas); return {expression} }}")


def screenshot(page, name, *, whole=True):
    """Asserts that nothing sticks out sideways, and saves a picture if EPAGENT_SCREENSHOTS names a folder."""
    fits = "document.documentElement.scrollWidth <= innerWidth"
    wait_for(lambda: page.evaluate(fits), f"{name} to fit")  # charts follow a new width a moment later
    if folder := os.environ.get("EPAGENT_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=whole)
