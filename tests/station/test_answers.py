"""What the PLC is told about a part, by the real daemon over Modbus."""

import math
import signal
import time

import pytest

from tests.support import wait_for
from tests.support.cell import script_of
from tests.support.line import COUNTER, FLAG, LEARN, PRESS, SAMPLES, stroke

PEAK = '[[monitors.press.limits]]\nname = "peak"\ntype = "max"\nsensor = "force"\nlow = 8\nhigh = 12\n'
HELD_BACK = """
import os, time
from epagent.daemon.engine import Calibrator

def submit(self, work, submit=Calibrator.submit):
    def held_back():
        while not os.path.exists({gate!r}):
            time.sleep(0.01)
        return work()
    return submit(self, held_back)

Calibrator.submit = submit
"""


def test_all_four_results_come_before_their_echo_and_nothing_else_is_written(make_line):
    line = make_line().start().learn()
    assert line.run(".X") + line.run(force=[0] * SAMPLES) + line.run() == ".X?."
    line.agent.stop()
    codes = [4] * LEARN + [1, 2, 3, 1]
    assert line.plc.writes() == [
        write for count, code in enumerate(codes, 1) for write in (("result", code), ("done", count))
    ]
    assert [verdict["cycle"] for verdict in line.agent.events()] == [str(n + 1) for n in range(len(codes))]


def test_a_flag_gets_its_answer_and_both_are_withdrawn_when_it_falls(make_line):
    line = make_line(FLAG, monitors=PRESS + PEAK).start()
    assert line.run(".X") == "LX"
    withdrawn = [("result", 0), ("done", False)]
    answers = [("result", 4), ("done", True), *withdrawn, ("result", 2), ("done", True), *withdrawn]
    assert line.plc.writes() == answers
    assert line.run(part=2, force=stroke(2, "X")) == "?" and "not refilled" in line.reason()


def test_fixed_limits_hold_from_the_first_part_and_no_lesson_loosens_them(make_line):
    line = make_line(monitors=PRESS + PEAK).start()
    assert line.run("X") == "X"
    (verdict,) = line.verdicts()
    assert "peak" in verdict["reason"] and verdict["measured"] == {"peak": pytest.approx(max(stroke(1, "X")))}
    line.learn()
    assert line.run("X") == "X"
    line.agent.cli("accept", status=1)
    assert line.run("X.") == "X."


def test_a_buffer_that_cannot_be_trusted_is_invalid_and_the_next_part_is_judged(make_line):
    line = make_line(read={"length": "u16", "stamp": "u16"}).start()

    def run(**values):
        return line.run(**{"length": SAMPLES, "stamp": line.program.count + 1} | values)

    assert "".join(run() for _ in range(LEARN + 1)) == "L" * LEARN + "."
    troubles = [
        ("not refilled", lambda: {"force": stroke(line.number)}),
        ("not refilled", lambda: {"force": stroke(line.number), "part": line.number}),
        ("came again", lambda: {"force": stroke(line.number - 2), "part": line.number - 2}),
        ("stamp was 999", lambda: {"stamp": 999}),
        ("empty: length is 0", lambda: {"length": 0}),
        ("only zeros", lambda: {"force": [0] * SAMPLES}),
        ("length is 33, but force holds only 32", lambda: {"length": SAMPLES + 1}),
        ("1 samples", lambda: {"length": 1}),
        ("force", lambda: {"force": [math.nan] * SAMPLES}),
        ("force", lambda: {"force": [math.inf] * 20}),
    ]
    for words, values in troubles:
        assert run(**values()) == "?", words
        assert words in line.reason()
        assert run() == "."

    start = int(line.plc.addresses["force"].partition(":")[0])
    line.plc.refuse(start, start + 1)
    assert run() == "?" and line.reason().startswith("force: ")
    line.plc.refuse(0, 0)
    assert run() == "."
    assert len(line.verdicts()) == line.number == len(line.written("done"))


