import argparse
import importlib.util
import itertools
import shlex
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from epagent.cli.failure import Failure
from epagent.core.native import KERNEL
from epagent.demo.cell import LEARN, Cell, running_cell
from epagent.demo.press import Press
from epagent.demo.robot import RobotArm
from epagent.demo.stage import DemoError, Stage
from epagent.demo.station import STROKES_TO_LEARN, PressStation, running_station

_ROUND, _COLLISION = 7, 3  # three good cycles on either side of a collision
_BURR, _LOOSE_PIN = 2, 5  # places in the press's round
_KEPT_PACE = 2.0


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    parser.add_argument(
        "--station", action="store_true", help="a press whose PLC asks for each part's verdict"
    )
    parser.add_argument("--keep", action="store_true", help="go on until Ctrl-C, to watch the status page")
    parser.add_argument(
        "--report",
        type=Path,
        default=Path("demo-report.html"),
        metavar="FILE",
        help="(default: demo-report.html)",
    )


def run(options: argparse.Namespace) -> None:
    needed = ("pymodbus" if options.station else "amqtt", "aiohttp", "prometheus_client")
    if not all(map(importlib.util.find_spec, needed)):
        raise Failure("the demo needs more packages: install epagent with its demo extra")
    signal.signal(
        signal.SIGTERM, lambda *_: sys.exit(143)
    )  # so that the broker and the agent are stopped too
    try:
        if options.station:
            with running_station() as station:
                _show_station(station, options)
        else:
            with running_cell() as cell:
                _show_cell(cell, options)
    except DemoError as error:
        raise Failure(str(error)) from None


def _show_cell(cell: Cell, options: argparse.Namespace) -> None:
    arm = RobotArm()
    _say(f"A broker listens on 127.0.0.1:{cell.port}, and the agent is online on the {KERNEL} kernel.")
    _say(f"The status page is at {cell.page}")
    _say(f"A simulated robot arm publishes 6 sensors x 15 samples a cycle. The agent learns from {LEARN}.")
    for number in range(1, LEARN + 1):
        cell.perform(number, arm.grasp())
        cell.receive("verdict")
    _play(cell, partial(_perform, cell, arm), options)


def _show_station(station: PressStation, options: argparse.Namespace) -> None:
    press = Press()
    _say(f"A simulated PLC serves Modbus TCP on 127.0.0.1:{station.port}, and the agent is connected to it.")
    _say(f"The status page is at {station.page}")
    _say("Its press seats a pin, records force over travel, and holds the part until the agent answers.")
    _say(f"The agent learns from {STROKES_TO_LEARN} good strokes. Two fixed limits hold from the first.")
    for number in range(1, STROKES_TO_LEARN + 1):
        station.perform(number, press.good())
    _play(station, partial(_press, station, press), options)


def _play(stage: Stage, perform: Callable[[int], None], options: argparse.Namespace) -> None:
    """One round and its report, and more rounds if they are asked for."""
    for step in range(_ROUND):
        perform(step)
    stage.write_report(options.report)
    _say(f"The charts are in {options.report.absolute()}")
    if not options.keep:
        flags = "--station --keep" if options.station else "--keep"
        commands = f"epagent demo {flags}, or make demo ARGS={shlex.quote(flags)}"
        _say(f"To keep the cell and its page running: {commands}")
        return
    _say("The cell keeps running. Ctrl-C stops it.")
    with suppress(KeyboardInterrupt):
        for step in itertools.count(_ROUND):
            time.sleep(_KEPT_PACE)
            perform(step)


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


def _press(station: PressStation, press: Press, step: int) -> None:
    number = STROKES_TO_LEARN + 1 + step
    if step % _ROUND == _BURR:
        _say("The next bore has a burr. The force stays inside the fixed limits.")
        stroke = press.burr()
    elif step % _ROUND == _LOOSE_PIN:
        _say("The next pin is too thin.")
        stroke = press.loose_pin()
    else:
        stroke = press.good()
    answer = station.perform(number, stroke)
    _say(
        f"  part {number}: {'passed' if answer.passes else 'REJECTED':8} result {answer.result}, "
        f"score {answer.score:.2f}, {answer.seconds * 1000:.0f} ms from trigger to answer"
    )
    if not answer.passes:
        _say(f"    {station.reason(number)}")


def _say(text: str) -> None:
    print(text, flush=True)
