import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epagent import Detector
from epagent.core.checks.model import AnsweredCycle, Recorded
from epagent.core.detector import teaching_of
from epagent.core.lessons import derivation
from epagent.demo.robot import SENSORS as ARM
from epagent.demo.robot import RobotArm
from tests.core.press import FAULTS, FORCE, LEAK, PRESSURE, SENSORS, TRAVEL, Press, changed

# Harmless changes that alarm, as functions of a cycle.
CHANGES = {
    "offset": lambda c: changed(c, FORCE, lambda v: v + 300),
    "huge offset": lambda c: changed(c, TRAVEL, lambda v: v + 20),
    "gain": lambda c: changed(c, FORCE, lambda v: v * 1.1),
    "bump": lambda c: changed(c, TRAVEL, lambda v: v + 8, slice(20, 26)),
    "another shape": lambda c: changed(c, FORCE, lambda v: np.roll(v, 12)),
    "noisier": lambda c: changed(
        c, FORCE, lambda v: v + np.random.default_rng(int(abs(v[0]) * 1e6)).normal(0, 100, len(v))
    ),
    "longer": lambda c: np.vstack([c, c[-30:]]),
}
# Faults that pass until they are taught.
FAINT = {
    "offset": lambda c: changed(c, LEAK, lambda v: v + 0.00058),
    "dent": lambda c: changed(c, TRAVEL, lambda v: v - 1.45, slice(42, 47)),
    "chatter": lambda c: changed(c, LEAK, lambda v: v + 0.0011 * (-1) ** np.arange(len(v))),
}


def taught(seed=0, **options):
    press = Press(seed)
    return press, Detector.fit(press.cycles(60), sensors=SENSORS, **options)


def alarms(detector, cycles):
    return np.mean([detector.judge(cycle).alarm for cycle in cycles])


def attend(detector, cycles):
    """Accepts every alarm, and returns how many there were."""
    return len([detector.accept(cycle) for cycle in cycles if detector.judge(cycle).alarm])


def reject_a_missed(detector, press, fault, name=None):
    missed = next(c for c in map(fault, press.cycles(50)) if not detector.judge(c).alarm)
    return detector.reject(missed, name)


@pytest.mark.parametrize("change", CHANGES)
def test_a_lasting_change_is_quiet_after_a_few_accepts_and_nothing_else_is(change):
    press, detector = taught()
    assert 1 <= attend(detector, map(CHANGES[change], press.cycles(300))) <= 4
    assert alarms(detector, press.cycles(100)) == 0
    for fault in ("small sensor", "dip", "stuck", "noise"):
        assert detector.judge(FAULTS[fault][0](press.cycle())).alarm, fault
    for fault in ("small sensor", "noise"):
        assert detector.judge(CHANGES[change](FAULTS[fault][0](press.cycle()))).alarm, fault


def test_an_accepted_bump_excuses_no_other_bump_on_its_sensor():
    press, detector = taught()
    detector.accept(CHANGES["bump"](press.cycle()))
    assert not detector.judge(CHANGES["bump"](press.cycle())).alarm
    for size, samples in [(8, slice(50, 56)), (-8, slice(20, 26)), (20, slice(20, 26))]:
        assert detector.judge(changed(press.cycle(), TRAVEL, lambda v: v + size, samples)).alarm  # noqa: B023


def test_two_accepted_settings_open_no_third():
    def at_level(level):
        return changed(press.cycle(), TRAVEL, lambda v: v + level)

    press, detector = taught()
    for level in (25, 45):
        detector.accept(at_level(level))
    assert [detector.judge(at_level(x)).alarm for x in (-10, 12, 25, 45, 70)] == [
        True,
        True,
        False,
        False,
        True,
    ]


def test_a_noisier_kind_of_good_cycle_is_quiet_after_a_few_accepts():
    def other():
        cycle = press.cycle()
        return cycle[::-1] + 8 * (press.cycle() - press.cycle())

    press, detector = taught()
    assert attend(detector, (other() for _ in range(200))) <= 4
    assert detector.judge(FAULTS["gain"][0](-press.cycle())).alarm


