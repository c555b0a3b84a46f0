import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import PATIENCE
from tests.support.presses import Presses
from tests.support.site import Site

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# The page ignores taps on whatever appeared or moved in the last second. Most tests need not wait for that.
IMPATIENT = """
const sheet = new CSSStyleSheet();
sheet.replaceSync("[data-settling] { pointer-events: auto !important; }");
document.adoptedStyleSheets = [sheet];
"""


@pytest.fixture
def make_site(make_agent):
    return lambda *arguments, **options: Site(make_agent, *arguments, **options)


@pytest.fixture
def site(make_site):
    """With a password, and the monitor of the `cell` fixture."""
    return make_site()


@pytest.fixture(scope="module")
def browser():
    """Not for the whole session: while Playwright runs, no other test could start an event loop."""
    chromium = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    expect.set_options(timeout=1000 * PATIENCE)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as launched,
    ):
        yield launched


@pytest.fixture
def make_page(browser, cleanup):
    """A page with cookies of its own, and with lists of whatever it complained of or fetched."""

    def make(width=1024, height=768, *, waits_to_tap=False, **options):
        context = browser.new_context(viewport={"width": width, "height": height}, **options)
        cleanup.callback(context.close)
        if not waits_to_tap:
            context.add_init_script(IMPATIENT)
        page = context.new_page()
        page.complaints, page.fetched = [], []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(error))
        page.on("request", lambda request: page.fetched.append(request.url))
        page.set_default_timeout(1000 * PATIENCE)
        return page

    return make


@pytest.fixture
def tablet(make_page):
    return make_page(has_touch=True)


@pytest.fixture
def desktop(make_page):
    return make_page(1600, 1000)


@pytest.fixture(scope="module")
def presses(tmp_path_factory):
    """Shared, so a test must not change its history."""
    with ExitStack() as cleanup:
        yield Presses(tmp_path_factory.mktemp("presses"), cleanup)
