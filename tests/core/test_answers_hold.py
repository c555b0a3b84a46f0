"""After any answers, undos and relearns, each answered cycle gets its verdict or is shown as a conflict."""

import numpy as np
import pytest

from benchmarks.data import load
from epagent import Detector
from epagent.core.checks.model import AnsweredCycle, Lessons, Recorded, decode_as, encode
from epagent.core.detector import teaching_of
from epagent.core.lessons import derivation

RECORDINGS = ["robot_lp2", "wafer", "ballscrew"]
MISTAKES = 0.2


@pytest.fixture(params=["roomy", "tight"])
def bounds(request, monkeypatch):
    """With tight bounds, a few answers reach what thousands would."""
    if request.param == "tight":
        tight = {"MOST_EXAMPLES": 4, "FIRST_GOODS": 3, "MOST_GOODS": 9}
        for name, most in (tight | {"FIRST_OF_A_NAME": 2, "FIRST_BADS": 4, "MOST_BADS": 6}).items():
            monkeypatch.setattr(derivation, name, most)


class Plant:
    """Draws baselines, production and answers from one recording. Some answers are wrong."""

    def __init__(self, name, seed):
        self.recording, self.rng = load(name), np.random.default_rng(seed)
        self.good, bad = np.flatnonzero(self.recording.good), np.flatnonzero(~self.recording.good)
        self.pool = np.r_[self.rng.choice(self.good, 20), self.rng.choice(bad, 20)]

    def fit(self):
        count = min(self.recording.baseline, 30)
        first = self.rng.integers(len(self.good) - count + 1)
        return Detector.fit(self.recording.pick(self.good[first : first + count]))

    def produce(self, detector):
        for cycle in self.recording.pick(self.rng.choice(self.good, 10)):
            detector.judge(cycle)

    def answer(self):
        """Returns a cycle's position, whether it is called good, and its fault's name."""
        at = int(self.rng.choice(self.pool))
        is_good = bool(self.recording.good[at]) != (self.rng.random() < MISTAKES)
        return at, is_good, None if is_good or self.rng.random() < 0.3 else str(self.recording.labels[at])

    def scores(self, detector):
        """Judges each cycle alone, on a copy that has been stored."""
        copy, scores = Detector.from_bytes(detector.to_bytes()), {}
        for at in self.pool.tolist():
            copy.reset()
            scores[at] = copy.judge(self.recording.cycles[at]).score
        return scores


@pytest.mark.parametrize("name", RECORDINGS)
def test_answers_that_are_given_to_a_detector_one_by_one(data, bounds, name, seed=0):
    plant = Plant(name, seed)
    detector, answers = plant.fit(), {}
    for step in plant.rng.choice(["answer", "undo", "relearn", "restart"], 40, p=[0.75, 0.12, 0.05, 0.08]):
        plant.produce(detector)
        if step == "answer":
            (at, is_good, fault), before = plant.answer(), plant.scores(detector)
            cycle = plant.recording.cycles[at]
            lesson = detector.accept(cycle) if is_good else detector.reject(cycle, fault)
            answers[lesson.number] = at, is_good
            undone = Detector.from_bytes(detector.to_bytes())
            undone.undo(lesson.number)
            assert plant.scores(undone) == before
        elif step == "undo" and answers:
            del answers[detector.undo(int(plant.rng.choice(list(answers)))).number]
        elif step == "relearn":
            earlier, detector = detector, plant.fit()
            detector.keep_faults_of(earlier)
            answers = {
                lesson.number: answers[lesson.number] for lesson in earlier.lessons if lesson.kind == "reject"
            }
        elif step == "restart":
            detector = Detector.from_bytes(detector.to_bytes())

        scores, shown = plant.scores(detector), {each.number: each.warnings for each in detector.lessons}
        latest = {plant.recording.cycles[at].tobytes(): number for number, (at, _) in answers.items()}
        assert sorted(shown) == sorted(latest.values())
        for number, warnings in shown.items():
            at, is_good = answers[number]
            assert (scores[at] <= 1) == (is_good and not warnings)
            assert is_good or not warnings


@pytest.mark.parametrize("name", RECORDINGS)
def test_answers_for_many_cycles_at_once_as_the_agent_gives_them(data, bounds, name, seed=0):
    plant = Plant(name, seed)
    detector, answers = plant.fit(), []
    steps = plant.rng.choice(["answer", "undo", "relearn"], 20, p=[0.7, 0.2, 0.1])
    for number, step in enumerate(steps, 1):
        plant.produce(detector)
        teaching, before = teaching_of(detector), plant.scores(detector)
        if step == "answer":
            drawn = {at: rest for at, *rest in (plant.answer() for _ in range(plant.rng.integers(1, 12)))}
            cycles = [
                AnsweredCycle(
                    number, Recorded(cycle, len(cycle)), is_good, "", fault, str(at), before[at] > 1
                )
                for at, (is_good, fault) in drawn.items()
                for cycle in [plant.recording.cycles[at]]
            ]
            teaching.answer(cycles, answers.copy)
            undone = Detector.from_bytes(detector.to_bytes())
            teaching_of(undone).undo([number], answers.copy)
            assert plant.scores(undone) == before
            answers += cycles
        elif step == "undo" and answers:
            gone = answers[plant.rng.integers(len(answers))].number
            answers[:] = [each for each in answers if each.number != gone]
            teaching.undo([gone], answers.copy)
        elif step == "relearn":
            detector = plant.fit()
            teaching_of(detector).carry_over(decode_as(Lessons, encode(teaching.lessons)), answers.copy)

        scores, latest = plant.scores(detector), {each.id: each for each in answers}
        failing = {(e.number, e.id) for e in latest.values() if (scores[int(e.id)] <= 1) != e.is_good}
        conflicts = teaching_of(detector).lessons.conflicts
        assert sorted((each.number, each.id) for each in conflicts) == sorted(failing)
        assert all(each.is_good for each in conflicts)