def test_the_reason_is_told_against_the_accepted_kind():
    press, detector = taught()
    detector.accept(CHANGES["offset"](press.cycle()))
    verdict = detector.judge(FAULTS["dip"][0](CHANGES["offset"](press.cycle())))
    assert (verdict.sensor, verdict.samples) == ("pressure", (56, 59)) and "force" not in verdict.reason


def test_accept_says_how_many_recent_alarms_it_turns():
    press, detector = taught()
    heavy = [CHANGES["offset"](cycle) for cycle in press.cycles(8)]
    assert alarms(detector, [*heavy, -press.cycle()]) == 1
    lesson = detector.accept(heavy[0], label="17")
    assert (lesson.number, lesson.kind, lesson.label, lesson.turned, lesson.recent) == (
        1,
        "accept",
        "17",
        7,
        8,
    )


def test_the_papers_chart_takes_accepts_and_no_faults():
    press, detector = taught(method="paper")
    assert 1 <= attend(detector, map(CHANGES["another shape"], press.cycles(100))) <= 3
    assert detector.judge(-press.cycle()).alarm
    with pytest.raises(ValueError, match="cannot be taught a fault"):
        detector.reject(press.cycle())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("fault", FAINT)
def test_a_missed_fault_is_caught_and_named_once_it_is_taught(fault, seed):
    press, detector = taught(seed)
    assert (
        alarms(detector, press.cycles(200)) == 0
        and alarms(detector, map(FAINT[fault], press.cycles(5))) < 0.7
    )
    reject_a_missed(detector, press, FAINT[fault], fault)
    verdicts = [detector.judge(FAINT[fault](cycle)) for cycle in press.cycles(100)]
    assert sum(verdict.alarm for verdict in verdicts) >= 70 and alarms(detector, press.cycles(500)) <= 0.01
    assert {(v.sensor, v.fault) for v in verdicts if v.check == "taught"} >= {
        ("travel" if fault == "dent" else "leak", fault)
    }
    assert detector.judge(-press.cycle()).fault is None


@pytest.mark.parametrize("missed", [20, 400])
def test_a_fault_that_has_been_passing_for_long_can_still_be_taught(missed):
    press, detector = taught()
    alarms(detector, [*press.cycles(200), *map(FAINT["chatter"], press.cycles(missed))])
    lesson = reject_a_missed(detector, press, FAINT["chatter"])
    assert alarms(detector, map(FAINT["chatter"], press.cycles(100))) >= 0.9
    assert lesson.turned >= 0.7 * min(missed, 199) and f"{lesson.turned} of the last" in lesson.warnings[0]


def test_a_taught_fault_is_still_caught_after_an_accepted_change():
    press, detector = taught()
    reject_a_missed(detector, press, FAINT["dent"])
    assert attend(detector, map(CHANGES["offset"], press.cycles(100))) <= 3
    assert alarms(detector, (CHANGES["offset"](FAINT["dent"](c)) for c in press.cycles(50))) >= 0.8


def test_alarms_name_the_fault_that_they_resemble():
    press, detector = taught()
    for name in ("spike", "stuck", "gain"):
        detector.reject(FAULTS[name][0](press.cycle()), name)
    assert [
        detector.judge(FAULTS[name][0](press.cycle())).fault for name in ("spike", "stuck", "gain", "dip")
    ] == [
        "spike",
        "stuck",
        "gain",
        None,
    ]


@pytest.mark.parametrize("count", [13, 100])
def test_good_cycles_that_are_rejected_by_mistake_do_little_harm(count):
    arm = RobotArm()
    detector = Detector.fit([arm.grasp() for _ in range(count)], sensors=ARM)
    alarms(detector, [arm.grasp() for _ in range(200)])
    lessons = [detector.reject(arm.grasp()) for _ in range(5)]
    assert sum("still pass" in " ".join(lesson.warnings) for lesson in lessons) >= 4
    assert alarms(detector, [arm.grasp() for _ in range(1000)]) <= 0.01


