import argparse
import importlib.util
import signal
import sys

from epagent.cli.failure import Failure
from epagent.core import kernel
from epagent.demo.cell import LEARN, Cell, DemoError, running_cell
from epagent.demo.robot import RobotArm

_SCRIPT = ["good", "good", "good", "collision", "good", "good", "good"]


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    pass


def run(options: argparse.Namespace) -> None:
    if importlib.util.find_spec("amqtt") is None:
        raise Failure("the demo needs its embedded broker: install epagent with its demo extra")
    signal.signal(
        signal.SIGTERM, lambda *_: sys.exit(143)
    )  # so that the broker and the agent are stopped too
    try:
        with running_cell() as cell:
            _show(cell)
    except DemoError as error:
        raise Failure(str(error)) from None


def _show(cell: Cell) -> None:
    arm = RobotArm()
    print(f"A broker listens on 127.0.0.1:{cell.port}, and the agent is online on the {kernel.NAME} kernel.")
    print(
        "A simulated robot arm publishes 6 sensors x 15 samples a cycle. The agent learns from "
        f"{LEARN} cycles.",
        flush=True,
    )
    for number in range(1, LEARN + 1):
        cell.perform(number, arm.grasp())
        cell.receive("verdict")
    for number, kind in enumerate(_SCRIPT, LEARN + 1):
        if kind == "collision":
            print("The gripper hits the fixture.")
        cell.perform(number, arm.collision() if kind == "collision" else arm.grasp())
        verdict = cell.receive("verdict")
        print(f"  cycle {verdict['cycle']}: {verdict['result']:5} score {verdict['score']:.2f}", flush=True)
        if kind == "collision" or number == LEARN + len(_SCRIPT):
            alarm = cell.receive("alarm")
            detail = alarm["verdict"]["reason"] if alarm["event"] == "raised" else f"after {alarm['by']}"
            print(
                f"A subscriber to epagent/demo/grasp/alarm receives: ALARM {alarm['event']}: {detail}",
                flush=True,
            )
