"""The README's sample under the real daemon."""

import re
from pathlib import Path

import numpy as np
import pytest

import epagent_plugins.modbus
from tests.support import wait_for
from tests.support.agents import epagent
from tests.support.plcs.modbus import LibmodbusRtu, LibmodbusTcp

README = Path(epagent_plugins.modbus.__file__).with_name("README.md")
POINTS = {
    "counter": "u16",
    "part": "u32",
    "result": "u16",
    "done": "u16",
    "force": "f32[50]",
    "travel": "f32[50]",
}
STARTS = {"result": 10, "force": 100}
INVALID, LEARNING = 3, 4


@pytest.fixture
def plc(request, tmp_path, cleanup):
    plc = getattr(request, "param", LibmodbusTcp)(tmp_path / "plc", POINTS, STARTS)
    cleanup.callback(plc.kill)
    return plc


def sample(plc):
    text = re.search(r"```toml\n(.*?)```", README.read_text(), re.DOTALL)[1]
    link = f'host = "127.0.0.1"\nport = {plc.port}' if "host" in plc.keys else f'port = "{plc.port}"'
    text, count = re.subn(r"host = .*\nport = 502", link, text)
    assert count == 1
    return text


def offer(plc, number):
    ramp = np.linspace(0.47, 9, 50) + number
    plc.set(force=ramp**2, travel=ramp, part=70_000 + number, counter=number)


def answer(plc, number):
    offer(plc, number)
    wait_for(lambda: plc.get("done") == number, f"the answer to part {number}")
    return plc.get("result")


@pytest.mark.parametrize("plc", [LibmodbusTcp, LibmodbusRtu], indirect=True)
def test_a_plc_may_be_absent_at_the_start_and_be_switched_off_and_on(plc, make_agent):
    agent = make_agent(sample(plc).replace("# unit_id = 255", "timeout = 1")).start()

    def source(status):
        return status["health"]["sources"]["plc"]

    for number in (1, 2):
        assert str(plc.port) in source(agent.wait_for_status(lambda s: not source(s)["up"]))["problem"]
        plc.start()
        assert answer(plc, number) == LEARNING
        plc.kill()
    agent.stop()
    assert {name for name, _ in plc.writes()} == {"result", "done"}


def test_a_wrong_word_order_is_not_learned_and_tap_shows_the_right_one(plc, make_agent):
    agent = make_agent(sample(plc.start()).replace('word_order = "big"', 'word_order = "little"'))
    offer(plc, 1)
    shown = epagent("tap", "-c", agent.config, "--source", "plc", "--seconds", 1).stdout
    assert 'ABCD, word_order = "big", byte_order = "big": 70001\n' in shown and plc.writes() == []
    agent.start()
    assert answer(plc, 1) == INVALID
    assert "run `epagent tap`" in agent.log_path.read_text()