def test_the_latest_word_on_a_cycle_stands_with_a_warning():
    press, detector = taught()
    cycle = CHANGES["offset"](press.cycle())
    detector.accept(cycle)
    assert "Lesson 1 said the opposite" in detector.reject(cycle).warnings[0] and detector.judge(cycle).alarm
    assert [(lesson.number, lesson.kind) for lesson in detector.lessons] == [(2, "reject")]
    detector.undo(2)
    assert [lesson.number for lesson in detector.lessons] == [1] and not detector.judge(cycle).alarm


def scores(detector, cycles):
    detector.reset()
    return [detector.judge(cycle).score for cycle in cycles]


def test_lessons_are_undone_one_by_one_and_survive_reset_and_storage(each_kernel):
    press, detector = taught()
    kinds = [CHANGES["offset"], CHANGES["bump"], FAINT["dent"], lambda cycle: cycle]
    probes = [kind(cycle) for kind in kinds for cycle in press.cycles(3)]
    steps = [scores(detector, probes)]
    for give, kind in zip((detector.accept, detector.accept, detector.reject), kinds, strict=False):
        give(kind(press.cycle()))
        steps.append(scores(detector, probes))
        assert scores(Detector.from_bytes(detector.to_bytes()), probes) == steps[-1] != steps[-2]
    for number in (3, 2, 1):
        assert detector.undo(number).number == number and scores(detector, probes) == steps[number - 1]
    with pytest.raises(ValueError, match="no lesson 1"):
        detector.undo(1)
    assert detector.accept(probes[0]).number == 4


def test_relearning_keeps_the_faults_that_still_apply():
    def now(cycle):
        return CHANGES["offset"](FAULTS["dip"][0](cycle))

    press, old = taught()
    reject_a_missed(old, press, FAINT["dent"], "dent")
    old.reject(now(press.cycle()), "dip")
    new = Detector.fit(map(now, press.cycles(60)), sensors=SENSORS)
    (left,) = new.keep_faults_of(old)
    assert "'dip'" in left
    assert [(lesson.number, lesson.name) for lesson in new.lessons] == [
        (1, "dent"),
        (2, "dip"),
    ]
    assert alarms(new, (now(FAINT["dent"](c)) for c in press.cycles(50))) >= 0.7
    assert alarms(new, map(now, press.cycles(200))) <= 0.02


def test_a_bad_cycle_that_looks_good_alarms_and_no_other_does():
    press, detector = taught()
    alarms(detector, press.cycles(200))
    bad, later = press.cycles(80), press.cycles(500)
    lessons = [detector.reject(cycle, "hidden") for cycle in bad]
    assert sum("still pass" in " ".join(lesson.warnings) for lesson in lessons) >= 75
    stored = Detector.from_bytes(detector.to_bytes())
    assert {(verdict.alarm, verdict.fault) for verdict in map(stored.judge, bad)} == {(True, "hidden")}
    assert stored.judge(bad[-1].tolist()).code == "answered" and alarms(stored, later) <= 0.004
    stored.undo(lessons[-1].number)
    assert not stored.judge(bad[-1]).alarm


def test_a_bad_cycle_with_exactly_the_values_of_the_baseline_is_a_conflict():
    cycle = np.hanning(30)
    detector = Detector.fit([cycle] * 20)
    lesson = detector.reject(cycle)
    assert not detector.judge(cycle).alarm and "exactly" in lesson.warnings[0]
    assert detector.lessons[0].warnings == lesson.warnings[:1]


