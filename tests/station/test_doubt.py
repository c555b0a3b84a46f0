"""A station whose baseline is in doubt."""

from tests.support.line import LEARN


def test_no_part_is_ok_and_ready_is_off_until_the_questions_are_answered(make_line):
    line = make_line(write={"ready": "bool"}).start()
    assert line.run("X..X..X...X..") == "L" * LEARN
    state = line.wait_for_state(lambda state: state["doubt"])
    assert line.run(".X") == "?X" and not line.plc.get("ready")
    line.agent.cli("reject", "press", *(question["id"] for question in state["questions"]))
    line.wait_for_outputs(ready=True)
    assert line.run(".X") == ".X"
