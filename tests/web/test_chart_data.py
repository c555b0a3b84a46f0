"""What the charts are given, through the real pipeline and database."""

import json
import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest

from epagent.ingest.cycles.curves import Curves
from epagent.monitor.units import axis_of
from epagent.plugin.outputs import Deviation
from epagent.store import history
from epagent.store.history import Point, ValueSpread
from epagent.web import charts
from epagent.web.charts.lines import thinned
from epagent.web.charts.trends import trend_chart
from tests.support.cell import config
from tests.support.strokes import LIMITS, press_config, stroke

ALONG_TRAVEL = 'resample = "travel"\nsamples = 41'


def shown(gateway, cycle, *, as_released=False, bare_deviation=False, monitor="press"):
    """The chart, its drawing, and the axis. The last release stored no span."""
    settings = gateway.engine.config
    with closing(sqlite3.connect(gateway.path.parent / "state/state.db")) as connection:
        entry = history.find(connection, monitor, str(cycle))
        if as_released:
            entry = entry._replace(recording=msgspec.structs.replace(entry.recording, span=msgspec.UNSET))
        if bare_deviation:
            bare = Deviation(*msgspec.structs.astuple(entry.verdict.deviation)[:4])
            entry = entry._replace(verdict=msgspec.structs.replace(entry.verdict, deviation=bare))
        chart = charts.stored_cycle(connection, settings, entry)
    axis = axis_of(settings.monitors[monitor], entry.recording.curves)
    return chart, json.loads(chart.drawing or "null"), (axis.name, axis.unit, *axis.values[[0, -1]].round(6))


EVEN = (100 + np.arange(41) / 10).tolist()
PAUSED = [*EVEN[:20], *(time + 3 for time in EVEN[20:])]
RISING, FALLING = np.linspace(5, 25, 41).tolist(), np.linspace(25, 5, 41).tolist()
IN_RANGE, SAMPLES = f"{ALONG_TRAVEL}\nresample_range = [10, 20]", ("sample", "", 0, 40)


@pytest.mark.parametrize(
    ("keys", "readings", "now", "released"),
    [
        ("samples = 41", {"t": EVEN}, ("time", "s", 0, 4), SAMPLES),
        ("samples = 41", {"t": PAUSED}, SAMPLES, SAMPLES),
        ("samples = 41", {}, SAMPLES, SAMPLES),
        ('resample = "index"', {"t": EVEN}, ("time", "s", 0, 4), SAMPLES),
        ('resample = "time"', {"t": EVEN}, ("time", "s", 0, 4), ("time", "s", 0, 4)),
        (ALONG_TRAVEL, {"travel": RISING}, ("travel", "mm", 5, 25), ("travel covered", "mm", 0, 20)),
        (IN_RANGE, {"travel": FALLING}, ("travel", "mm", 20, 10), SAMPLES),
    ],
)
def test_the_axis_is_the_real_one_or_else_samples(make_gateway, keys, readings, now, released):
    gateway = make_gateway(press_config(keys, timed="t" in readings))
    gateway.send([stroke(1) | readings])
    assert shown(gateway, 1)[2] == now
    assert shown(gateway, 1, as_released=True)[2] == released


@pytest.mark.parametrize(
    ("keys", "readings", "place"),
    [
        (ALONG_TRAVEL, {}, "travel 9.0-11.0 mm"),
        ("samples = 41", {"t": EVEN}, "time 1.8-2.2 s"),
        ("samples = 41", {}, "samples 18-22"),
    ],
)
def test_a_deviation_is_placed_in_real_units(make_gateway, keys, readings, place):
    gateway = make_gateway(press_config(keys, timed="t" in readings))
    gateway.send([stroke(part) | readings for part in range(13)])
    assert gateway.send([stroke(13, bump=slice(18, 23)) | readings]) == "X"
    chart, drawing, _ = shown(gateway, 13)
    reason, deviation = (gateway.verdicts[-1][key] for key in ("reason", "deviation"))
    assert " 3 kN " in reason and reason.endswith(place)
    assert (deviation["code"], deviation["size"]) == ("local", pytest.approx(3, abs=0.05))
    assert (place in chart.where) == ("samples" not in place)
    assert (drawing["sensors"][0]["name"], drawing["sensors"][0]["marked"]) == ("force", [18, 22])


