"""What both demos share: a story in steps, a temporary folder, and the agent with its page."""

import itertools
import json
import secrets
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from epagent.wording import with_fault

Cycle = TypeVar("Cycle")
Verdict = dict[str, Any]  # as a sink gets it

LEARN = 100
_WAIT_SECONDS = 30.0
_SHARED_CONFIG = """\
[agent]
name = "demo"

[web]
port = {port}
password_file = "password"

"""

_CYCLE_SECONDS = 2.0  # with --keep
_ANSWER_SECONDS = 20.0  # the pause after an alarm, as the next good cycles would clear it


class DemoError(Exception):
    """The demo cannot go on. The message says why."""


def say(text: str) -> None:
    print(text, flush=True)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
        return port


class Stage(ABC, Generic[Cycle]):
    """A simulated machine with the real agent, on which a story is played.

    All processes that it starts end when `stack` is closed.
    """

    def __init__(self, stack: ExitStack, monitor: str) -> None:
        self._stack, self._monitor = stack, monitor
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="epagent-demo-")))
        self._port, self._page_port = _free_port(), _free_port()
        self.config = self._folder / "demo.toml"
        self.page = f"http://127.0.0.1:{self._page_port}/monitor?name={monitor}"
        self.password = secrets.token_hex(6)
        self._recording = stack.enter_context((self._folder / "readings.jsonl").open("w", buffering=1))
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._number = 0

    @abstractmethod
    def start(self) -> None:
        """Returns once the agent takes cycles."""

    @abstractmethod
    def _reading(self, cycle: Cycle) -> dict[str, Any]:
        """The cycle as the agent's source delivers it."""

    @abstractmethod
    def _perform(self, cycle: Cycle) -> None:
        """Runs one cycle, and returns once the agent has judged it."""

    @abstractmethod
    def _show_verdict(self) -> Verdict:
        """Prints and returns the verdict of the latest cycle."""

    def learn(self, cycle: Cycle) -> None:
        self._number += 1
        self._perform(cycle)

    def show(self, cycle: Cycle) -> Verdict:
        self._number += 1
        print(json.dumps(self._reading(cycle)), file=self._recording)
        self._perform(cycle)
        verdict = self._show_verdict()
        if verdict["reason"]:
            say(f"    {with_fault(verdict['reason'], verdict['fault'])}")
        return verdict

    def reject(self, cycle: str, name: str) -> None:
        words = ["reject", self._monitor, cycle, "--name", name]
        say(f"  $ epagent {shlex.join(words)}")
        for line in self._command(*words).splitlines():
            say(f"  {line}")

    def write_report(self, path: Path) -> None:
        """Writes a report of the cycles that were shown, judged again after the lesson."""
        baseline = str(self._folder / "taught.json")
        self._command("export", baseline)
        self._command("replay", "--baseline", baseline, "--report", str(path), self._recording.name)

    def _command(self, command: str, *arguments: str) -> str:
        words = [sys.executable, "-m", "epagent", command, "-c", str(self.config), *arguments]
        done = subprocess.run(words, capture_output=True, text=True)
        if done.returncode:
            raise DemoError(f"`epagent {command}` failed: {done.stderr.strip()}")
        return done.stdout

    def _start_agent(self, config: str) -> None:
        password_file = self._folder / "password"
        password_file.touch(0o600)
        password_file.write_text(self.password)
        self.config.write_text(_SHARED_CONFIG.format(port=self._page_port) + config)
        self._spawn("agent", "epagent", "run", "-c", str(self.config))

    def _until_timeout(self, awaited: str) -> Iterator[None]:
        """Drives a loop that waits. Raises DemoError after a time, or if a process has stopped."""
        deadline = time.monotonic() + _WAIT_SECONDS
        while time.monotonic() < deadline:
            for name, process in self._processes.items():
                if process.poll() is not None:
                    log = (self._folder / f"{name}.log").read_text()
                    raise DemoError(f"the {name} stopped:\n{log[-2000:]}")
            yield
        raise DemoError(f"gave up after waiting {_WAIT_SECONDS:g} s for {awaited}")

    def _spawn(self, name: str, *arguments: str) -> None:
        with (self._folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen([sys.executable, "-m", *arguments], stdout=log, stderr=log)
        self._processes[name] = self._stack.enter_context(process)
        self._stack.callback(process.terminate)


class Step(NamedTuple, Generic[Cycle]):
    """One cycle of a story, with the text that announces it and the verdict that it should get."""

    make: Callable[[], Cycle]
    announcement: str = ""
    result: str = "ok"
    fault: str | None = None  # the name that its verdict should give
    rejected_as: str | None = None


class Story(NamedTuple, Generic[Cycle]):
    """The cycles that a demo learns from, and the steps that it then shows."""

    good: Callable[[], Cycle]
    steps: Sequence[Step[Cycle]]
    afterwards: Sequence[Step[Cycle]]  # repeated for as long as the demo is kept running


def tell(story: Story[Cycle], stage: Stage[Cycle]) -> bool:
    """Plays the story. Returns whether every verdict was the expected one."""
    say(f"\nThe agent learns from {LEARN} good cycles.")
    for _ in range(LEARN):
        stage.learn(story.good())
    surprises = []
    for step in story.steps:
        verdict = _play(step, stage)
        if (verdict["result"], verdict["fault"]) != (step.result, step.fault):
            surprises.append(verdict["cycle"])
            say(f"    The demo expected: {step.result} {step.fault or ''}".rstrip())
        if step.rejected_as:
            say("\nInspection finds that part bad, and the operator tells the agent:")
            stage.reject(verdict["cycle"], step.rejected_as)
    if surprises:
        say(f"\nThis run did not go as planned: see cycle {', '.join(surprises)}.")
    else:
        say("\nOne lesson was enough to catch the faint fault by its name, and every good cycle passed.")
    return not surprises


def keep_running(story: Story[Cycle], stage: Stage[Cycle]) -> None:
    """Repeats the last steps for ever. No verdict is checked, as a user may teach the agent anything."""
    for step in itertools.cycle(story.afterwards):
        time.sleep(_CYCLE_SECONDS)
        if _play(step, stage)["result"] == "alarm":
            say(f"    The machine waits {_ANSWER_SECONDS:g} s, so that you can answer on the page.")
            time.sleep(_ANSWER_SECONDS)


def _play(step: Step[Cycle], stage: Stage[Cycle]) -> Verdict:
    if step.announcement:
        say(f"\n{step.announcement}")
    return stage.show(step.make())
