"""What the tests of charts and downloads share."""

from contextlib import ExitStack, contextmanager

from playwright.sync_api import expect

from tests.support.agents import Agent
from tests.support.browsing import of_chart
from tests.support.cell import append
from tests.support.site import Site

FORCE = 'canvas[aria-label^="force (kN)"]'


@contextmanager
def site_with(folder, config, cycles):
    """A daemon that has judged these cycles, for several tests to look at."""
    with ExitStack() as cleanup:

        def make_agent(text):
            agent = Agent(folder, text)
            cleanup.callback(agent.kill)
            return agent

        site = Site(make_agent, config, password=None)
        append(site.agent.folder / "a.in", cycles)
        site.agent.events(len(cycles))
        yield site


def pixel(canvas, x, y):
    canvas.evaluate("canvas => canvas.scrollIntoView({block: 'center'})")
    box = canvas.bounding_box()
    left, top = of_chart(
        canvas, f"[chart.scales.x.getPixelForValue({x}), chart.scales.y.getPixelForValue({y})]"
    )
    return box["x"] + left, box["y"] + top


def show_force(page):
    page.locator("figure", has_text="force (kN)").scroll_into_view_if_needed()
    expect(page.locator(FORCE)).to_be_visible()
    return page.locator(FORCE), page.locator(f"figure:has({FORCE}) .chart-readout")
