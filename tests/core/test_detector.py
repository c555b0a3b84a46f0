import doctest
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epagent import Detector, EPChart
from epagent.core import detector as detector_module
from epagent.core.checks.scales import CHECKS
from tests.core.press import FAULTS, FORCE, LEAK, PRESSURE, SENSORS, TRAVEL, Press, changed


@pytest.fixture(scope="module")
def baseline():
    return Press().cycles(40)


def test_the_docstring_example_runs():
    result = doctest.testmod(detector_module)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", FAULTS)
def test_an_injected_fault_is_caught_and_placed(fault, seed):
    inject, check, sensor, samples, reason = FAULTS[fault]
    press = Press(seed)
    verdict = Detector.fit(press.cycles(40), sensors=SENSORS).judge(inject(press.cycle()))
    assert (verdict.alarm, verdict.check, verdict.sensor, verdict.samples) == (True, check, sensor, samples)
    assert re.search(reason, verdict.reason), verdict.reason


@pytest.mark.parametrize("fault", FAULTS)
def test_each_check_works_alone_and_can_be_switched_off(baseline, fault):
    inject, check = FAULTS[fault][:2]
    cycle = inject(Press(9).cycle())
    assert Detector.fit(baseline, checks_off=set(CHECKS) - {check}).judge(cycle).check == check
    assert Detector.fit(baseline, checks_off=[check]).judge(cycle).check != check


@pytest.mark.parametrize("check", ["shape", "curve"])
def test_the_general_checks_place_a_fault_too(baseline, check):
    detector = Detector.fit(baseline, sensors=SENSORS, checks_off=set(CHECKS) - {check})
    verdict = detector.judge(changed(Press(9).cycle(), FORCE, lambda v: v - 1500, slice(30, 45)))
    assert (verdict.check, verdict.sensor, verdict.samples) == (check, "force", (30, 44))


@pytest.mark.parametrize("method", ["full", "paper"])
@pytest.mark.parametrize("sample", [0, 79])
@pytest.mark.parametrize("value", [-3.4e38, 3.4e38, -1e100])
def test_a_plcs_mark_for_no_value_is_an_alarm_at_that_sample(baseline, method, sample, value):
    detector = Detector.fit(baseline, sensors=SENSORS, method=method)
    verdict = detector.judge(changed(Press(9).cycle(), TRAVEL, lambda v: value, sample))
    assert (verdict.alarm, verdict.sensor, verdict.samples) == (True, "travel", (sample, sample))


@pytest.fixture(scope="module")
def uneven():
    press = Press(jitter=0.05, lengths=(280, 320))
    return press, Detector.fit(press.cycles(60), sensors=SENSORS)


def test_varying_lengths_and_shifting_phases_are_normal(uneven):
    press, detector = uneven
    assert not any(detector.judge(cycle).alarm for cycle in press.cycles(500))


@pytest.mark.parametrize(("length", "word"), [(180, "short"), (450, "long")])
def test_a_cycle_too_short_or_too_long(uneven, length, word):
    press, detector = uneven
    verdict = detector.judge(press.cycle(length))
    assert verdict.check == "duration"
    assert re.match(rf"the cycle is too {word}: {length} samples against a normal (29|30)\d", verdict.reason)


def test_one_reading_stands_out_of_a_long_cycle_with_shifting_phases(uneven):
    press, detector = uneven
    for sample in (0, 57, 250, 309):
        verdict = detector.judge(changed(press.cycle(310), PRESSURE, lambda v: v + 3, sample))
        assert (verdict.check, verdict.sensor) == ("spike", "pressure")
        assert verdict.samples[0] <= sample <= verdict.samples[1] <= verdict.samples[0] + 4


def test_a_phase_far_later_than_ever_is_an_alarm():
    def cycle(start):
        return 10.0 * (abs(np.arange(100) - start) < 15) + rng.normal(0, 0.1, 100)

    rng = np.random.default_rng(0)
    detector = Detector.fit([cycle(rng.integers(48, 52)) for _ in range(100)])
    assert not detector.judge(cycle(52)).alarm
    verdict = detector.judge(cycle(63))
    assert verdict.check == "timing" and re.search(r"1[34] samples late", verdict.reason)


