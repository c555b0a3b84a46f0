"""The charts in a browser."""

import re
import time

import pytest
from playwright.sync_api import expect

from epagent.clock import timestamp
from tests.support import wait_for
from tests.support.browsing import of_chart, screenshot
from tests.support.cell import append
from tests.support.charts import pixel, show_force
from tests.support.strokes import LIMITS, press_config, stroke

HOSTILE = '</script><img src=x onerror="document.title=1">'


def send(site, strokes):
    before = len(site.agent.events())
    append(site.agent.folder / "a.in", strokes)
    return site.agent.events(before + len(strokes))[-1]


def x_range(canvas):
    return of_chart(canvas, "[chart.scales.x.min, chart.scales.x.max]")


def swipe(page, start, end):
    session = page.context.new_cdp_session(page)
    for step in range(6):
        x, y = (a + (b - a) * step / 5 for a, b in zip(start, end, strict=True))
        kind = "touchMove" if step else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y}]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def test_a_curve_is_read_and_zoomed_by_touch_and_keys_while_cycles_come(make_site, tablet):
    site = make_site(press_config(f'samples = 41\nrecipe = "job"\n{LIMITS}'), password=None)
    send(site, [stroke(part) | {"job": "A"} for part in range(14)])
    tablet.goto(f"{site.url}/monitor?name=press")
    force, readout = show_force(tablet)
    expect(force).to_have_attribute("aria-label", re.compile(r"over travel \(mm\)"))
    expect(readout).to_have_text(re.compile("^“rest”.* sample"))
    tablet.touchscreen.tap(*pixel(force, 10, 5))
    expect(readout).to_have_text(f"travel 10 mm · force {stroke(13)['force'][20]:g} kN")

    whole = x_range(force)
    swipe(tablet, pixel(force, 8, 5), pixel(force, 14, 5))
    zoomed = wait_for(lambda: (now := x_range(force)) != whole and now)
    assert zoomed == pytest.approx([8, 14], abs=0.1)
    force.press("ArrowLeft")
    expect(readout).to_contain_text("travel 13.5 mm")
    send(site, [(weak := stroke(14, gain=0.5)) | {"job": "A"}])
    expect(readout).to_have_text(f"travel 13.5 mm · force {weak['force'][27]:g} kN")
    expect(force).to_be_focused()
    assert x_range(force) == pytest.approx(zoomed)
    expect(tablet.locator(".chart-limits .broken")).to_contain_text("grip")
    expect(tablet.locator(".chart-curves figcaption").first).to_have_text("force (kN) ▲ deviation")
    tablet.locator(".chart-curves").get_by_role("button", name="Reset zoom").tap()
    wait_for(lambda: x_range(force) == whole)
    on_grip = "chart.scales.x.getPixelForValue(10), chart.scales.y.getPixelForValue(5.5)"
    assert of_chart(force, f"[...chart.ctx.getImageData({on_grip}, 1, 1).data]") == [0xB3, 0x19, 0x0F, 0xFF]
    screenshot(tablet, "limits")

    x, y = pixel(force, 10, 5)
    before = tablet.evaluate("scrollY")
    swipe(tablet, (x, y), (x, y + 150))
    wait_for(lambda: tablet.evaluate("scrollY") < before)
    assert x_range(force) == whole

    tablet.get_by_label("Plot over").select_option("samples")
    expect(readout).to_contain_text(re.compile("“grip”.* travel"))
    tablet.locator(".chart-scores").scroll_into_view_if_needed()
    scores = tablet.locator(".chart-scores canvas[aria-label]")
    tablet.mouse.click(*pixel(scores, 6, 1))
    expect(tablet.locator("h2", has_text="Cycle 5")).to_be_visible()
    assert tablet.complaints == []


