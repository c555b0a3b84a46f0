import argparse
import importlib.util
import itertools
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from epagent.cli.failure import Failure
from epagent.core.native import KERNEL
from epagent.demo.cell import LEARN, Cell, DemoError, running_cell
from epagent.demo.robot import RobotArm

_ROUND, _COLLISION = 7, 3  # three good cycles on either side of a collision
_KEPT_PACE = 2.0


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    parser.add_argument("--keep", action="store_true", help="go on until Ctrl-C, to watch the status page")
    parser.add_argument(
        "--report",
        type=Path,
        default=Path("demo-report.html"),
        metavar="FILE",
        help="(default: demo-report.html)",
    )


def run(options: argparse.Namespace) -> None:
    if not all(map(importlib.util.find_spec, ("amqtt", "aiohttp", "prometheus_client"))):
        raise Failure("the demo needs more packages: install epagent with its demo extra")
    signal.signal(
        signal.SIGTERM, lambda *_: sys.exit(143)
    )  # so that the broker and the agent are stopped too
    try:
        with running_cell() as cell:
            _show(cell, options)
    except DemoError as error:
        raise Failure(str(error)) from None


def _show(cell: Cell, options: argparse.Namespace) -> None:
    arm = RobotArm()
    _say(f"A broker listens on 127.0.0.1:{cell.port}, and the agent is online on the {KERNEL} kernel.")
    _say(f"The status page is at {cell.page}")
    _say(f"A simulated robot arm publishes 6 sensors x 15 samples a cycle. The agent learns from {LEARN}.")
    for number in range(1, LEARN + 1):
        cell.perform(number, arm.grasp())
        cell.receive("verdict")
    for step in range(_ROUND):
        _perform(cell, arm, step)
    cell.write_report(options.report)
    _say(f"The charts are in {options.report.absolute()}")
    if not options.keep:
        _say("To keep the cell and its page running: epagent demo --keep, or make demo ARGS=--keep")
        return
    _say("The cell keeps running. Ctrl-C stops it.")
    with suppress(KeyboardInterrupt):
        for step in itertools.count(_ROUND):
            time.sleep(_KEPT_PACE)
            _perform(cell, arm, step)


def _perform(cell: Cell, arm: RobotArm, step: int) -> None:
    collides = step % _ROUND == _COLLISION
    if collides:
        _say("The gripper hits the fixture.")
    cell.perform(LEARN + 1 + step, arm.collision() if collides else arm.grasp())
    verdict = cell.receive("verdict")
    _say(f"  cycle {verdict['cycle']}: {verdict['result']:5} score {verdict['score']:.2f}")
    if collides or step % _ROUND == _ROUND - 1:
        alarm = cell.receive("alarm")
        detail = alarm["verdict"]["reason"] if alarm["event"] == "raised" else f"after {alarm['by']}"
        _say(f"A subscriber to epagent/demo/grasp/alarm receives: ALARM {alarm['event']}: {detail}")


def _say(text: str) -> None:
    print(text, flush=True)