def test_a_step_one_sample_late_is_tolerated_though_never_seen(baseline):
    assert not Detector.fit(baseline).judge(Press(9).cycle(late=1 / 79)).alarm


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_dead_sensor_box_is_an_alarm_and_leaves_no_trace(each_kernel, baseline, level):
    detector = Detector.fit(baseline)
    assert detector.judge(np.full((80, 4), level)).check == "stuck"
    assert not any(detector.judge(cycle).alarm for cycle in Press(9).cycles(12))


def test_sensitivity_scales_every_score(baseline):
    normal, keen = Detector.fit(baseline), Detector.fit(baseline, sensitivity=2)
    for cycle in [Press(9).cycle(), *(fault[0](Press(9).cycle()) for fault in FAULTS.values())]:
        normal.reset(), keen.reset()
        assert keen.judge(cycle).score == pytest.approx(2 * normal.judge(cycle).score)


def test_the_papers_method_is_the_chart_alone(baseline):
    detector = Detector.fit(baseline, seed=3, method="paper")
    chart = EPChart.fit([cycle.T.ravel() for cycle in baseline], seed=3)
    for cycle in [*Press(9).cycles(15), -Press(9).cycle(), 2 * Press(9).cycle() + 100]:
        verdict = detector.judge(cycle)
        assert verdict.score == pytest.approx(chart.update(cycle.T.ravel()) / chart.limit)
    assert not verdict.alarm  # correlation is blind to gain and offset


def test_reset_and_a_stored_detector_repeat_a_run(each_kernel, baseline):
    cycles = [*Press(9).cycles(14), -Press(9).cycle(), *Press(8).cycles(5)]
    detector = Detector.fit(baseline, checks_off=set(CHECKS) - {"shape"})
    expected = [detector.judge(cycle) for cycle in cycles]
    detector.reset()
    for cycle, verdict in zip(cycles, expected, strict=True):
        stored = detector.to_bytes(), detector.checkpoint()
        detector = Detector.from_bytes(stored[0], checks_off=set(CHECKS) - {"shape"})
        detector.restore(*stored[1])
        assert detector.judge(cycle) == verdict


@pytest.mark.parametrize(
    ("cycle", "message"),
    [
        (np.zeros((80, 3)), r"shape \(80, 3\).*samples x 4 sensors"),
        (np.zeros((0, 4)), r"shape \(0, 4\)"),
        (changed(Press().cycle(), LEAK, lambda v: np.nan, 5), "NaN at sample 5, sensor 2"),
        (changed(Press().cycle(), LEAK, lambda v: np.inf, 0), "infinity at sample 0, sensor 2"),
        (changed(Press().cycle(), LEAK, lambda v: 1e200, 5), "beyond 1e100 at sample 5"),
    ],
)
def test_a_bad_cycle_is_named_and_changes_nothing(each_kernel, baseline, cycle, message):
    detector = Detector.fit(baseline[:10])
    with pytest.raises(ValueError, match=message):
        detector.judge(cycle)
    assert detector.checkpoint()[0] == 0


def test_fit_names_what_is_wrong(baseline):
    for cycles, options, message in [
        (baseline[:4], {}, "there are 4 cycles"),
        ([*baseline[:6], np.zeros((9, 2))], {}, r"cycle 6 has shape \(9, 2\)"),
        (baseline[:6], {"checks_off": ["spikes"]}, "no check is named 'spikes'"),
        (baseline[:6], {"sensitivity": 0}, "sensitivity"),
        (baseline[:6], {"sensors": ["a"]}, "each of 4 sensors"),
    ]:
        with pytest.raises(ValueError, match=message):
            Detector.fit(cycles, **options)


