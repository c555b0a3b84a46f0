"""Trouble at every step of the handshake, and in seeded mixtures, without daemons or real time."""

import os
import random
from collections import Counter

import pytest

from epagent.plugin import PluginError
from epagent.plugin.station import buffer, handshake, panel, part_judge
from epagent.plugin.station.handshake import CODES
from epagent.plugin.station.part_judge import skipped_counts
from tests.support.station_model import DEADLINE, GIVES_UP, World

STEPS = ("read part", "read a", "read b", "judge", "write result", "wrote result", "write done", "wrote done")
OK, ALARM, INVALID, LEARNING = CODES.values()
SEEDS = int(os.environ.get("EPAGENT_EXAMPLES", "100")) // 5


@pytest.fixture(params=["counter", "flag"])
def make_world(request, monkeypatch):
    def make(parts=4):
        world = World(request.param, parts)
        for module in (buffer, handshake, part_judge, panel):
            monkeypatch.setattr(module, "time", world)
        return world

    return make


def lose_link(world):
    raise PluginError("the link is lost")


def stall(seconds):
    return lambda world: setattr(world, "stall", seconds)


def slow_disk(seconds):
    return lambda world: setattr(world, "disk_free_at", world.now + seconds)


def fitting(seconds):
    return lambda world: setattr(world, "fitted_at", world.now + seconds)


def run_with(world, trouble, step):
    """The trouble comes once, at that step of part 2, which is a good one."""

    def before(now):
        if now == step and world.memory["part"] == 2:
            world.before = lambda step: None
            struck.append(step)
            trouble(world)

    world.before, struck = before, []
    world.run()
    assert struck
    return list(world.answers.values())


def results_of(world, part):
    return [result for label, result, _ in world.history if label == part]


@pytest.mark.parametrize(
    ("trouble", "step"),
    [(World.crash, step) for step in STEPS] + [(lose_link, step) for step in STEPS if step != "judge"],
)
def test_after_a_crash_or_a_lost_link_at_any_step_a_part_has_one_verdict_and_one_echo(
    make_world, trouble, step
):
    world = make_world()
    assert run_with(world, trouble, step) == [ALARM, OK, ALARM, OK]
    assert world.history == [(part, world.truth(part), "") for part in (1, 2, 3, 4)]
    assert len([value for name, value in world.writes if name == "done" and value]) == 4


@pytest.mark.parametrize("step", STEPS[:5])
def test_a_stall_past_the_deadline_gives_invalid_and_the_history_ends_with_that(make_world, step):
    world = make_world()
    assert run_with(world, stall(1.2 * DEADLINE), step) == [ALARM, INVALID, ALARM, OK]
    assert results_of(world, 2)[-1] == "invalid"


@pytest.mark.parametrize("step", STEPS[:5])
def test_a_good_answer_that_the_plc_gave_up_on_never_reaches_the_next_part(make_world, step):
    world = make_world()
    first, second, third, fourth = run_with(world, stall(GIVES_UP + 0.1), step)
    assert (first, second, fourth) == (ALARM, None, OK) and third in (ALARM, INVALID)
    assert "late" in world.refusals or "during the read" in world.history[1][2]
    assert results_of(world, 2)[-1:] != ["ok"]


def test_a_trigger_that_moves_during_the_read_is_recorded_as_torn_under_no_part_s_id(make_world):
    world = make_world()
    run_with(world, lambda world: world.memory.update(trigger=0), "read b")
    label, result, problem = world.history[1]
    assert (label, result) == ("trigger 1" if world.is_flag else "trigger 2", "invalid")
    assert "trigger was 0 after" in problem and ("done", 2) not in world.writes


def test_a_buffer_that_is_being_refilled_under_an_old_trigger_is_torn(make_world):
    world = make_world()
    run_with(world, stall(GIVES_UP + (0.1 if world.is_flag else 0)), "read a")
    assert "during the read" in world.history[1][2]
    assert world.history[1][1] == "invalid"


