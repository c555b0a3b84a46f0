import json

import pytest

from epagent.cli import main
from tests.support.gateway import Gateway

CONFIG = """
[agent]
name = "line"
state_dir = "state"

[sources.arm]
type = "file"
path = "*.in"

[sinks.log]
type = "jsonl"
path = "events.jsonl"

[monitors.grasp]
sources = ["arm"]
sensors = ["a"]
resample = "index"
learn = 6
fields.a = { unit = "N" }
cycle = { by = "id", field = "n" }
"""


def readings(*parts):
    return [{"n": n, "a": at * at + k / 7} for k, (n, size) in enumerate(parts) for at in range(size)]


SPLIT = readings((1, 5), (2, 12), (3, 12), (1, 7), *((n, 12) for n in range(4, 9)))


@pytest.fixture
def gateway(tmp_path):
    gateway = Gateway(tmp_path, CONFIG)
    yield gateway
    gateway.stop()


def test_the_first_piece_of_a_split_id_is_unlearned(gateway):
    gateway.send(SPLIT[:34])
    gateway.restart()
    gateway.send(SPLIT[34:53])
    gateway.restart()
    monitors = gateway.engine.stored.pipeline.monitors
    assert gateway.do(lambda: [c.id for c in monitors["grasp"].recipes.get("").collected()]) == [
        "2",
        "3",
        "4",
    ]
    assert [verdict["result"] for verdict in gateway.verdicts][3] == "invalid"


def test_learn_leaves_out_both_pieces(tmp_path):
    config, data, baseline = tmp_path / "a.toml", tmp_path / "a.jsonl", tmp_path / "b.json"
    config.write_text(CONFIG)
    data.write_text("".join(json.dumps(reading) + "\n" for reading in SPLIT))
    assert main(["learn", "-c", str(config), str(data), "-o", str(baseline)]) == 0
    assert {len(cycle["values"]) for cycle in json.loads(baseline.read_text())["cycles"]} == {12}


def test_another_unit_keeps_the_baseline_and_the_open_cycle(gateway):
    rows = readings(*((n, 12) for n in range(9)))
    gateway.send(rows[:90])
    gateway.restart('unit = "N"', 'unit = "kN"')
    gateway.send(rows[90:])
    assert gateway.verdicts[7]["cycle"] == "7"
    assert gateway.verdicts[7]["result"] in ("ok", "alarm")
    assert gateway.refused == {}


def test_a_gate_that_never_comes_is_a_fault_until_it_does(gateway):
    gateway.restart('by = "id", field = "n"', 'by = "gate", field = "on"')
    for _ in range(50):
        gateway.send([{"a": 1}] * 10)
    assert gateway.state()["state"] == "fault"
    assert "gate 'on'" in json.dumps(gateway.state())
    gateway.send([{"a": 1, "on": 0}])
    assert gateway.state()["state"] != "fault"
