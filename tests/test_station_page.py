"""Follows docs/station.md as a new user would, against a PLC."""

import json
import re
import shlex
import urllib.request
from importlib import metadata
from pathlib import Path

import pytest

from epagent.cli import main
from epagent.demo.station import Press
from epagent.plugin.station.handshake import CODES
from epagent.plugin.station.settings import ANSWER, INPUTS, LAMPS
from tests.support import free_port, wait_for
from tests.support.plcs.modbus import LibmodbusTcp
from tests.support.plcs.opcua import AsyncuaServer
from tests.support.plcs.s7 import PythonSnap7

PAGE = (Path(__file__).parents[1] / "docs/station.md").read_text()
HANDSHAKE, POLLING = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def plc_for(tmp_path):
    """Starts a PLC with the points of a configuration, and gives that configuration with its addresses."""
    started = []

    def start(server, text):
        points = dict(re.findall(r'^(\w+) = "\d+:(.*)"', text, re.MULTILINE))
        started.append(plc := server(tmp_path / "plc", points))
        keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in plc.keys.items())
        text = re.sub(r'type = "modbus".*word_order = "big"\n', lambda _: keys, text, flags=re.DOTALL)
        for name, address in plc.addresses.items():
            text = re.sub(f'^{name} = "\\d.*', f"{name} = {json.dumps(address)}", text, flags=re.MULTILINE)
        return plc.start(), text

    yield start
    for plc in started:
        plc.kill()


def trigger(plc, count, stroke):
    travel, force = stroke.travel.tolist(), stroke.force.tolist()
    plc.set(travel=travel, force=force, length=len(force), part=1000 + count, counter=count)


@pytest.mark.parametrize(
    "server", [LibmodbusTcp, PythonSnap7, pytest.param(AsyncuaServer, marks=pytest.mark.slow)]
)
def test_the_first_steps_lead_to_an_answer(server, plc_for, make_agent, capfd):
    plc, text = plc_for(server, HANDSHAKE)
    agent, press = make_agent(text), Press()
    *looking, run = (shlex.split(line) for line in re.findall(r"^epagent (.*)", PAGE, re.MULTILINE))
    trigger(plc, 1, press.good())
    for words in looking:
        assert main([*words, "-c", str(agent.config)]) == 0
    assert re.search(r'holds +limit "peak": measured 10\.\d+, within 8 to 12', capfd.readouterr().out)
    assert run == ["run"] and not plc.writes()

    agent.start()
    wait_for(lambda: plc.get("done") == 1)
    trigger(plc, 2, press.loose_pin())
    wait_for(lambda: plc.get("done") == 2)
    assert plc.writes() == [("result", 4), ("done", 1), ("result", 2), ("done", 2)]


def test_polling_finds_a_stroke_and_shows_its_rate(plc_for, make_agent):
    plc, text = plc_for(LibmodbusTcp, POLLING)
    port, opener = free_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = text.replace("[agent]", "[agent]\ncommit_within = 0.1")  # the counters move with each commit
    agent = make_agent(f"{text}[web]\nport = {port}\n").start()

    def metric(name):
        text = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
        found = re.search(f'^epagent_{name}{{source="plc"}} (.*)', text, re.MULTILINE)
        return float(found[1]) if found else None

    def hold(**values):
        plc.set(**values)
        before = metric("readings_total") or 0
        wait_for(lambda: (metric("readings_total") or 0) > before + 5)

    hold(pressing=0)
    hold(force=5.0, pressing=1)
    hold(pressing=0)
    agent.wait_for_status(lambda status: status["monitors"]["press"]["cycles"] == 1)
    assert 0 < wait_for(lambda: metric("polls_per_second")) < 55 and not plc.writes()
    plc.kill()
    wait_for(lambda: metric("polls_per_second") is None)


def test_the_page_names_every_input_output_and_result():
    def names_under(heading):
        return set(re.findall(r"^\| `(\w+)`", PAGE.partition(heading)[2].partition("\n#")[0], re.MULTILINE))

    assert names_under("### Reserved names in read") == {*INPUTS, "length", "part", "stamp"}
    assert names_under("### Names in write") == {*ANSWER, *LAMPS}
    assert {word: int(code) for code, word in re.findall(r"^\| (\d) \| `(\w+)`", PAGE, re.MULTILINE)} == CODES


@pytest.fixture
def command(tmp_path, capfd):
    def run(name, *arguments, status=0, text=HANDSHAKE):
        (tmp_path / "a.toml").write_text(text)
        assert main([name, "-c", str(tmp_path / "a.toml"), *map(str, arguments)]) == status
        return capfd.readouterr()

    return run


def recording(path, strokes, id_column="part"):
    header = re.search(r"```csv\n(.*\n)", PAGE)[1].replace("part", id_column)
    rows = (f"{n},{x},{y}\n" for n, stroke in enumerate(strokes, 1) for x, y in zip(*stroke, strict=True))
    path.write_text(header + "".join(rows))
    return path


def test_recordings_need_no_plc(command, tmp_path):
    press = Press()
    good = recording(tmp_path / "good.csv", [press.good() for _ in range(12)])
    today = recording(tmp_path / "today.csv", [press.good(), press.burr(), press.loose_pin()])
    learned = command("learn", good, "-o", tmp_path / "baseline.json")
    assert "12 cycles" in learned.out and not learned.err.startswith("epagent: reading")
    replayed = command("replay", today, "--baseline", tmp_path / "baseline.json")
    assert "0 learning, 1 ok, 2 alarm" in replayed.out and not replayed.err
    tapped = command("tap", today).out
    assert re.findall(r'^(\w+) +limit "peak"', tapped, re.MULTILINE) == ["holds", "holds", "BROKEN"]
    assert re.search(r"the highest force is [\d.]+ kN, below 8 kN", tapped)


def test_a_recording_without_the_parts_id_gets_advice(command, tmp_path):
    other = recording(tmp_path / "other.csv", [Press().good()] * 2, id_column="cycle")
    assert "other.csv has no column 'part', so a whole file is one part" in command("replay", other).err
    assert (
        "press has no cycle.field"
        in command("replay", other, text=HANDSHAKE.replace(', field = "part"', "")).err
    )


def test_check_names_the_extra_that_is_missing(command, monkeypatch):
    installed = metadata.distribution
    monkeypatch.setattr(metadata, "distribution", lambda name: installed(name.replace("pymodbus", "absent")))
    said = command("check", status=2).err
    assert "sources.plc: pymodbus is not installed" in said and 'pip install ".[modbus]"' in said
