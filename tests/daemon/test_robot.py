import json

import pytest

from tests.support.cell import timeless
from tests.support.robot_run import RobotRun


def replayed(data, run):
    return [
        json.loads(line)
        for line in run.agent.cli("replay", "--json", data / "robot/lp1.csv").stdout.splitlines()
    ]


@pytest.mark.parametrize("way", ["mqtt", "serial", "file"])
def test_real_cycles_in_and_verdicts_out(data, way, broker, port, make_agent):
    run = RobotRun(data, way, broker, port, make_agent)
    run.agent.launch()
    run.plant.wait_for_status("online")
    run.send()
    assert timeless(run.check()) == timeless(replayed(data, run))
    assert run.plant.wait_for_events("/grasp/alarm", 1)[0]["verdict"]["cycle"] == "19"
    run.agent.stop()
    run.plant.wait_for_status("offline")
    assert len(run.plant.payloads("/verdict")) == 88


def test_the_numpy_kernel_gives_the_same_verdicts(data, broker, port, make_agent):
    run = RobotRun(data, "file", broker, port, make_agent, env={"EPAGENT_KERNEL": "numpy"})
    assert run.agent.start().log("starting")[0]["kernel"] == "numpy"
    run.send()
    for ours, theirs in zip(timeless(run.check()), timeless(replayed(data, run)), strict=True):
        assert ours == theirs | {"score": theirs["score"] and pytest.approx(theirs["score"], rel=1e-4)}
