"""What the charts in a browser say of strokes that differ in length, and of fixed limits."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from epagent.cli import main
from tests.support.browsing import of_chart, screenshot
from tests.support.cell import append
from tests.support.charts import FORCE, pixel, show_force, site_with
from tests.support.strokes import press_config

ALONG = 'sensor = "force", along = "travel"'
# By recipe: its one limit, and what the chart must write on it. The strokes reach 20 mm and 10 kN.
LIMITS = {
    "high": ('type = "max", sensor = "force", low = 8, high = 9', ["L (min)", "▲ L (max): broken"]),
    "low": ('type = "max", sensor = "force", low = 11, high = 900', ["▲ L (min): broken"]),
    "floor": ('type = "min", sensor = "force", low = 1, high = 2', ["▲ L (min): broken", "L (max)"]),
    "exact": ('type = "max", sensor = "force", low = 11, high = 11', ["▲ L (min): broken", "L (max)"]),
    "far": ('type = "max", sensor = "force", low = 500', ["▲ L (min): broken ↑"]),
    "loose": ('type = "max", sensor = "force", low = -19, high = 29', []),
    "avoid": (f'type = "avoid", {ALONG}, from = 2, to = 900, low = 3, high = 100', ["▲ L: broken"]),
    "clear": (f'type = "avoid", {ALONG}, from = 0, to = 2, low = 3, high = 29', ["L"]),
    "window": (f'type = "window", {ALONG}, from = 4, to = 6, low = -90, high = -80', ["▲ L: broken ↓"]),
    "value": (f'type = "value", {ALONG}, at = 10, low = 7, high = 700', ["▲ L: broken"]),
    "deep": (f'type = "max", {ALONG}, from = 300, low = 8, high = 12', ["▲ L: not reached →"]),
    "gap": (f'type = "value", {ALONG}, at = 10, low = 4', ["L: not measured"]),
    "long": ('type = "duration", along = "travel", low = 15, high = 18', ["L (min)", "▲ L (max): broken"]),
    "short": ('type = "duration", along = "samples", low = 110, high = 9000', ["▲ L (min): broken"]),
}
KEYS = 'resample = "index"\nsamples = 100\nrecipe = "job"\nlimits = [\n{}]'.format(
    "".join(f'{{ name = "L", recipe = "{job}", {keys} }},\n' for job, (keys, _) in LIMITS.items())
    # A report draws only bad cycles, so those that keep their limit break another.
    + '{ name = "other", recipe = ["loose", "clear"], type = "max", sensor = "force", high = 9 }'
)


def stroke(part, job, samples=101, *, depth=20, gain=1, offset=0):
    """Half a kN for each mm on the way out, which takes 80% of the samples, and a tenth of that back."""
    turn = (samples - 1) * 4 // 5
    travel = np.interp(np.arange(samples), [0, turn, samples - 1], [0, depth, 0])
    force = gain * travel * np.where(np.arange(samples) <= turn, 0.5, 0.05) + offset
    force += np.random.default_rng(samples).normal(0, 0.01, samples)
    return {"part": part, "job": job, "travel": travel.round(4).tolist(), "force": force.round(4).tolist()}


def resting(part, samples, start):
    """It rests at 20 mm, while the force falls from 10 to 6 kN."""
    steps, corners = np.linspace(0, 1, samples), [0, 0.4, 0.8, 1]
    travel, force = (np.interp(steps, corners, each) for each in ([start, 20, 20, start], [0, 10, 6, 0]))
    return {"part": part, "job": "long", "travel": travel.round(4).tolist(), "force": force.round(4).tolist()}


def outward_force(part, travel):
    turn = np.argmax(part["travel"]) + 1
    return np.interp(travel, part["travel"][:turn], part["force"][:turn])


PARTS = [
    *(stroke(f"good{at}", "A", 92 + at * 4 // 3, gain=0.95 + at % 5 / 40) for at in range(13)),
    stroke("quick", "A", 92),
    stroke("slow", "A", 108),
    stroke("shallow", "A", 96, depth=19.8),
    stroke("strong", "A", 94, depth=23, gain=2),
    *(stroke(f"long{samples}", "B", samples, offset=123456) for samples in (4500, 5001)),
    resting("rests", 101, start=0),
    resting("rests-longer", 151, start=5),
    *(stroke(job, job) for job in LIMITS),
]
SENT = {part["part"]: part for part in PARTS}
SENT["gap"]["force"][40] = None
SENT["long4500"]["force"] = (np.array(SENT["long4500"]["force"]) + np.arange(4500) % 7).round(4).tolist()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with site_with(tmp_path_factory.mktemp("strokes"), press_config(KEYS), PARTS) as site:
        yield site


def compare_over_travel(page, site, *parts):
    page.goto(f"{site.url}/compare?name=press&cycle={'&cycle='.join(parts)}")
    page.get_by_label("Plot over").select_option("sensor:travel")
    return show_force(page)


def point_at(page, canvas, readout, x, y):
    """Returns the read-out's numbers by their names, once it has the real values."""
    page.mouse.move(*pixel(canvas, x, y))
    expect(readout).to_have_text(re.compile(r"^travel [^≈]*$"))
    return {name: float(value) for name, value in re.findall(r"(\w+) (-?[\d.]+)", readout.text_content())}


def is_band(canvas, x, y):
    place = f"chart.scales.x.getPixelForValue({x}), chart.scales.y.getPixelForValue({y})"
    return of_chart(canvas, f"[...chart.ctx.getImageData({place}, 1, 1).data]") == [0xCD, 0xD9, 0xE6, 0xFF]