def test_length_leaves_out_the_rest_of_the_buffer_and_text_ids_come_back(make_line):
    read = {"part": "text[12]", "length": "u16", "force": "f32[200]"}
    monitors = f'{PRESS}resample = "index"\n{PEAK}'
    line = make_line(read=read, write={"part_out": "text[12]", "score": "f32"}, monitors=monitors).start()
    line.plc.set(force=[99] * 200)
    line.learn(part="lot 7", length=SAMPLES)
    assert line.plc.get("score") == -1
    assert line.run(part="A-17/'b'", length=SAMPLES) == "."
    verdict = line.verdicts()[-1]
    assert verdict["cycle"] == line.plc.get("part_out") == "A-17/'b'"
    assert line.plc.get("score") == pytest.approx(verdict["score"])
    assert line.plc.writes()[-1][0] == "done"
    assert line.run(part="A-18", length=SAMPLES + 1) == "X"
    assert line.run(part="A-19", length=SAMPLES, force=stroke(line.number)) == "?"
    assert "not refilled" in line.reason()


def test_each_recipe_has_its_baseline_and_its_limits(make_line):
    line = make_line(read={"program": "u16"}, monitors=f'{PRESS}recipe = "program"\n{PEAK}recipe = "2"')
    line.start().learn(program=1)
    assert line.run(".", program=1) + line.run(".X", program=2) + line.run("X", program=3) == ".LXL"
    assert line.run(program=1, force=[0] * SAMPLES) + line.run(program=1) == "?."
    assert [verdict["recipe"] for verdict in line.verdicts()[LEARN:]] == list("122311")


def test_two_monitors_give_the_worse_of_their_verdicts(make_line):
    other = (PRESS + PEAK).replace("press", "ram").replace("force", "travel")
    line = make_line(read={"travel": f"f32[{SAMPLES}]"}, monitors=PRESS + PEAK + other).start()

    def run(force, travel):
        curve = [math.nan] * SAMPLES if travel == "?" else stroke(line.number + 1, travel)
        return line.run(force, travel=curve)

    assert "".join(run(".", ".") for _ in range(LEARN)) == "L" * LEARN
    assert [run(*kinds) for kinds in ("..", "X.", ".X", ".?", "X?")] == list(".XX?X")
    verdicts = line.verdicts()[2 * LEARN :]
    assert (script_of(verdicts[::2]), script_of(verdicts[1::2])) == (".X..X", "..X??")


def test_each_machine_has_its_monitor_and_an_input_teaches_only_the_latest(make_line):
    monitors = f'{PRESS}machine = "nest"\nmax_machines = 2'
    line = make_line(read={"nest": "u16", "reject": "bool"}, monitors=monitors).start()
    for nest in (1, 2):
        assert line.run("." * LEARN, nest=nest) == "L" * LEARN
        assert line.run("X", nest=nest) == "X"
    assert line.run(nest=3) == "?" and line.run("X", nest=1) == "X"
    line.plc.set(reject=True)
    line.wait_for_state(lambda state: state["lessons"], "press:1")
    assert line.run(nest=1) == "."
    states = line.agent.status()["monitors"]
    assert {name: state["lessons"] for name, state in states.items()} == {"press:1": 1, "press:2": 0}


def test_skipped_counts_are_reported_but_not_a_wrap_or_a_restart(make_line):
    line = make_line()
    line.plc.set(counter=65530, done=65530)
    line.start()
    for count, lost in ((65531, 0), (65534, 2), (65535, 2), (0, 2), (1, 2)):
        assert line.run(count=count) == "L"
        assert line.refused().get("lost", 0) == lost
    assert "skipped 2 parts before 65534" in line.agent.log("readings lost")[0]["detail"]

    line.plc.stall()
    line.plc.set(counter=0, done=0, result=0)  # it restarts, with the last part still in its buffer
    line.plc.resume()
    line.wait_for_polls()
    assert line.program.run(count=1) == "invalid" and "not refilled" in line.reason()
    assert line.run() == "L" and line.refused() == {"lost": 2}