def test_long_cycles_are_compared_and_a_zoom_fetches_their_detail(make_site, desktop):
    site, long = make_site(press_config('resample = "index"\nsamples = 50'), password=None), 6000
    send(site, [stroke(part, samples=long) for part in range(15)])
    send(site, [(spiked := stroke(15, samples=long, bump=slice(3333, 3334))) | {"part": HOSTILE}])
    desktop.goto(f"{site.url}/compare?name=press&cycle=nowhere")
    expect(desktop.locator(".problem")).to_contain_text("no cycle nowhere")
    desktop.get_by_label("Cycle or part id").fill(HOSTILE)
    desktop.get_by_role("button", name="Add").click()
    for _ in range(2):
        desktop.get_by_role("link", name="Add a recent good one").click()
    expect(desktop.locator(".chart-legend li")).to_have_text([f"A{HOSTILE} (alarm)", "B14 (ok)", "C13 (ok)"])
    desktop.get_by_role("link", name="Remove cycle 14").click()
    expect(desktop.locator(".chart-legend li").last).to_have_text("B13 (ok)")

    force, _ = show_force(desktop)
    assert of_chart(force, "chart.data.datasets.map(line => line.borderDash.length)") == [0, 2]

    def drawn():
        return dict(of_chart(force, "chart.data.datasets[0].data.map(point => [point.x, point.y])"))

    assert len(drawn()) <= 2000 and drawn()[3333] == spiked["force"][3333]
    desktop.mouse.move(*pixel(force, 3200, 5))
    desktop.mouse.down()
    desktop.mouse.move(*pixel(force, 3500, 5))
    desktop.mouse.up()
    wait_for(lambda: list(map(drawn().get, range(3220, 3480))) == spiked["force"][3220:3480])
    screenshot(desktop, "compare")
    assert desktop.locator("img").count() == 0 and desktop.complaints == []

    stretch = "/curve.json?name=press&cycle=3&sensor=force&first=0"
    status, text = site.get(f"{stretch}&last=6000")
    assert status == 400 and "5999" in text
    refused = [f"{stretch}&last=x", "/compare?name=press&good=-1", "/trends?name=press&span=year"]
    assert [site.get(path)[0] for path in refused] == [400] * 3


def test_trends_show_wear_gaps_and_lessons_in_local_time(make_gateway, make_site, make_page, monkeypatch):
    text, hour = press_config('samples = 41\nrecipe = "job"'), time.time() // 3600 * 3600
    gateway = make_gateway(text, "agent")
    for part in [*range(30), *range(40, 60)]:
        moment = timestamp(hour - 120 * (60 - part))
        monkeypatch.setattr("epagent.monitor.verdicts.timestamp", lambda moment=moment: moment)
        gateway.send([stroke(part, gain=1 + max(part - 20, 0) / 200) | {"job": "A"}])
    gateway.command("reject", cycle="59", name=HOSTILE)
    gateway.send([stroke(99, gain=3) | {"job": "B"}])
    gateway.stop()
    site, page = make_site(text, password=None), make_page(timezone_id="Asia/Kathmandu", locale="en-GB")
    page.goto(f"{site.url}/trends?name=press")
    expect(page.get_by_label("Recipe")).to_have_value("B")
    page.get_by_label("Recipe").select_option("A")
    page.get_by_role("button", name="Show").click()
    figure = page.locator("figure", has_text="force peak (kN)")
    expect(figure.locator("figcaption")).to_contain_text("↗ up 1.")
    expect(page.locator("figure", has_text="travel peak").locator("figcaption")).to_have_text(
        "travel peak (mm)"
    )
    expect(page.locator("#marks tr")).to_contain_text(["Answered as bad", "Baseline learned"])
    expect(page.locator("#marks")).to_contain_text(HOSTILE)
    figure.scroll_into_view_if_needed()
    peak = figure.locator("canvas[aria-label]")
    peak.press("End")
    local = time.strftime("%H:%M", time.gmtime(hour - 120 + 5.75 * 3600))
    expect(figure.locator(".chart-readout")).to_contain_text(f"{local} · 11.9")
    runs = of_chart(peak, "chart.getDatasetMeta(0).dataset.segments.map(run => run.end - run.start + 1)")
    assert runs == [30, 20]
    ticks = of_chart(peak, "chart.scales.x.ticks.map(tick => new Date(tick.value).getMinutes() % 15)")
    assert set(ticks) == {0}
    screenshot(page, "trends")
    page.get_by_role("link", name="Month").click()
    expect(page.locator(".facts dd").first).to_have_text("50")
    assert page.complaints == []


@pytest.mark.slow
def test_of_eighty_sensors_only_those_in_view_are_drawn(make_agent, tablet, tmp_path):
    names = [f"s{number}" for number in range(78)]
    text = press_config("samples = 41").replace('["travel", "force"]', str(["travel", "force", *names]))
    strokes = [
        stroke(part) | {name: stroke(100 * part + at)["force"] for at, name in enumerate(names)}
        for part in range(14)
    ]
    strokes[-1] |= {"part": HOSTILE, "s60": stroke(0, bump=slice(5, 9))["force"]}
    append(tmp_path / "a.jsonl", strokes)
    make_agent(text).cli("replay", "--report", tmp_path / "report.html", tmp_path / "a.jsonl")
    tablet.goto((tmp_path / "report.html").as_uri())
    figures = tablet.locator("section", has_text=f"Cycle {HOSTILE}").locator(".chart-curves figure")
    expect(figures).to_have_count(80)
    expect(figures.first.locator("figcaption")).to_have_text("s60 ▲ deviation")
    figures.last.scroll_into_view_if_needed()
    expect(figures.last.locator("canvas")).to_have_attribute("aria-label", re.compile("s77 over sample"))
    assert tablet.evaluate("Object.keys(Chart.instances).length") < 30
    assert tablet.complaints == [] and len(tablet.fetched) == 1