@pytest.mark.parametrize("fault", [FAULTS["dip"][0], FAINT["dent"]], ids=["confirmed alarm", "missed"])
@pytest.mark.parametrize("bad_first", [True, False])
def test_bad_wins_over_a_mistaken_accept_until_it_is_undone(fault, bad_first):
    press, detector = taught()
    alarms(detector, press.cycles(200))
    bad, mistaken = map(fault, press.cycles(2))
    steps = [lambda: detector.reject(bad, "crack", label="7"), lambda: detector.accept(mistaken, label="8")]
    lessons = [step() for step in steps[:: 1 if bad_first else -1]]
    (conflict,) = teaching_of(detector).lessons.conflicts
    assert (conflict.label, conflict.code, conflict.against_label) == ("8", "resembles_fault", "7")
    assert conflict.message in lessons[-1].warnings and detector.judge(mistaken).alarm
    assert alarms(detector, map(fault, press.cycles(50))) >= 0.8
    detector.undo(conflict.against)
    assert not detector.judge(mistaken).alarm and [lesson.warnings for lesson in detector.lessons] == [()]


def test_a_fault_gives_way_to_many_accepts_but_not_to_one_for_many_cycles():
    press, detector = taught()
    bad, *heavy = map(CHANGES["offset"], press.cycles(60))
    detector.reject(bad)
    at_once = Detector.from_bytes(detector.to_bytes())
    outcome = teaching_of(at_once).answer(answered(2, heavy, is_good=True, alarmed=True))
    assert len(outcome.conflicts) == len(heavy) and alarms(at_once, heavy) == 1

    lessons = [detector.accept(cycle) for cycle in heavy if detector.judge(cycle).alarm]
    assert len(lessons) == 4 and "now pass" in lessons[-1].warnings[0]
    assert alarms(detector, heavy) == 0 and detector.judge(bad).alarm


def answered(number, cycles, **fields):
    return [
        AnsweredCycle(number, Recorded(cycle, len(cycle)), id=f"{number}-{at}", **fields)
        for at, cycle in enumerate(cycles)
    ]


def test_thousands_of_results_fit_and_one_more_changes_nothing():
    def not_needed():
        raise AssertionError("the earlier answers were read")

    press, detector = taught()
    teaching = teaching_of(detector)
    good, dents = press.cycles(2000), [FAINT["dent"](cycle) for cycle in press.cycles(1000)]
    missed = [FAINT["dent"](cycle) for cycle in press.cycles(20)]  # the inspection passed these
    results = answered(1, good + missed, is_good=True) + answered(2, dents, is_good=False, name="dent")
    conflicts = teaching.answer(results).conflicts
    lessons = teaching.lessons
    assert len(lessons.taught) < 400 and len(lessons.examples) <= 2 and alarms(detector, dents) == 1
    assert len(conflicts) == sum(scores(detector, [cycle])[0] > 1 for cycle in good + missed) < 40
    assert alarms(detector, map(FAINT["dent"], press.cycles(200))) >= 0.9
    assert alarms(detector, press.cycles(500)) <= 0.01

    teaching.answer(answered(3, [press.cycle()], is_good=True), not_needed)
    teaching.answer(answered(4, [FAINT["dent"](press.cycle())], is_good=False, name="dent"), not_needed)
    assert all(new is old for new, old in zip(teaching.lessons.taught, lessons.taught, strict=True))
    assert teaching.lessons.conflicts == lessons.conflicts

    # A new fault still finds room, and the answers hold although their curves are not offered again.
    teaching.answer(answered(5, [FAINT["chatter"](press.cycle())], is_good=False))
    assert alarms(detector, map(FAINT["chatter"], press.cycles(50))) >= 0.7 and alarms(detector, dents) == 1


def test_an_answer_that_finds_no_room_is_a_conflict_and_pushes_nothing_out(monkeypatch):
    monkeypatch.setattr(derivation, "MOST_EXAMPLES", 2)
    press, detector = taught()
    odd = [CHANGES[change](press.cycle()) for change in ("offset", "bump", "longer")]
    lessons = [detector.accept(cycle) for cycle in odd]
    assert [detector.judge(cycle).alarm for cycle in odd] == [False, False, True]
    assert "no room" in lessons[-1].warnings[0] and len(detector.lessons) == 3
    detector.undo(1)
    assert [detector.judge(cycle).alarm for cycle in odd] == [True, False, False]


