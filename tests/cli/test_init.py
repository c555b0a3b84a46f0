import gzip
import json
import os
import pty
import select
import shlex
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tomli

from epagent.cli import init, main
from epagent.cli.init import sample
from epagent.cli.init.display import plot
from epagent.cli.init.template import configuration
from epagent.cli.recordings import files_in
from epagent.survey.proposal import Proposal
from tests.support import PATIENCE
from tests.support.agents import EPAGENT, epagent
from tests.support.cell import as_csv, as_lines


def strokes(cycles=8, force="force", first=1, **more):
    noise = np.random.default_rng(first)
    return [
        {
            "cycle": cycle,
            force: round(100 * np.sin(np.pi * at / 19) + noise.normal(), 2),
            "travel": round(at**1.5 + noise.normal(0, 0.1), 2),
            **more,
        }
        for cycle in range(first, first + cycles)
        for at in range(20)
    ]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written():
    return tomli.loads(Path("epagent.toml").read_text())


def commands_in(shown):
    return [shlex.split(line)[1:] for line in shown.splitlines() if line.startswith("  epagent learn")]


def learned_by(shown):
    (command,) = commands_in(shown)
    assert main([*command, "-o", "baseline.json"]) == 0
    return [cycle["values"] for cycle in json.loads(Path("baseline.json").read_text())["cycles"]]


def values_of(readings):
    return np.reshape([[r["force"], r["travel"]] for r in readings], (-1, 20, 2)).tolist()


def test_it_shows_ranges_units_and_what_it_left_out(capfd):
    readings = strokes(force="force [kN]", operator="A")
    Path("a.csv").write_bytes(as_csv(readings))
    assert main(["init", "a.csv"]) == 0
    shown, forces = capfd.readouterr().out, [reading["force [kN]"] for reading in readings]
    assert "8 cycles of 20 samples" in shown and "value of cycle" in shown
    assert f"force [kN]: {min(forces):g} to {max(forces):g} kN" in shown
    assert "operator" in shown.partition("Left out")[2]


def test_a_plot_keeps_a_spike_of_one_sample():
    curve = np.zeros(10_000)
    curve[5432] = 1
    assert plot([curve], 0, 1, 5, " .'|") == ["  |", "  |", "..|.."]


@pytest.mark.parametrize(("locale", "mark"), [("C", "|"), ("C.UTF-8", "\u2588")])
def test_the_plot_suits_the_locale_and_names_stay_text(locale, mark):
    Path("a.jsonl").write_bytes(as_lines(strokes(force="f\x1b[2J{x}")))
    shown = epagent("init", "a.jsonl", env=os.environ | {"LC_ALL": locale}).stdout
    assert mark in shown and shown.isascii() == (locale == "C")
    assert "\x1b" not in shown and "f\\x1b[2J{x}" in shown


@pytest.mark.parametrize("name", ['a"b', "a\\b", "a'\\b", "x\n[web]", "\x7f\x1b\0", "a.b", "{0}", "\u2028é"])
def test_any_name_comes_back_from_the_written_text(name):
    keys = {"sensors": [name], "fields": {name: {"field": name, "scale": 1e-9}}}
    reading = Proposal({"units": {name: name}}, keys, [], [], {name: name}, {name: name}, "", ())
    document = tomli.loads(configuration({"path": name}, reading, "state", 9))
    assert document["monitors"] == {"cycle": {"sources": ["machine"], "learn": 9, **keys}}
    assert document["sources"] == {"machine": {"path": name, "units": {name: name}}}


@pytest.mark.parametrize(("name", "encode"), [("a b;.csv", bytes), ("machine=a.csv.gz", gzip.compress)])
def test_the_count_is_that_of_the_whole_recording(monkeypatch, capfd, name, encode):
    monkeypatch.setattr(sample, "_SAMPLED_BYTES", 3000)
    monkeypatch.setattr(sample, "MESSAGE_BYTES", 4000)
    Path(name).write_bytes(encode(as_csv(readings := strokes(30))))
    assert main(["init", name]) == 0
    shown = capfd.readouterr().out
    assert "Found 30 cycles" in shown and learned_by(shown) == values_of(readings)
    assert written()["monitors"]["cycle"]["learn"] == 30
    assert written()["sources"]["machine"]["path"] == "incoming/*.csv"


