from pathlib import Path

import pytest

from epagent.cli import main
from tests.support.cell import as_csv, as_lines, config


@pytest.fixture(autouse=True)
def configured(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), monkeypatch.setenv("EPAGENT_CONFIG", "a.toml")
    Path("a.toml").write_text(config())


@pytest.mark.parametrize(("flags", "lines"), [([], 2), (["--all"], 2200)])
def test_tap_folds_repeats(capfd, flags, lines):
    Path("a.jsonl").write_bytes(b"".join(b"oops %d\n" % n for n in range(2200)))
    assert main(["tap", "a.jsonl", *flags]) == 0
    shown = capfd.readouterr().out
    assert shown.count("REFUSED") == lines and ("2199 more like a.jsonl line 1:" in shown) == (not flags)


def test_a_second_cause_is_not_lost_among_repeats_of_the_first(capfd):
    Path("a.jsonl").write_bytes(b"oops\n" * 45 + b'{"a" 1}\n')
    assert main(["tap", "a.jsonl"]) == 0
    refused = [line for line in capfd.readouterr().out.splitlines() if line.startswith("REFUSED")]
    assert len(refused) == 3 and "line 46: not JSON" in refused[1]


def test_learn_ends_with_the_real_cause_and_not_with_noise(capfd, cell):
    rows = as_csv([reading | {"Fx": "1.2.3"} for reading in cell.readings("..")])
    Path("a.csv").write_bytes(b"\x01\x02\n" + rows)
    assert main(["learn", "a.csv"]) == 1
    last = capfd.readouterr().err.splitlines()[-1]
    assert "no usable cycle" in last and "1.2.3" in last


@pytest.mark.parametrize(
    ("script", "flags", "cause"),
    [("", [], "there are no readings"), ("..", ["--monitor", "grasp:left"], "matches none of 2 cycles")],
)
def test_learn_says_why_it_found_nothing_where_nothing_was_refused(capfd, cell, script, flags, cause):
    Path("a.jsonl").write_bytes(as_lines(cell.readings(script)))
    assert main(["learn", "a.jsonl", *flags]) == 1
    assert cause in capfd.readouterr().err