def test_an_accept_holds_for_a_shape_that_alarms_only_in_a_run():
    press, detector = taught(method="paper")
    cycles = [changed(cycle, FORCE, lambda v: v + 70, slice(20, 30)) for cycle in press.cycles(200)]
    stored = Detector.from_bytes(detector.to_bytes())
    alarmed = next(c for c in cycles if detector.judge(c).alarm and scores(stored, [c])[0] < 0.95)
    stored.reset()
    stored.accept(alarmed)
    assert alarms(stored, cycles) == 0


def resembled(detector, cycles, *, together):
    recorded, test = [Recorded(cycle, len(cycle)) for cycle in cycles], teaching_of(detector).resembling
    return [
        fault and fault.name for fault in (test(recorded) if together else [test([c])[0] for c in recorded])
    ]


@pytest.mark.parametrize("together", [False, True], ids=["one by one", "together"])
def test_a_relearn_recognises_taught_faults_even_if_most_cycles_have_one(together):
    press, detector = taught()
    kinds = {"dip": FAULTS["dip"][0], "chatter": FAINT["chatter"], None: lambda cycle: cycle}
    for name in ("dip", "chatter"):
        detector.reject(kinds[name](press.cycle()), name)
    names = ["dip"] * 10 + [None] * 4
    missed = next(c for c in map(FAINT["chatter"], press.cycles(20)) if detector.judge(c).check == "taught")
    cycles = [*(kinds[name](press.cycle()) for name in names), missed]
    assert resembled(detector, cycles, together=together) == [*names, "chatter"]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("taught_after", [False, True], ids=["taught before", "taught after"])
def test_a_relearn_takes_no_lasting_change_for_a_fault(change, taught_after):
    press, detector = taught()
    dip = FAULTS["dip"][0](press.cycle())
    detector.reject(CHANGES[change](dip) if taught_after else dip, "dip")
    cycles = [CHANGES[change](cycle) for cycle in press.cycles(30)]
    for together in (False, True):
        assert resembled(detector, cycles, together=together).count(None) >= 28
    if not taught_after and change != "longer":  # which moves the dip to another part of the cycle
        cycles[3] = CHANGES[change](FAULTS["dip"][0](press.cycle()))
        assert resembled(detector, cycles, together=True)[3] == "dip"


def test_a_bad_lesson_is_named_and_changes_nothing():
    press, detector = taught()
    with pytest.raises(ValueError, match="NaN at sample 5"):
        detector.accept(changed(press.cycle(), PRESSURE, lambda v: np.nan, 5))
    with pytest.raises(ValueError, match="up to 100 characters"):
        detector.reject(press.cycle(), "x" * 101)
    assert detector.lessons == []


@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    sensors=st.integers(1, 3),
    length=st.sampled_from([1, 3, 17, 40]),
    size=st.sampled_from([0, 1e-90, 1, 1e90]),
    script=st.lists(st.tuples(st.booleans(), st.sampled_from([0, 1, 1.2, -3, 1e6])), min_size=1, max_size=4),
)
def test_the_kernels_agree_after_any_lessons(use_kernel, seed, sensors, length, size, script):
    def cycle(factor=1):
        count = max(1, length + rng.integers(-1, 2))
        return factor * size * (np.linspace(0, 30, count)[:, None] + rng.normal(size=(count, sensors)))

    rng = np.random.default_rng(seed)
    use_kernel("compiled")
    detector = Detector.fit([cycle() for _ in range(8)])
    for is_good, factor in script:
        detector.accept(cycle(factor)) if is_good else detector.reject(cycle(factor), str(factor))
    cycles, runs = [cycle(factor) for factor in (1, *(factor for _, factor in script), 2, 1)], []
    for name in ("compiled", "numpy"):
        use_kernel(name)
        runs.append(list(map(Detector.from_bytes(detector.to_bytes()).judge, cycles)))
    for ours, theirs in zip(*runs, strict=True):
        assert ours.alarm == (ours.score > 1) == bool(ours.reason) == theirs.alarm
        assert ours.score == pytest.approx(theirs.score, rel=1e-3, abs=1e-3)
