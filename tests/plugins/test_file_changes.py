"""Files that are rewritten, cut short, rotated, out of reach or oddly named."""

import gzip
import json
import os
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import msgspec
import pytest

from epagent.cli import main
from epagent.logs import as_text
from epagent_plugins.file import reader as reader_module
from tests.plugins.watch import Watch
from tests.support.cell import append

LATIN = os.fsdecode(b"Pr\xfcfung")


def rows(numbers):
    return b"".join(b"%7d\n" % number for number in numbers)


def overwrite(path, at, data):
    before = path.stat().st_mtime_ns
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)
    os.utime(path, ns=(before + 10**7,) * 2)


@pytest.fixture
def long_log(log):
    log.write_bytes(b"v\n" + rows(range(1000)))
    return log


def test_a_whole_file_that_differs_only_in_its_middle_is_new(log, later):
    log.write_bytes(b"v\n" + rows([0] * 1000))
    watch = Watch(log, whole=True)
    watch.scan()
    for peak in range(1, 6):
        overwrite(log, 2 + 8 * 500, rows([peak]))
        assert later(watch) == [0] * 500 + [peak] + [0] * 499
    os.utime(log, (5, 5))
    assert later(watch) == []


def test_a_tailed_file_that_is_replaced_for_each_cycle_is_a_fault(log):
    log.write_bytes(b"v\n" + rows([0] * 1000))
    watch = Watch(log)
    watch.scan()
    for peak in range(1, 4):
        overwrite(log, 2 + 8 * 500, rows([peak] * 9))
        assert watch.scan() == [] and 'mode = "whole"' in watch.reader.problem


def test_a_ring_that_went_on_while_stopped_is_a_fault_until_it_is_followed_again(long_log):
    watch = Watch(long_log)
    watch.scan()
    overwrite(long_log, 2, rows(range(1000, 1030)))
    assert watch.restart().scan() == [] and watch.refusals == ["lost"]
    assert watch.restart().scan() == [] and "rewritten in place" in watch.reader.problem
    for number in (30, 31):
        overwrite(long_log, 2 + 8 * number, rows([1000 + number]))
        last = watch.scan()
    assert last == [1031] and watch.reader.problem == ""


def test_a_log_that_drops_its_oldest_lines_repeats_nothing(long_log, later):
    watch = Watch(long_log)
    watch.scan()
    long_log.write_bytes(b"v\n" + rows(range(7, 1009)))
    assert later(watch) == list(range(1000, 1009)) and "rewritten in place" in watch.reader.problem


@pytest.mark.parametrize("lines_left", [3, 400, 999])
def test_a_log_that_a_power_cut_shortened_goes_on_where_it_ends(long_log, later, lines_left):
    watch = Watch(long_log)
    watch.scan()
    os.truncate(long_log, 2 + 8 * lines_left + 6)
    assert later(watch) == [] and watch.refusals == ["lost"]
    append(long_log, b"\n" + rows([5000]))
    assert later(watch) == [5000] and watch.reader.problem == ""


def test_a_large_log_is_not_read_again_and_its_position_is_small(log, monkeypatch):
    log.write_bytes(b"v,note\n" + (b"1," + b"x" * 97 + b"\n") * 120_000)
    watch = Watch(log)
    assert len(watch.scan()) == 120_000
    sizes, pread = [], os.pread
    monkeypatch.setattr(os, "pread", lambda file, size, at: sizes.append(size) or pread(file, size, at))
    for change in (lambda: append(log, b"2,x\n"), lambda: os.utime(log, (5, 5)), watch.restart):
        sizes.clear()
        change()
        watch.scan()
        assert 0 < sum(sizes) < 100_000
    assert len(msgspec.msgpack.encode(watch.positions[str(log)])) < 300
    os.truncate(log, 7 + 100 * 119_000)
    assert watch.restart().scan() == []
    append(log, b"3,x\n")
    assert watch.scan() == [3]
    overwrite(log, 7, b"4")
    assert watch.scan() == [] and "rewritten in place" in watch.reader.problem