def test_units_do_not_matter(baseline):
    cycles, scale, offset = Press(9).cycles(5), [1e-6, 1e3, 1e9, 1], [0, 1e9, -5, 273]
    plain = Detector.fit(baseline, checks_off=["shape"])
    other = Detector.fit([cycle * scale + offset for cycle in baseline], checks_off=["shape"])
    for cycle in cycles:
        assert other.judge(cycle * scale + offset).score == pytest.approx(plain.judge(cycle).score, rel=1e-3)


def test_a_filled_gap_over_a_step_is_no_alarm(baseline):
    detector, cycle, filled = (
        Detector.fit([c[::4] for c in baseline]),
        Press(9).cycle()[::4],
        np.zeros((20, 4), bool),
    )
    cycle[7:9], filled[7:9] = np.linspace(cycle[6], cycle[9], 4)[1:3], True
    assert not detector.judge(cycle, filled=filled).alarm
    assert detector.judge(cycle).alarm


def test_a_flicker_of_one_count_is_trivial_and_a_real_move_is_not():
    rng = np.random.default_rng(0)
    cycles = [np.column_stack([rng.normal(60, 3, 30).round(), np.zeros(30)]) for _ in range(31)]
    detector = Detector.fit(cycles[:30])
    assert not detector.judge(changed(cycles[30].copy(), 1, lambda v: 1, slice(3, 20))).alarm
    assert detector.judge(changed(cycles[30].copy(), 1, lambda v: 5, slice(3, 20))).alarm


@given(
    seed=st.integers(0, 2**32),
    count=st.integers(5, 9),
    sensors=st.integers(1, 4),
    length=st.sampled_from([1, 2, 3, 17, 60]),
    spread=st.sampled_from([0, 0.3]),
    kind=st.sampled_from(["steps", "counts", "constant", "identical", "huge", "tiny"]),
)
def test_the_kernels_agree_on_any_cycles(use_kernel, seed, count, sensors, length, spread, kind):
    rng = np.random.default_rng(seed)

    def cycle(noise=1.0, spread=spread):
        size = max(1, round(length * (1 + rng.uniform(-spread, spread))))
        steps = 30.0 * (np.linspace(0, 1, size)[:, None] > rng.uniform(0.4, 0.6)) + np.arange(sensors)
        values = steps + noise * rng.normal(size=(size, sensors))
        others = {
            "counts": values.round(),
            "constant": 0 * values + 3,
            "huge": values * 1e90,
            "tiny": values * 1e-90,
        }
        return others.get(kind, values)

    use_kernel("compiled")
    stored = Detector.fit(
        [cycle()] * count if kind == "identical" else [cycle() for _ in range(count)]
    ).to_bytes()
    cycles = [cycle(), cycle(20), cycle(1, 0.9), cycle() * 0, cycle() + 1e6 * rng.normal()]
    verdicts = []
    for name in ("compiled", "numpy"):
        use_kernel(name)
        verdicts.append([Detector.from_bytes(stored).judge(each) for each in cycles])
    for ours, theirs in zip(*verdicts, strict=True):
        assert ours.alarm == (ours.score > 1) == bool(ours.reason) == theirs.alarm
        assert ours.score == pytest.approx(theirs.score, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("sensitivity", [1, 2.5])
@pytest.mark.parametrize("machine", [{}, {"jitter": 0.05, "lengths": (70, 90)}], ids=["even", "uneven"])
def test_the_work_that_the_compiled_kernel_skips_changes_no_verdict(use_kernel, machine, sensitivity):
    press = Press(**machine)
    use_kernel("compiled")
    stored, cycles, runs = Detector.fit(press.cycles(60)).to_bytes(), press.cycles(200), []
    for name in ("compiled", "numpy"):
        use_kernel(name)
        runs.append(list(map(Detector.from_bytes(stored, sensitivity=sensitivity).judge, cycles)))
    for ours, theirs in zip(*runs, strict=True):
        assert (ours.score, ours.reason) == (pytest.approx(theirs.score, abs=1e-5), theirs.reason)