def test_lengths_that_vary_only_beyond_the_sample_are_stretched(monkeypatch, capfd):
    monkeypatch.setattr(sample, "_SAMPLED_BYTES", 3000)
    monkeypatch.setattr(sample, "MESSAGE_BYTES", 4000)
    Path("a.csv").write_bytes(as_csv([r for at, r in enumerate(strokes(30)) if at < 400 or at % 40 != 19]))
    assert main(["init", "a.csv"]) == 0
    assert "30 cycles of varying length" in capfd.readouterr().out


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_sample_ends_with_a_whole_line(monkeypatch, codec):
    monkeypatch.setattr(sample, "_SAMPLED_BYTES", 101)
    monkeypatch.setattr(sample, "MESSAGE_BYTES", 200)
    Path("a.csv").write_bytes(("\ufeff" + "123456\n" * 99).encode(codec))
    assert sample.sample_of_files([Path("a.csv")])[0].data.decode(codec).endswith("\n123456\n")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sensors": ["absent"]}, "absent"),
        ({"samples": 0}, "monitors.cycle.samples"),
        ({"samples": 70}, "70"),
    ],
)
def test_a_reading_that_learn_would_fail_on_is_never_written(monkeypatch, capfd, change, cause):
    def mistaken(*arguments, survey=init.survey):
        reading = survey(*arguments)
        reading.monitor |= change
        return reading

    monkeypatch.setattr(init, "survey", mistaken)
    Path("a.csv").write_bytes(as_csv(strokes()))
    assert main(["init", "a.csv"]) == 1
    problem = capfd.readouterr().err
    assert "nothing was written" in problem and cause in problem
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_it_prints_only_commands_that_work(capfd):
    Path("a.csv").write_bytes(as_csv(strokes(program="it's A") + strokes(2, first=9, program="B")))
    assert main(["init", "a.csv", "--recipe", "program"]) == 0
    (command,) = commands_in(capfd.readouterr().out)
    assert "--recipe=it's A" in command and main(command) == 0

    Path("few.csv").write_bytes(as_csv(strokes(3)))
    assert main(["init", "few.csv", "--force"]) == 0
    shown = capfd.readouterr().out
    assert "at least 5 cycles" in shown and not commands_in(shown)


def two_machines():
    """Each has a cycle number and a pace of its own, in one table."""
    noise = np.random.default_rng(1)
    rows = [
        {
            "press_cycle": at // 20,
            "feed_cycle": at // 28,
            "force": round(np.sin(np.pi * (at % 20) / 20) + noise.normal(0, 0.01), 3),
            "speed": round(np.sin(np.pi * (at % 28) / 28) + noise.normal(0, 0.01), 3),
        }
        for at in range(280)
    ]
    Path("a.csv").write_bytes(as_csv(rows))


@pytest.mark.parametrize(("answers", "status"), [(b"7\n2\n", 0), (b"\x04", 1)])
def test_it_asks_on_a_terminal_and_elsewhere_names_the_flags(answers, status):
    two_machines()
    choices = [line for line in epagent("init", "a.csv", status=1).stderr.splitlines() if line[:4] == "  --"]
    assert len(choices) > 1 and not Path("epagent.toml").exists()
    near, far = pty.openpty()
    with subprocess.Popen([*EPAGENT, "init", "a.csv"], stdin=far, stdout=far, stderr=far) as process:
        shown = b""
        while b"Which is your machine?" not in shown:
            assert select.select([near], [], [], PATIENCE)[0], shown
            shown += os.read(near, 4096)
        os.write(near, answers)
        while process.poll() is None:
            if select.select([near], [], [], 0.1)[0]:
                os.read(near, 4096)
    os.close(near), os.close(far)
    assert process.returncode == status and Path("epagent.toml").exists() == (not status)
    if not status:
        flags = shlex.split(choices[1].partition(": ")[0])
        assert tomli.loads(epagent("init", "a.csv", "-o", "-", *flags).stdout) == written()