def limit_labels(page):
    """For each set of charts on the page, what is written on them about the limit L."""
    return page.evaluate(
        """() => {
            dispatchEvent(new Event("beforeprint"));  // draws the charts that are out of view too
            return [...document.querySelectorAll(".chart-curves")].map(charts => {
                const texts = [];
                for (const canvas of charts.querySelectorAll("canvas[aria-label]")) {
                    const chart = Chart.getChart(canvas);
                    chart.ctx.fillText = text => texts.push(text);
                    chart.draw();
                    delete chart.ctx.fillText;
                    chart.draw();
                }
                return texts.filter(text => /^(▲ )?L/.test(text));
            });
        }"""
    )


def test_compared_strokes_are_compared_by_position_and_direction(site, desktop):
    force, readout = compare_over_travel(desktop, site, "slow", "quick", "shallow", "strong")
    read = point_at(desktop, force, readout, 18.8, 9.4)
    for letter, part in zip("ABCD", ("slow", "quick", "shallow", "strong"), strict=True):
        assert read[letter] == pytest.approx(outward_force(SENT[part], read["travel"]), abs=1e-3)
    screenshot(desktop, "compare-strokes")

    read = point_at(desktop, force, readout, 12, 0.6)
    assert [read[letter] for letter in "ABC"] == pytest.approx([read["travel"] / 20] * 3, abs=0.04)
    expect(readout).to_contain_text("return stroke")

    point_at(desktop, force, readout, 20, 10)
    expect(readout).to_contain_text(f"C {max(SENT['shallow']['force'])} kN (at 19.8 mm)")
    point_at(desktop, force, readout, 23, 23)
    others = " · ".join(f"{letter} \N{EN DASH}" for letter in "ABC")
    expect(readout).to_have_text(f"travel 23 mm · {others} · D {max(SENT['strong']['force'])} kN")
    assert desktop.complaints == []


def test_strokes_that_rest_are_read_equally_far_into_their_rest(site, desktop):
    force, readout = compare_over_travel(desktop, site, "rests", "rests-longer")
    read = point_at(desktop, force, readout, 20, 8)
    assert read == pytest.approx({"travel": 20, "A": 8, "B": 8}, abs=0.15)
    # They start at different positions, so a limit on their length cannot be drawn for both.
    assert limit_labels(desktop) == [["L (min) for A", "L (max) for A"]]


def test_the_band_over_travel_follows_each_stroke(site, desktop):
    force, _ = compare_over_travel(desktop, site, "strong")
    assert is_band(force, 17, 8.5) and is_band(force, 19.5, 5.4)
    assert not any(is_band(force, x, y) for x in (15.5, 17, 18.5) for y in (3, 5, 6.5))


def test_the_baselines_cycles_are_read_at_the_same_position(site, desktop):
    desktop.goto(f"{site.url}/baseline?name=press&recipe=A")
    desktop.get_by_label("Plot over").select_option("sensor:travel")
    force, readout = show_force(desktop)
    travel = point_at(desktop, force, readout, 19, 9.5)["travel"]
    edges = re.search(r"(\S+) to (\S+) kN", readout.text_content()).groups()
    assert list(map(float, edges)) == pytest.approx([0.95 * travel / 2, 1.05 * travel / 2], abs=0.04)


def test_long_curves_are_read_from_their_real_values_with_every_digit(site, desktop):
    desktop.route("**/curve.json*", lambda route: route.abort())
    force, readout = compare_over_travel(desktop, site, "long4500", "long5001")
    desktop.mouse.move(*pixel(force, 15, 123463))
    expect(readout).to_contain_text("≈")
    desktop.unroute("**/curve.json*")

    force, readout = compare_over_travel(desktop, site, "long4500", "long5001")
    for travel in (7.3, 15):
        read = point_at(desktop, force, readout, travel, 123456 + travel / 2)
        real = [outward_force(SENT[part], read["travel"]) for part in ("long4500", "long5001")]
        assert [read["A"], read["B"]] == pytest.approx(real, abs=2e-4, rel=0)
    real = SENT["long5001"]["force"]
    expect(desktop.locator(".chart-figures")).to_contain_text(f"to {round(max(real), 1):g}")


def test_a_filled_in_value_is_not_shown_as_a_reading(site, desktop):
    desktop.goto(f"{site.url}/monitor?name=press&cycle=gap")
    force, readout = show_force(desktop)
    point_at(desktop, force, readout, 10, 5)
    expect(readout).to_contain_text("kN (filled in)")
    point_at(desktop, force, readout, 12, 6)
    expect(readout).not_to_contain_text("filled in")


def test_only_the_broken_bound_says_so_and_no_limit_flattens_the_curve(site, desktop, tmp_path):
    append(recording := tmp_path / "a.jsonl", [SENT[job] for job in LIMITS])
    report = tmp_path / "report.html"
    assert main(["replay", "-c", str(site.agent.config), "--report", str(report), str(recording)]) == 0
    desktop.goto(report.as_uri())
    written = dict(zip(LIMITS, limit_labels(desktop), strict=True))
    assert written == {job: texts for job, (_, texts) in LIMITS.items()}
    shares = desktop.locator(FORCE).evaluate_all(
        """canvases => canvases.map(canvas => {
            const { x, y } = Chart.getChart(canvas).scales;
            const width = canvas.getAttribute("aria-label").includes("over travel") ? 20 : 100;
            return Math.min(width / (x.max - x.min), 10 / (y.max - y.min));
        })"""
    )
    assert [job for job, share in zip(LIMITS, shares, strict=True) if share < 0.4] == []
    screenshot(desktop, "limit-kinds")
    assert desktop.complaints == []
