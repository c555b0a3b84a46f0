"""Reads the Review page, and answers it in a browser."""

import re

from playwright.sync_api import expect

from tests.support.browsing import button
from tests.support.cell import Cell


class SteadyCell(Cell):
    """Its heavy parts scatter little, so that they make one group even after a short learning."""

    def __init__(self):
        super().__init__()
        self._heavy = super().cycle("h")

    def cycle(self, kind):
        cycle = super().cycle(kind)
        return 0.8 * self._heavy + 0.2 * cycle if kind == "h" else cycle


def queue(site, query="name=grasp", kind="alarm"):
    """Each group's cycles, oldest first."""
    status, text = site.get(f"/review?{query}")
    assert status == 200, text
    groups = re.findall(rf'<section class="group {kind}".*?</section>', text, re.S)
    return [[int(cycle) for cycle in re.findall(r"<span>Cycle (\d+)<", group)][::-1] for group in groups]


def tap(within, label):
    button(within, label).click()


def confirm(page, label, containing=""):
    dialog = page.locator("dialog[open]")
    expect(dialog).to_contain_text(containing)
    tap(dialog, label)