@pytest.mark.parametrize("whole", [False, True])
def test_a_position_from_the_first_release_repeats_nothing_and_is_brought_up_to_date(long_log, whole):
    watch = Watch(long_log, whole=whole)
    watch.scan()
    today = watch.positions[str(long_log)]
    watch.positions[str(long_log)] = list(today[:6])
    assert watch.restart().scan() == [] and watch.positions[str(long_log)] == today


def test_a_rotated_file_that_was_packed_unread_is_reported(log):
    watch = Watch(log)
    watch.scan()
    log.rename(f"{log}.2")
    Path(f"{log}.1.gz").write_bytes(gzip.compress(b"v\n2\n"))
    log.write_bytes(b"v\n3\n")
    assert watch.restart().scan() == [3] and watch.refusals == ["lost"]


def test_a_neighbour_is_not_taken_for_a_rotated_file(log):
    watch = Watch(log)
    watch.scan()
    log.rename(f"{log}.1")
    for name in ("a2.csv", "a-2.csv", "a_limits.csv"):
        (log.parent / name).write_bytes(b"v\n9\n")
    log.write_bytes(b"v\n3\n")
    assert watch.restart().scan() == [3]


def test_a_renamed_file_is_followed_for_as_long_as_it_exists(log, later, monkeypatch):
    monkeypatch.setattr(reader_module, "_FORGET_SECONDS", 0)
    monkeypatch.setattr(reader_module, "_ROTATION_SECONDS", 0)
    watch = Watch(log)
    watch.scan()
    append(log, b"2")
    old = log.rename(f"{log}.1")
    log.write_bytes(b"v\n")
    assert later(watch) == [2] and later(watch) == []
    append(old, b"\n3\n")
    assert later(watch) == [3] and watch.refusals == []
    old.unlink()
    assert later(watch) == [] and str(old) not in watch.positions


def test_files_do_not_grow_too_old_during_an_outage(tmp_path, monkeypatch):
    share, away = tmp_path / "share", tmp_path / "away"
    share.mkdir()
    (share / "old.csv").write_bytes(b"v\n1\n")
    os.utime(share / "old.csv", (5, 5))
    watch = Watch(share / "*.csv", skip_older_than=60)
    assert watch.scan() == []
    share.rename(away)
    share.mkdir()
    assert watch.scan() == [] and watch.restart().scan() == []
    (away / "new.csv").write_bytes(b"v\n2\n")
    away.rename(share)
    tomorrow = time.time() + 86400
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    assert watch.scan() == [2]
    (share / "newer.csv").write_bytes(b"v\n3\n")
    assert watch.restart().scan() == [3]


@contextmanager
def without_privileges():
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.parametrize(("closed", "mode"), [("x/b.csv", 0), ("x", 0), ("x", 0o444)])
def test_what_cannot_be_read_is_a_lasting_problem_that_stops_nothing_else(closed, mode, cleanup, monkeypatch):
    monkeypatch.setattr(reader_module, "_UNREADABLE_SECONDS", 0)
    spool = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    for number, name in enumerate(["x/b.csv", "y/c.csv"]):
        (spool / name).parent.mkdir()
        (spool / name).write_text(f"v\n{number}\n")
    for path in (spool, *spool.rglob("*")):
        path.chmod(0o755)
    (spool / "lost+found").mkdir(0)
    (spool / closed).chmod(mode)
    watch = Watch(spool / "**/*.csv")
    with without_privileges():
        assert watch.scan() == [1] and watch.scan() == []
    assert f"cannot read {spool / closed}" in watch.reader.problem
    (spool / closed).chmod(0o755)
    with without_privileges():
        assert watch.scan() == [0] and watch.reader.problem == ""