def test_a_slow_disk_does_not_delay_the_answer(make_world):
    world = make_world()
    assert run_with(world, slow_disk(1.3 * DEADLINE), "judge") == [ALARM, INVALID, ALARM, OK]
    assert world.waited[2] < DEADLINE + 0.04 and results_of(world, 2) == ["ok", "invalid"]


@pytest.mark.parametrize(("seconds", "answer"), [(0.4 * DEADLINE, OK), (0.8 * DEADLINE, LEARNING)])
def test_a_part_waits_half_its_deadline_for_a_baseline(make_world, seconds, answer):
    world = make_world()
    assert run_with(world, fitting(seconds), "read a") == [ALARM, answer, ALARM, OK]
    assert world.waited[2] < DEADLINE and len(results_of(world, 2)) == 1


def test_an_invalid_part_stays_invalid_when_its_status_turns_good_after_a_crash(make_world):
    world = make_world()

    def before(step):
        if step == "read part" and world.memory["part"] == 2 and len(world.history) == 1:
            world.bad.add("a")
        elif step == "write result" and world.bad:
            world.bad.clear()
            world.crash()

    world.before = before
    world.run()
    assert results_of(world, 2)[0] == "invalid"
    assert world.answers[2] == CODES[results_of(world, 2)[-1]] and (
        world.is_flag or world.answers[2] == INVALID
    )


def test_no_mixture_of_troubles_gives_a_wrong_answer_or_judges_a_part_twice(make_world):
    told = Counter()
    for seed in range(SEEDS):
        rng, world = random.Random(seed), make_world(20)

        def before(step, rng=rng, world=world):
            if rng.random() < (0.002 if step in ("read trigger", "read done") else 0.04):
                seconds = rng.uniform(0, 1.5 * GIVES_UP)
                troubles = [World.crash, stall(seconds), stall(seconds), slow_disk(seconds)]
                rng.choice(troubles if step in ("judge", "store") else [*troubles, lose_link])(world)

        world.before = before
        world.run()
        for part, answer in world.answers.items():
            results = results_of(world, part)
            judged = [result for result in results if result != "invalid"]
            assert judged in ([], [world.truth(part)]), (seed, part)
            assert answer in (None, INVALID) or [answer] == [CODES[result] for result in results], (
                seed,
                part,
            )
        told.update(world.answers.values())
    assert told.keys() == {None, OK, ALARM, INVALID} and told[OK] + told[ALARM] > 0.7 * told.total()


@pytest.mark.parametrize(
    ("earlier", "counter", "skipped"),
    [
        ((7, 7), 8, 0),
        ((7, 7), 11, 3),
        ((7, 10), 11, 0),  # another gateway has answered meanwhile
        ((65535, 65535), 0, 0),
        ((65535, 65535), 1, 0),
        ((65534, 65534), 2, 2),
        ((32767, 32767), -32768, 0),
        ((32766, 32766), 0, 1),
        ((2**32 - 1, 2**32 - 1), 3, 2),
        ((500, 500), 1, 0),
        ((500, 0), 3, 2),
    ],
)
def test_skipped_counts(earlier, counter, skipped):
    assert skipped_counts(earlier, counter) == skipped


def test_a_stall_in_the_look_before_a_trigger_counts_against_its_deadline(make_world):
    world = make_world()

    def before(step):
        if step == "read done" and world.memory["b"] == [2.0] and world.memory["part"] == 1:
            world.stall = 1.2 * DEADLINE

    world.before = before
    world.run()
    assert list(world.answers.values()) == [ALARM, INVALID, ALARM, OK]


def test_a_late_verdict_stays_taken_back_across_a_lost_link(make_world):
    world = make_world()

    def trouble(world):
        slow_disk(1.5 * DEADLINE)(world)
        world.before = lambda step: step == "read trigger" and world.now < link_back and lose_link(world)
        link_back = world.now + 1.1 * DEADLINE

    assert run_with(world, trouble, "judge") == [ALARM, INVALID, ALARM, OK]
    assert results_of(world, 2) == ["ok", "invalid"]
