"""What a demo shows. Each step says what is meant to happen, and the verdicts are the agent's own."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

from epagent.demo.stage import LEARN, Cycle, Stage, Verdict, say

_KEPT_PACE = 2.0  # seconds
_TIME_TO_ANSWER = 20.0  # seconds; the next good cycles end an alarm


class Step(NamedTuple, Generic[Cycle]):
    make: Callable[[], Cycle]
    news: str = ""
    result: str = "ok"
    fault: str | None = None  # the name that its verdict should give
    rejected_as: str | None = None


class Story(NamedTuple, Generic[Cycle]):
    good: Callable[[], Cycle]
    steps: Sequence[Step[Cycle]]
    afterwards: Sequence[Step[Cycle]]  # repeated for as long as the demo is kept running


def tell(story: Story[Cycle], stage: Stage[Cycle]) -> bool:
    """Returns whether every verdict was the one that the story meant."""
    say(f"\nThe agent learns from {LEARN} good cycles.")
    for _ in range(LEARN):
        stage.learn(story.good())
    surprises = []
    for step in story.steps:
        verdict = _play(step, stage)
        if (verdict["result"], verdict["fault"]) != (step.result, step.fault):
            surprises.append(verdict["cycle"])
            say(f"    That is not as planned, which was: {step.result} {step.fault or ''}".rstrip())
        if step.rejected_as:
            say("\nInspection finds that part bad, and the operator tells the agent:")
            stage.reject(verdict["cycle"], step.rejected_as)
    if surprises:
        say(f"\nThis run did not go as planned: see cycle {', '.join(surprises)}.")
    else:
        say("\nOne lesson was enough to catch the faint fault by its name, and every good cycle passed.")
    return not surprises


def keep_running(story: Story[Cycle], stage: Stage[Cycle]) -> None:
    """No verdict is expected here, as whoever uses the page may teach the agent anything."""
    for step in itertools.cycle(story.afterwards):
        time.sleep(_KEPT_PACE)
        if _play(step, stage)["result"] == "alarm":
            say(f"    The machine waits {_TIME_TO_ANSWER:g} s, so that you can answer on the page.")
            time.sleep(_TIME_TO_ANSWER)


def _play(step: Step[Cycle], stage: Stage[Cycle]) -> Verdict:
    if step.news:
        say(f"\n{step.news}")
    return stage.show(step.make())