def test_names_that_are_not_utf8_can_be_stored_and_stay_apart(tmp_path):
    for number, name in enumerate([LATIN, as_text(LATIN), "Prüfung"]):
        (tmp_path / f"{name}.csv").write_text(f"v\n{number}\n")
    watch = Watch(tmp_path, whole=True)
    assert sorted(watch.scan()) == [0, 1, 2]
    watch.positions = msgspec.msgpack.decode(msgspec.msgpack.encode(watch.positions))
    assert watch.restart().scan() == []


CONFIG = """
agent = { name = "a", state_dir = "state" }
sources.s = { type = "file", path = "in/*.csv", format = "csv", settle = 0, poll_every = 0.02 }
sinks.log = { type = "jsonl", path = "events.jsonl" }
[monitors.m]
sources = ["s"]
sensors = ["v"]
samples = 8
learn = 8
cycle = { by = "message", field = "$file" }
"""


@pytest.fixture
def oddly_named(tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(12):
        values = (10 * at + (number * 7 + at * at) % 5 for at in range(8))
        (tmp_path / "in" / f"{LATIN}{number}.csv").write_bytes(b"v\n" + rows(values))
    (tmp_path / "agent.toml").write_text(CONFIG)
    return tmp_path


def test_commands_take_names_that_are_not_utf8(oddly_named, capsys):
    config, data, baseline = (str(oddly_named / name) for name in ("agent.toml", "in", "b.json"))
    assert main(["replay", "-c", config, "--json", data]) == 0
    assert json.loads(capsys.readouterr().out.splitlines()[0])["cycle"] == "Pr\\xfcfung0"
    assert main(["learn", "-c", config, data, "-o", baseline]) == 0
    assert json.loads(Path(baseline).read_text())["cycles"][0]["id"] == "Pr\\xfcfung0"
    assert main(["tap", "-c", config, data]) == 0
    assert main(["init", data, "-o", str(oddly_named / "new.toml")]) == 0


def test_the_daemon_takes_such_names_and_shows_a_file_that_it_cannot_read(oddly_named, make_agent):
    agent = make_agent(CONFIG.replace("in/*", f"{oddly_named}/in/*")).start()
    assert {event["cycle"] for event in agent.events(12)} == {f"Pr\\xfcfung{n}" for n in range(12)}
    agent.stop()
    loop = oddly_named / "in" / f"{LATIN}.csv"
    loop.symlink_to(loop)
    agent.start().wait_for_log("input cannot be read", "xfcfung.csv")
    agent.wait_for_status(lambda status: status["monitors"]["m"]["state"] == "fault")
    loop.unlink()
    agent.wait_for_status(lambda status: status["monitors"]["m"]["state"] != "fault")
    assert len(agent.events()) == 12


def test_a_copy_over_the_last_rotated_file_is_not_read_before_the_truncation(long_log):
    watch = Watch(long_log)
    watch.scan()
    for number in (1000, 1001):
        Path(f"{long_log}.1").write_bytes(long_log.read_bytes())
        assert watch.scan() == []
        long_log.write_bytes(b"v\n" + rows([number]))
        assert watch.scan() == [number] and watch.refusals == []


@pytest.mark.parametrize("kind", ["end mark", "ring"])
def test_each_cycle_of_a_log_rewritten_in_place_gets_one_verdict(kind, tmp_path, make_agent):
    def cycle(number):
        return b"".join(b"%3d,%3d\n" % (number, 10 * at + (number * 7 + at * at) % 5) for at in range(8))

    path, mark = tmp_path / "log.csv", b"//END\n" * (kind == "end mark")
    path.write_bytes(b"part,v\n" + b"".join(map(cycle, range(10))) + mark)
    config = CONFIG.replace("in/*.csv", str(path)).replace(
        '"message", field = "$file"', '"id", field = "part"'
    )
    agent = make_agent(config).start()
    for number in range(10, 23):
        agent.events(number - 1)
        overwrite(path, 7 + 64 * (number if mark else number % 10), cycle(number) + mark)
    events = agent.events(22)[:22]
    assert [event["cycle"] for event in events] == [str(number) for number in range(22)]
    assert "invalid" not in {event["result"] for event in events}