def listening(send, *arguments):
    """Runs `init` until it has heard what `send` sends, of which the last is more than it keeps."""
    small = "from epagent.cli import main; from epagent.cli.init import sample as s; s._MOST_HEARD = 100_000"
    command = [EPAGENT[0], "-c", f"{small}; raise SystemExit(main())", "init", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "listening to" in process.stderr.readline()
        send(process)
        shown, problems = process.communicate(timeout=PATIENCE)
    return process.returncode, shown, problems


def test_it_listens_to_a_topic_and_saves_what_it_heard(broker):
    readings = strokes()
    payloads = [json.dumps(reading, indent=1) for reading in readings]
    payloads[-1] = payloads[-1][:-1] + " " * 100_000 + "}"
    status, shown, problems = listening(
        lambda _: broker.client().publish("line 1/press", payloads),
        *("--mqtt", "line 1/#", "--broker", f"127.0.0.1:{broker.port}"),
    )
    assert status == 0, problems
    assert written()["sources"]["machine"].items() >= {"topic": "line 1/#", "port": broker.port}.items()
    assert learned_by(shown) == values_of(readings)


def test_it_listens_to_a_port_and_drops_a_line_that_was_cut_off(port):
    readings = strokes()

    def send(_):
        data = as_lines(readings) + b'{"cycle": 9, "force": 1'
        port.write(data + b"0" * (100_001 - len(data)))

    status, shown, problems = listening(send, "--serial", port.path, "--baud", 50)
    assert status == 0, problems
    assert Path("epagent-sample.txt").read_bytes() == as_lines(readings)
    assert learned_by(shown) == values_of(readings) and written()["sources"]["machine"]["baud"] == 50


def test_ctrl_c_ends_the_listening_and_silence_is_explained(port):
    status, _, problems = listening(lambda process: process.send_signal(signal.SIGINT), "--serial", port.path)
    assert status == 1 and "no reading came" in problems and "--baud" in problems


def test_a_recording_of_topics_gives_an_mqtt_source(capfd):
    readings = strokes()
    Path("a.txt").write_text("".join(f"press/data {json.dumps(reading)}\n" for reading in readings))
    assert main(["init", "a.txt", "--topics"]) == 0
    assert written()["sources"]["machine"].items() >= {"type": "mqtt", "topic": "press/data"}.items()
    assert learned_by(capfd.readouterr().out) == values_of(readings)


def test_a_message_that_holds_a_whole_cycle_is_judged_without_waiting_for_the_next():
    lines = []
    for part in range(1, 9):
        x = np.linspace(0, 1, 30 + part)
        curves = {"force": (100 * np.sin(3 * x) + part / 10).tolist(), "travel": (20 * x**2).tolist()}
        lines.append(f"press/curve {json.dumps({'part': part} | curves)}\n")
    Path("a.txt").write_text("".join(lines))
    assert main(["init", "a.txt", "--topics", "--broker", "127.0.0.2:1884"]) == 0
    assert written()["monitors"]["cycle"]["cycle"] == {"by": "message", "field": "part"}
    assert '# type = "mqtt"\n# host = "127.0.0.2"\n# port = 1884\n' in Path("epagent.toml").read_text()


def test_learn_says_when_a_recording_needs_topics(capfd):
    Path("a.txt").write_text("".join(f"press/data {json.dumps(reading)}\n" for reading in strokes()))
    assert main(["init", "a.txt", "--topics"]) == 0
    capfd.readouterr()
    assert main(["learn", "-c", "epagent.toml", "a.txt", "-o", "baseline.json"]) == 1
    assert "add --topics" in capfd.readouterr().err


def test_a_piped_recording_is_saved_for_learn():
    shown = epagent("init", "-", input=as_csv(readings := strokes()).decode()).stdout
    assert learned_by(shown) == values_of(readings)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give a recording"),
        ("a.csv --baud 9600", "--serial"),
        ("a.csv --samples 0", "--samples must"),
        ("--mqtt a/#/b", "topic filter"),
        ("--serial none --save a.csv", "a.csv exists already"),
    ],
)
def test_a_wrong_flag_is_named(capfd, arguments, cause):
    Path("a.csv").touch()
    assert main(["init", *arguments.split()]) == 2
    assert cause in capfd.readouterr().err


def test_a_gate_that_is_low_during_the_cycle_is_not_said_to_be_on(capsys):
    rows = ["running,force"]
    for at, row in enumerate(strokes()):
        rows += ["1,0"] * 6 * (at % 20 == 0) + [f"0,{row['force']}"]
    Path("log.csv").write_text("\n".join([*rows, *["1,0"] * 6, ""]))
    assert main(["init", "log.csv"]) == 0
    assert "running is below 0.5" in capsys.readouterr().out


def test_a_folder_is_read_in_the_order_of_its_numbers_whatever_follows_them():
    names = ["part9_rework.csv", "part10_ok.csv", "part11_rework.csv", "part12_ok.csv"]
    for name in names:
        Path(name).write_text("force\n1\n")
    assert [file.name for file in files_in(Path())] == names
