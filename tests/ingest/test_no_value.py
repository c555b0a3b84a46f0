"""The key `no_value`: the numbers that a device sends when it has no measurement."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tomli

from epagent.cli import main
from epagent.config.reader import ConfigError, parse_config
from tests.support.cell import LEARN, as_csv, config
from tests.support.packing import parquet

CSV = 'format = "csv"'
ONE_SENSOR = 'sensors = ["a"]\nsamples = 5\n'
FZ = "fields.Fz = { no_value = [32767, -9999] }"
PEAK = '[[monitors.grasp.limits]]\nname = "peak"\ntype = "max"\nsensor = "Fz"\nhigh = 20000\n'
LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


def with_fz(readings, value, samples=(7,)):
    return [reading | {"Fz": value} if reading["sample"] in samples else reading for reading in readings]


def lines(template, values=(1, 2, -9999, 4, 5)):
    return "".join(f"{template.format(value)}\n" for value in values)


@pytest.mark.parametrize(
    ("monitor", "source", "data"),
    [
        ("", CSV, "a\n" + lines("{}")),
        ("", CSV, "a;b\n" + lines("{},0;1")),
        ("", "", lines('{{"a": {}}}')),
        ("", "", '{"a": [1, 2, -9999, 4, 5]}'),
        ("", 'format = "keyvalue"', lines("a={}")),
        ("", 'format = "text"\nunits.a = "N"', lines("a: {} N")),
        ("", CSV + "\ncurves.a = [1, -1]", "1,2,-9999,4,5\n"),
        ("", 'format = "binary"\nframe.fields = ["a:i16[5]"]', struct.pack("<5h", 1, 2, -9999, 4, 5)),
        ('long = { name = "tag" }', "", lines('{{"tag": "a", "value": {}}}')),
        ("fields.a.hex = { digits = 4, signed = true }", CSV, "a\n0001\n0002\nD8F1\n0004\n0005\n"),
    ],
)
def test_in_every_format_it_is_counted_and_filled_in_before_scaling(line, monitor, source, data):
    keys = "fields.a.no_value = -9999\nfields.a.scale = 10\nfields.a.offset = 1\n"
    found = line(ONE_SENSOR + keys + monitor, source).read(data)
    assert found.results == [[[11, 21, 31, 41, 51]]] and found.refused == {"bad_value": 1}
    assert found.cycles[0].curves.filled.ravel().tolist() == [False, False, True, False, False]
    assert "a: -9999" in found.details


@pytest.mark.parametrize(
    ("listed", "sent", "is_missing"),
    [
        (32767, 32766, False),
        (16777215, 16777214, False),
        (0, 0, True),
        (0, 1e-30, False),
        (-999.9, float(np.float32(-999.9)), True),
        (-999.9, -999.8, False),
        (2147483647, float(np.float32(2147483647)), True),
        (3.4e38, LARGEST_FLOAT32, True),
        (3.4e38, 3.402823e38, True),
        (3.4e38, -LARGEST_FLOAT32, False),
        (-3.4e38, -LARGEST_FLOAT32, True),
    ],
)
def test_it_matches_a_32_bit_float_but_not_the_next_number(line, listed, sent, is_missing):
    found = line(ONE_SENSOR + f"fields.a.no_value = [{listed}]").send({"a": [1, 2, sent, 4, 5]})
    assert found.results == [[[1, 2, 3 if is_missing else np.round(sent, 9), 4, 5]]]


def test_a_scaled_value_that_equals_it_is_a_measurement(line):
    found = line(ONE_SENSOR + "fields.a = { scale = 10, no_value = 30 }").send({"a": [1, 2, 3, 4, 6]})
    assert found.results == [[[10, 20, 30, 40, 60]]] and not found.refused


@pytest.mark.parametrize("listed", [32767, -9999])
def test_it_neither_opens_nor_closes_a_gate(line, listed):
    monitor = ONE_SENSOR + f'cycle = {{ by = "gate", field = "on" }}\nfields.on.no_value = {listed}'
    gate = [0, listed, 0, 1, 1, listed, 1, 1, 0]
    found = line(monitor).send(*({"a": at, "on": on} for at, on in enumerate(gate)))
    assert found.results == [[[3, 4, 5, 6, 7]]]


def test_it_fires_no_trigger(line):
    monitor = ONE_SENSOR + 'cycle = { by = "trigger", field = "a", above = 5 }\nfields.a.no_value = 32767'
    found = line(monitor).send(*({"a": a} for a in (0, 32767, 0, 6, 7, 8, 9, 10)))
    assert found.results == [[[6, 7, 8, 9, 10]]]


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ("fields.Fz.no_value = [inf]", "finite"),
        ('fields.Fz.no_value = ["32767"]', "no_value"),
        ('hold = ["cycle"]\nfields.cycle.no_value = 0', "'cycle'"),
    ],
)
def test_a_key_that_could_not_work_is_refused(keys, named):
    with pytest.raises(ConfigError, match=named):
        parse_config(config(monitor=keys).encode(), Path("a.toml"))


def test_the_agent_judges_it_as_a_missing_reading(make_gateway, cell):
    gateway = make_gateway(config(monitor=FZ))
    learning = cell.learning()
    assert gateway.send(with_fz(learning[:45], 32767) + learning[45:]) == "L" * LEARN
    assert gateway.send(with_fz(cell.readings("."), 500)) == "X"
    assert gateway.send(with_fz(cell.readings("."), -9999, range(4, 9))) == "?"
    assert gateway.refused["bad_value"] == 8 and "Fz lacks 5" in gateway.verdicts[-1]["reason"]


def test_a_fixed_limit_cannot_be_measured_there_and_is_not_broken(make_gateway, cell):
    gateway = make_gateway(config(monitor=FZ, more=PEAK))
    assert gateway.send(with_fz(cell.readings("."), 32767) + with_fz(cell.readings("."), 32766)) == "?X"
    assert "missing" in gateway.verdicts[0]["reason"]


def test_adding_and_removing_the_key_keeps_the_baseline(make_gateway, cell):
    gateway = make_gateway(config())
    gateway.send(cell.learning())
    gateway.reload(config(monitor=FZ))
    assert gateway.send(cell.readings(".X")) == ".X"
    gateway.restart(FZ, "")
    assert gateway.send(cell.readings(".X")) == ".X"


def test_learn_replay_and_tap_leave_it_out(cell, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("epagent.toml").write_text(config(monitor="fields.Fz.no_value = 3.4e38"))
    readings = with_fz(cell.learning(), LARGEST_FLOAT32)
    columns = {name: np.array([reading[name] for reading in readings], np.float32) for name in readings[0]}
    Path("a.parquet").write_bytes(parquet(columns))
    assert main(["learn", "-c", "epagent.toml", "a.parquet", "-o", "baseline.json"]) == 0
    learned = [cycle["values"] for cycle in json.loads(Path("baseline.json").read_text())["cycles"]]
    assert len(learned) == LEARN and np.abs(learned).max() < 1000
    for command in ("replay", "tap"):
        capfd.readouterr()
        assert main([command, "-c", "epagent.toml", "a.parquet"]) == 0
        assert f"{LEARN} bad value" in "".join(capfd.readouterr())


def proposed_fields(readings):
    Path("a.csv").write_bytes(as_csv(readings))
    assert main(["init", "a.csv", "--force"]) == 0
    return tomli.loads(Path("epagent.toml").read_text())["monitors"]["cycle"].get("fields")


def test_init_proposes_it_for_a_typical_number_far_from_the_others(cell, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    readings = cell.readings("." * 12)
    assert proposed_fields(with_fz(readings[:45], 32767) + readings[45:]) == {
        "Fz": {"field": "Fz", "no_value": [32767]}
    }
    assert "Fz is 32767 in 3 readings" in capfd.readouterr().out

    near = [reading | {"Fz": reading["Fz"] + 32700} for reading in readings]
    assert proposed_fields(with_fz(near, 32767)) is None and "no_value" not in capfd.readouterr().out

    # The key would make every cycle invalid here, so the user decides.
    assert proposed_fields(with_fz(readings, -9999, range(5))) is None
    assert "no_value" in capfd.readouterr().out