@pytest.mark.parametrize("points", [COUNTER, FLAG], ids=["counter", "flag"])
def test_a_full_disk_gives_invalid_and_the_history_says_so_afterwards(make_line, points):
    line = make_line(points, write={"ready": "bool"}, deadline=2).start().learn()
    line.wait_for_outputs(ready=True)
    with line.full_disk():
        assert line.run("..") == "??"
        line.wait_for_outputs(ready=False)
    wait_for(lambda: script_of(line.verdicts()).count("?") == 2)
    assert line.run() == "." and line.plc.get("ready")
    last_words = {verdict["cycle"]: verdict for verdict in line.verdicts()[LEARN:]}
    assert script_of(last_words.values()) == "??."


def test_a_part_that_waited_out_its_deadline_on_a_stalled_daemon_is_invalid(make_line):
    line = make_line(deadline=1.5, timeout=20, rate=2).start()
    assert line.run() == "L"
    requests = line.plc.memory.requests
    wait_for(lambda: line.plc.memory.requests > requests)
    line.agent.process.send_signal(signal.SIGSTOP)
    line.offer()
    time.sleep(2.2)  # the deadline, and one look
    line.agent.process.send_signal(signal.SIGCONT)
    assert line.answer() == "?" and "deadline" in line.reason()
    assert script_of(line.verdicts()) == "L?"


def test_a_reload_keeps_the_latest_part_and_can_remove_the_station(make_line):
    line = make_line().start().learn()
    assert line.run() == "."
    line.agent.edit('trigger = "counter"', 'trigger = "counter"\ndeadline = 30')
    line.agent.edit(PRESS, PRESS + PEAK.replace("12", "9"))
    line.agent.cli("reload")
    assert line.run(force=stroke(line.number)) + line.run() == "?X"
    line.wait_for_polls()
    line.agent.edit("sources.plc", "sources.other")
    line.agent.edit('["plc"]', '["other"]')
    line.agent.cli("reload")
    assert line.run() == "X"
    line.agent.stop()
    assert line.written("done") == list(range(1, line.number + 1))
    assert not [entry for entry in line.agent.log() if entry["level"] == "error"]


def test_a_verdict_that_was_late_is_not_given_after_a_lost_link_either(make_line):
    line = make_line(write={"ready": "bool"}, deadline=2).start().learn()
    result = int(line.plc.addresses["result"].partition(":")[0])
    line.plc.refuse(result, result + 1)  # which ends the link when the deadline has passed
    with line.full_disk():
        line.offer()
        line.wait_for_outputs(ready=False)
        wait_for(lambda: is_silent(line.plc))
        line.plc.refuse(0, 0)
    assert line.answer() == "?"
    line.wait_for_state(lambda state: state["results"]["invalid"])
    assert script_of(line.verdicts()[LEARN:])[-1] == "?"


def is_silent(plc):
    """The lamps are written twice a second for as long as there is a link."""
    before = plc.memory.requests
    time.sleep(1)
    return plc.memory.requests == before


@pytest.mark.slow
def test_parts_are_answered_in_time_while_a_baseline_is_fitted_and_a_lesson_worked_out(make_line):
    """Fitting is held back in the daemon until the test lets it go."""
    line = make_line(read={"accept": "bool"}, deadline=4)
    gate = line.agent.folder / "go"
    line.agent.prepare = HELD_BACK.format(gate=str(gate))
    line.start()
    assert line.run("." * (LEARN + 1)) == "L" * (LEARN + 1)
    line.offer("X")
    gate.touch()
    assert line.answer() == "X"
    gate.unlink()
    line.plc.set(accept=True)
    line.wait_for_polls()
    assert line.run(".X") == ".X" and not line.wait_for_state(bool)["lessons"]
    gate.touch()
    line.wait_for_state(lambda state: state["lessons"])
    assert line.run("X") == "."
