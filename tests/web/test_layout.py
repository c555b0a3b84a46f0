"""Long names, long ids and many warnings, on a tablet and on a phone."""

from playwright.sync_api import expect

from tests.support.browsing import button, screenshot, wait_until_live
from tests.support.cell import config

NAME = "spindle_press_for_the_rear_axle_bearing_on_line_seven_of_hall_12"
PART = "0104012345678901" * 4
SIZES = {"wide": (1024, 768), "tablet": (768, 1024), "phone": (390, 844)}
# Rows that are over five lines taller than their text would be at full width, or that stick out sideways.
MISSHAPEN = """rows => rows.filter(row => {
    const lines = (row.innerText.length * 9) / row.offsetWidth;
    return row.offsetHeight > (lines + 5) * 24 || (row.closest(".list") && row.offsetWidth > innerWidth);
}).map(row => `${row.offsetWidth} x ${row.offsetHeight}: ${row.innerText}`)"""


def test_long_names_and_many_warnings_fit(make_site, make_page, cell):
    site = make_site(config().replace("grasp", NAME).replace("cell7", NAME))
    site.send(cell.learning() + cell.readings("X", cycle=PART) + cell.readings("h"))
    site.command("reject", cycle=PART, name="cracked bearing seat", by="Night shift")
    site.command("dismiss", cycle=PART)
    page = make_page(has_touch=True)
    site.sign_in(page, "Maximiliane Wolkenstein-Oberhausen")
    own = f"?name={NAME}"
    for path in (
        "",
        "find",
        "actions",
        "review",
        f"baseline{own}",
        f"answers{own}",
        f"compare{own}&cycle={PART}",
        f"monitor{own}&cycle=15",
    ):
        page.goto(f"{site.url}/{path}")
        wait_until_live(page)
        for device, (width, height) in SIZES.items():
            page.set_viewport_size({"width": width, "height": height})
            screenshot(page, f"long-{path.partition('?')[0] or 'overview'}-{device}")
            assert page.eval_on_selector_all("tr", MISSHAPEN) == [], (path, device)
        if path == "review":
            expect(page.locator(".group h2")).to_have_text(f"▲ 1 alarm {NAME}")

    warnings = [
        f"Cycle {number} is taught with 3 values filled in, which is a long line." for number in range(13)
    ]
    trial = {"ok": True, "message": "", "turned": 0, "recent": 0, "warnings": warnings}
    page.route("**/command", lambda route: route.fulfill(json=trial))
    button(page, "This was bad").tap()
    for device, (width, height) in (SIZES | {"flat": (800, 400)}).items():
        page.set_viewport_size({"width": width, "height": height})
        for label in ("Teach it", "Cancel"):
            expect(button(page, label)).to_be_in_viewport(ratio=1)
        screenshot(page, f"long-dialog-{device}", whole=False)