def test_verdicts_with_only_the_fields_of_the_last_release_are_drawn_alike(make_gateway):
    gateway = make_gateway(press_config(f'{ALONG_TRAVEL}\nrecipe = "job"\n{LIMITS}'))
    strokes = [*map(stroke, range(13)), stroke(13, bump=slice(28, 33)), stroke(14, gain=0.5)]
    assert gateway.send([each | {"job": "A"} for each in strokes]).endswith("XX")
    assert gateway.verdicts[-1]["deviation"]["limits"] == ["grip"]
    for cycle in (13, 14):
        assert shown(gateway, cycle, bare_deviation=True) == shown(gateway, cycle)


def test_the_sensors_that_the_reason_names_come_first(make_gateway, cell):
    gateway = make_gateway(config())
    gateway.send(cell.learning())
    twisted = [each | {"Fz": each["Fz"] + 40, "Tz": each["Tz"] + 4} for each in cell.readings(".")]
    assert gateway.send(twisted) == "X"
    assert gateway.verdicts[-1]["deviation"]["also_off"] == ["Tz"]
    sensors = shown(gateway, 14, monitor="grasp")[1]["sensors"]
    assert [sensor["name"] for sensor in sensors] == ["Fz", "Tz", "Fx", "Fy", "Tx", "Ty"]
    assert [sensor["name"] for sensor in sensors if sensor.get("alsoOff")] == ["Tz"]


def test_limits_are_the_recipes_and_what_cannot_be_drawn_is_said(make_gateway):
    gateway = make_gateway(press_config(f'{ALONG_TRAVEL}\nrecipe = "job"\n{LIMITS}'))
    gateway.send([stroke(1, gain=0.5) | {"job": "A"}])
    chart, drawing, _ = shown(gateway, 1)
    outcomes = {limit.name: limit.outcome for limit in chart.limits}
    assert outcomes == {"grip": "broken"} | dict.fromkeys(
        ["peak", "entry", "early", "stroke", "rest"], "kept"
    )
    assert chart.limits[0].rule == "force 4 to 6 kN, travel at 10 mm"
    assert [shape["name"] for shape in drawing["limits"]] == ["grip", "peak", "entry", "early", "stroke"]
    assert chart.limits[-1].remark.startswith("Not drawn")
    gateway.restart("low = 4,", "low = 1,")
    grip = shown(gateway, 1)[0].limits[0]
    assert grip.outcome == "broken" and "changed" in grip.remark
    assert not grip.shape.broken  # the bounds that are drawn now were kept


def test_a_measured_value_has_the_digits_that_show_why_it_broke_its_limit(make_gateway):
    gateway = make_gateway(press_config(f'samples = 41\nrecipe = "job"\n{LIMITS}'))
    gateway.send([stroke(1) | {"job": "A", "force": [*stroke(1)["force"][:-1], 12.00000004]}])
    peak = next(limit for limit in shown(gateway, 1)[0].limits if limit.name == "peak")
    assert (peak.rule, peak.measured) == ("highest force at most 12 kN", "12.00000004 kN")


def test_curves_of_other_settings_are_not_drawn_under_the_new_names(make_gateway):
    gateway = make_gateway(press_config("samples = 41"))
    gateway.send([stroke(1)])
    gateway.restart('["travel", "force"]', '["force", "travel"]')
    gateway.send([stroke(2)])
    chart, drawing, _ = shown(gateway, 1)
    assert drawing is None and "other sensors or settings" in chart.notes[0]


def test_the_band_is_worked_out_once_and_follows_lessons_and_baselines(make_gateway, cell, monkeypatch):
    gateway, worked_out, band_of = make_gateway(config()), [], charts.Band.of
    monkeypatch.setattr(charts.Band, "of", lambda *given: worked_out.append(1) or band_of(*given))

    def top(gateway, cycle):
        sensors = shown(gateway, cycle, monitor="grasp")[1]["sensors"]
        return next(max(sensor["edges"][0]["high"]) for sensor in sensors if sensor["name"] == "Fz")

    gateway.send(cell.learning())
    assert gateway.send(cell.readings(".h")) == ".X"
    usual = top(gateway, 14)
    assert top(gateway, 15) == usual and len(worked_out) == 1
    gateway.command("accept", cycle="15")
    assert top(gateway, 15) > usual + 5
    # Its baseline has the same number, as after a monitor has been forgotten.
    another = make_gateway(config(), "another")
    another.send(cell.readings("h" * 13))
    assert top(another, cell.number) > usual + 5


