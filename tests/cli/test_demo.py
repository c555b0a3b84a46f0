import itertools
import json
import os
import re
import subprocess
import urllib.request

import numpy as np
import pytest

from epagent import Detector
from epagent.demo.cell import cell_story
from epagent.demo.stage import LEARN, tell
from epagent.demo.station import station_story
from tests.support.agents import EPAGENT, epagent

SEEDS = int(os.environ.get("EPAGENT_STORIES", "10"))
AS_PLANNED = "One lesson was enough"


class LibraryStage:
    """The detector alone, in place of the daemon. `grid` makes its input of a cycle."""

    def __init__(self, grid=np.asarray, *, takes_lessons=True):
        self._grid, self._takes_lessons, self._cycles = grid, takes_lessons, []

    def learn(self, cycle):
        self._cycles.append(self._grid(cycle))
        if len(self._cycles) == LEARN:
            self._detector = Detector.fit(self._cycles)

    def show(self, cycle):
        self._cycles.append(self._grid(cycle))
        verdict = self._detector.judge(self._cycles[-1])
        result = "alarm" if verdict.alarm else "ok"
        return {"cycle": str(len(self._cycles)), "result": result, "fault": verdict.fault}

    def reject(self, cycle, name):
        if self._takes_lessons:
            self._detector.reject(self._cycles[int(cycle) - 1], name)


def along_travel(stroke):
    return np.interp(np.linspace(0, stroke.travel[-1], 100), *stroke)[:, None]


def test_the_arm_crashes_and_its_faint_fault_is_missed_and_taught_and_caught(tmp_path):
    shown = epagent("demo", cwd=tmp_path).stdout
    alarms = re.findall(r"cycle (\d+): ALARM.*\n +(.*)", shown)
    assert [cycle for cycle, _ in alarms] == ["103", "109"] and len(re.findall(r"cycle \d+: ok", shown)) == 8
    assert re.match(r"Fz is \d+ N below normal", alarms[0][1])
    assert "epagent reject grasp 106" in shown
    assert alarms[1][1].endswith('resembles "loose gripper"') and AS_PLANNED in shown
    report = (tmp_path / "demo-report.html").read_text()
    assert "Fz is " in report and "loose gripper" in report


def test_the_press_rejects_three_parts_and_can_be_kept_running_to_try_the_page(tmp_path):
    command = [*EPAGENT, "demo", "--station", "--keep"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as demo:
        try:
            shown = "".join(itertools.takewhile(lambda line: " 112: " not in line, demo.stdout))
            page, password = re.search(r"(http://\S+)\n.*password (\w+)", shown).groups()
            site, monitor = page.split("/monitor?name=")
            assert monitor.encode() in opener.open(page).read()
            undo = urllib.request.Request(
                f"{site}/api/v1/command",
                json.dumps({"command": "undo", "monitor": monitor, "lesson": 1}).encode(),
                {"Authorization": f"Bearer {password}", "Content-Type": "application/json"},
            )
            assert json.load(opener.open(undo))["ok"]
        finally:
            demo.terminate()
        assert not demo.communicate()[1]
    with pytest.raises(OSError, match="refused"):
        opener.open(page)

    answers = re.findall(r"part \d+: (\w+) +result (\d), score \S+ \d+ ms from trigger", shown)
    good, bad = ("passed", "1"), ("REJECTED", "2")
    assert answers == [good, good, bad, good, bad, good, good, good, good, bad, good]
    burr, thin_pin, bent_pin = re.findall(r"REJECTED.*\n +(.*)", shown)
    assert re.match(r"force is [\d.]+ .*above normal", burr)
    assert re.match(r'limit "grip": force is [\d.]+ kN \(travel at 15 mm\), below 4 kN', thin_pin)
    assert bent_pin.endswith('resembles "bent pin"') and AS_PLANNED in shown
    assert "below 4 kN" in (tmp_path / "demo-report.html").read_text()


def test_a_story_that_goes_wrong_says_so(capsys):
    assert not tell(station_story(), LibraryStage(along_travel, takes_lessons=False))
    shown = capsys.readouterr().out
    assert "see cycle 110" in shown and AS_PLANNED not in shown


@pytest.mark.slow
@pytest.mark.parametrize(("story", "grid"), [(cell_story, np.asarray), (station_story, along_travel)])
def test_the_story_does_not_depend_on_its_seed(story, grid):
    assert sum(tell(story(seed), LibraryStage(grid)) for seed in range(SEEDS)) >= 0.9 * SEEDS
