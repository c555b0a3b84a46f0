import json

import pytest
import tomli

from epagent.cli import COMMANDS, main
from tests.support.agents import epagent
from tests.support.cell import SENSORS, Cell, as_csv, as_lines, config, script_of

READINGS = Cell().readings("." * 12)


def without(*keys, **added):
    return [
        {k: f(r) for k, f in added.items()} | {k: v for k, v in r.items() if k not in keys} for r in READINGS
    ]


def paused(reading):
    return f"2030-01-01 08:{reading['cycle']:02}:{reading['sample']:02}"


def gated():
    for reading in without("cycle", on=lambda r: 1):
        if reading.pop("sample") == 0:
            yield from [reading | {"on": 0}] * 2
        yield reading
    yield reading | {"on": 0}


EUROPEAN = "Line 4\n" + as_csv(READINGS).decode().replace(",", ";").replace(".", ",").replace(
    "Tz\n", "Tz\n;;N;N;N;Nm;Nm;Nm\n"
)
SAMPLES = {
    "ids.csv": (as_csv(without(label=lambda r: "ok", seq=lambda r: 15 * r["cycle"] + r["sample"])), "id"),
    "excel.csv": (EUROPEAN.encode("utf-16"), "id"),
    "headless.csv": (as_csv(READINGS, header=False), "id"),
    "varying.csv": (as_csv([r for r in READINGS if r["sample"] < 12 + r["cycle"] % 4]), "id"),
    "recipe.csv": (as_csv(without(program=lambda r: "A")), "id"),
    "index.csv": (as_csv(without("cycle")), "count"),
    "pauses.csv": (as_csv(without("cycle", "sample", time=paused)), "gap"),
    "gate.csv": (as_csv(list(gated())), "gate"),
    "long.csv": (
        as_csv([{"cycle": r["cycle"], "tag": s, "v": r[s]} for r in READINGS for s in SENSORS]),
        "id",
    ),
    "nested.jsonl": (
        as_lines({"head": {"cycle": r["cycle"]}, "d": {s: r[s] for s in SENSORS}} for r in READINGS),
        "id",
    ),
    "arrays.json": (
        json.dumps(
            [{s: [r[s] for r in READINGS[at : at + 15]] for s in SENSORS} for at in range(0, 180, 15)],
            indent=1,
        ).encode(),
        "message",
    ),
    "pairs.txt": (
        "".join(" ".join(f"{k}={v}" for k, v in r.items()) + "\n" for r in READINGS).encode(),
        "id",
    ),
    "folder": (None, "message"),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_init_writes_a_configuration_that_works(tmp_path, monkeypatch, capfd, name):
    monkeypatch.chdir(tmp_path)
    data, by = SAMPLES[name]
    if data:
        (tmp_path / name).write_bytes(data)
    else:
        (tmp_path / name).mkdir()
        for at in range(12):
            (tmp_path / name / f"{at}.csv").write_bytes(as_csv(without("cycle")[15 * at :][:15]))
    assert main(["init", name]) == 0
    assert "Found 12 cycles" in capfd.readouterr().out
    monitor = tomli.loads((tmp_path / "epagent.toml").read_text())["monitors"]["cycle"]
    assert (monitor["cycle"]["by"], len(monitor["sensors"])) == (by, 6)
    assert ("resample" in monitor) == (name in ("varying.csv", "pauses.csv", "gate.csv"))
    assert main(["replay", "-c", "epagent.toml", "--json", name]) == 0
    shown = capfd.readouterr()
    assert script_of(map(json.loads, shown.out.splitlines())) == "L" * 12 and "Not used" not in shown.err


def test_from_a_recording_to_a_running_monitor(tmp_path, make_agent, cell):
    agent = make_agent("")
    (tmp_path / "good.csv").write_bytes(as_csv(cell.readings("." * 30)))
    assert "exists already" in epagent("init", tmp_path / "good.csv", "-o", agent.config, status=2).stderr
    epagent("init", tmp_path / "good.csv", "-o", agent.config, "--force")
    agent.cli("learn", tmp_path / "good.csv")
    agent.start()
    (agent.folder / "incoming/today.csv").write_bytes(as_csv(cell.readings("..X")))
    status = agent.wait_for_status(lambda status: status["monitors"]["cycle"]["cycles"] == 3)
    assert status["monitors"]["cycle"]["results"] == {"learning": 0, "ok": 2, "alarm": 1, "invalid": 0}


def test_init_on_the_real_robot(data, tmp_path):
    monitor = tomli.loads(epagent("init", data / "robot/lp1.csv", "-o", "-").stdout)["monitors"]["cycle"]
    assert (monitor["sensors"], monitor["samples"]) == (list(SENSORS), 15)
    assert monitor["cycle"] == {"by": "id", "field": "cycle", "index": "sample"}


def test_init_asks_for_what_it_cannot_tell(tmp_path):
    (tmp_path / "a.csv").write_bytes(as_csv(without("cycle", "sample")))
    assert "Give --samples" in epagent("init", tmp_path / "a.csv", "-o", "-", status=1).stderr
    assert 'by = "count"' in epagent("init", tmp_path / "a.csv", "-o", "-", "--samples", 15).stdout


def test_replay_ends_with_a_summary_and_touches_nothing(make_agent, cell, tmp_path):
    agent = make_agent(config())
    (tmp_path / "a.jsonl").write_bytes(as_lines(cell.learning() + cell.readings(".XX")) + b"oops\n")
    shown = agent.cli("replay", tmp_path / "a.jsonl")
    assert "grasp cycle 15: alarm: Fz is" in shown.stdout and "a.jsonl line 241: not JSON" in shown.stderr
    assert "grasp: 16 cycles: 13 learning, 1 ok, 2 alarm, 0 invalid; 1 alarm raised" in shown.stdout
    assert list(agent.folder.iterdir()) == [agent.config]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as ended:
        main([command, "--help"])
    assert ended.value.code == 0 and COMMANDS[command][1][:30] in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("replay none.csv", 1, "none.csv does not exist"),
        ("replay book.xlsx", 1, "damaged or unfinished"),
        ("replay words.txt", 1, "no cycle could be read"),
        ("replay --source arn words.txt", 2, "did you mean 'arm'"),
        ("replay --report no/where.html good.csv", 1, "No such file"),
        ("replay --baseline words.txt good.csv", 1, "is not a baseline"),
        ("init words.txt", 1, "it is not CSV, JSON"),
        ("init empty.csv", 1, "empty.csv is empty"),
        ("learn empty.csv", 1, "no usable cycle"),
        ("learn --cycles 3 good.csv", 1, "there are 3 cycles"),
        ("export out.json", 1, "has no baseline yet"),
        ("ack", 3, "not running"),
        ("history", 1, "no state"),
        ("backup no/where.db", 2, "a folder that exists"),
        ("restore none.db", 1, "No such file"),
        ("fleet", 2, "uses no broker"),
        ("check -c .", 2, "Is a directory"),
    ],
)
def test_a_users_mistake_gets_a_message_and_a_status(
    tmp_path, monkeypatch, capfd, arguments, status, message
):
    files = {
        "a.toml": config().encode(),
        "book.xlsx": b"PK\x03\x04",
        "words.txt": b"some words\n",
        "empty.csv": b"",
    }
    for name, content in (files | {"good.csv": as_csv(READINGS)}).items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.chdir(tmp_path), monkeypatch.setenv("EPAGENT_CONFIG", "a.toml")
    assert main(arguments.split()) == status
    assert message in capfd.readouterr().err