def test_the_band_holds_the_baselines_cycles_both_stretched_and_as_they_ran(make_gateway):
    layout = make_gateway(press_config('resample = "index"')).engine.config.monitors["press"]
    ramps = [np.column_stack([np.linspace(0, 1, length)] * 2) for length in (50, 100)]
    band = charts.Band.of(layout, [Curves(ramp) for ramp in ramps])
    assert (band.stretched.high - band.stretched.low).max() < 0.03
    (as_run,) = band.along["samples"]
    assert (as_run.low[1] == ramps[1][:, 1]).all() and (as_run.high[1, :50] == ramps[0][:, 1]).all()


def test_a_band_along_travel_takes_each_cycle_at_its_own_positions(make_gateway):
    layout = make_gateway(press_config(ALONG_TRAVEL)).engine.config.monitors["press"]
    spans = [(0, 20), (4, 16), (2, 23)]
    cycles = [Curves(np.outer(np.linspace(*span, 41), [1, 0.5]), span=span) for span in spans]

    def force_band(baseline):
        drawing = json.loads(
            charts.overlay(layout, [("A", cycles[0])], charts.Band.of(layout, baseline)).drawing
        )
        ((first, last, which),) = drawing["strips"]["sensor:travel"]
        edges = drawing["sensors"][1]["edges"][which]
        return np.linspace(first, last, len(edges["low"])), np.array([edges["low"], edges["high"]])

    # An imported baseline has no spans, and there the sensor gives the positions.
    for baseline in (cycles, [curves._replace(span=None) for curves in cycles]):
        travel, edges = force_band(baseline)
        assert (travel[0], travel[-1]) == (0, 23) and np.abs(edges - travel / 2).max() < 0.15


def test_a_band_keeps_a_spike_between_its_places_on_the_stroke_that_had_it(make_gateway):
    layout = make_gateway(press_config('resample = "index"')).engine.config.monitors["press"]
    values = np.column_stack([np.interp(np.arange(5001), [0, 4000, 5000], [30, 10, 30]), np.ones(5001)])
    values[1234, 1], values[4321, 1] = 9, -9
    out, back = charts.Band.of(layout, [Curves(values)]).along["sensor:travel"]
    assert [(strip.low[1].min(), strip.high[1].max()) for strip in (out, back)] == [(1, 9), (-9, 1)]
    places = np.linspace(out.first, out.last, out.high.shape[1])
    assert places[out.high[1].argmax()] == pytest.approx(values[1234, 0], abs=0.06)


@pytest.mark.parametrize("count", [41, 100, 101, 1999, 200_000])
def test_thinning_keeps_every_spike_in_its_place(count):
    values = np.random.default_rng(count).normal(size=count)
    values[count // 3], values[-2] = 50, -50
    line = thinned(values, 40, first=7)
    kept = dict(zip(line.at, line.y, strict=True))
    assert len(kept) <= 40 and (kept[7 + count // 3], kept[5 + count]) == (50, -50)
    assert (line.at[0], line.at[-1]) == (7, 6 + count)


def test_the_sensor_that_wears_comes_first_and_noise_is_not_called_a_change():
    rng, points = np.random.default_rng(0), []
    units = {f"steady{number}": "" for number in range(79)} | {"worn": "kN"}
    for step in range(100):
        values = dict(zip(units, rng.normal(5, 0.1, 80).tolist(), strict=True))
        values["worn"] += step / 100
        spreads = {name: ValueSpread(value, value - 1, value + 1) for name, value in values.items()}
        points.append(Point(120 * step, {"ok": 3, "alarm": 1, "invalid": 9}, None, spreads, spreads))
    chart = trend_chart(points, [], units, 12_000, 120)
    assert [sensor.name for sensor in chart.sensors if sensor.level.change] == ["worn"]
    rate, level, *others = json.loads(chart.drawing)["series"]
    assert set(rate["typical"]) == {25} and len(others) == 23
    assert level["name"] == "worn level" and level["change"] == "↗ up 0.69 kN"
    assert level["high"][3] == pytest.approx(level["typical"][3] + 1, abs=1e-3)
