"""The file source on real files, through the real decoder, one scan at a time."""

import os
import shutil

import pytest

from epagent.plugin import PluginError
from epagent_plugins.file import content as content_module
from epagent_plugins.file import reader as reader_module
from tests.plugins.watch import Watch
from tests.support.cell import append


def test_half_a_line_waits_for_the_rest(log, later):
    watch = Watch(log)
    append(log, b"2")
    assert watch.scan() == [1] and watch.scan() == []
    append(log, b"3\n")
    assert later(watch) == [23] and later(watch) == []


@pytest.mark.parametrize(
    ("pattern", "rotated"),
    [("a.csv", "a.csv.1"), ("*.csv", "a-old.csv"), ("a.csv", "old.log"), ("a*", "a.csv.1")],
)
def test_rotation_loses_and_repeats_nothing(log, later, pattern, rotated):
    watch = Watch(log.parent / pattern)
    assert watch.scan() == [1]
    append(log, b"2\n")
    log.rename(log.parent / rotated)
    log.write_bytes(b"v\n3\n")
    assert later(watch) == [2, 3] and later(watch) == [] and watch.refusals == []


def test_a_writer_may_finish_in_the_rotated_file(log):
    watch = Watch(log)
    watch.scan()
    log.rename(f"{log}.1")
    assert watch.scan() == []
    append(log.parent / "a.csv.1", b"2\n")
    log.write_bytes(b"v\n3\n")
    assert watch.scan() == [2, 3]


@pytest.mark.parametrize("pattern", ["a.csv", "a*"])
def test_copytruncate_finishes_from_the_copy(log, later, pattern):
    watch = Watch(log.parent / pattern)
    watch.scan()
    append(log, b"2\n")
    shutil.copy(log, f"{log}.1")
    log.write_bytes(b"")
    append(log, b"3\n")  # the writer does not repeat its header
    assert later(watch) == [2, 3] and watch.refusals == []


@pytest.mark.parametrize("new", [b"v\n", b"v\n7\n8\n9\n"], ids=["shorter", "longer"])
def test_a_replaced_file_is_read_from_its_beginning_and_the_risk_is_reported(log, later, new):
    watch = Watch(log)
    watch.scan()
    log.write_bytes(new)
    append(log, b"5\n" * (len(new) > 2))
    assert later(watch) == [7, 8, 9, 5][: len(new) - 2] and watch.refusals == ["lost"]


def test_a_shared_header_or_a_reused_inode_does_not_identify_a_file(log, later):
    watch = Watch(log.parent / "*.csv")
    watch.scan()
    (log.parent / "b.csv").write_bytes(b"v\n1\n")
    assert later(watch) == [1]
    log.rename(log.parent / "c.csv")  # keeps the inode, as a file system that reuses it would
    (log.parent / "c.csv").write_bytes(b"v\n4\n5\n")
    assert later(watch) == [4, 5]


def test_zeros_on_a_share_are_waited_for_but_not_for_ever(log, monkeypatch):
    watch = Watch(log)
    append(log, b"2" + bytes(10))
    assert watch.scan() == [1]
    log.write_bytes(b"v\n1\n23\n44\n55\n6\n")
    assert watch.scan() == [23, 44, 55, 6]
    append(log, bytes(10) + b"7\n")
    assert watch.scan() == []
    monkeypatch.setattr(content_module, "_HOLE_SECONDS", 0)
    assert watch.scan() == [7]


def test_a_share_that_drops_out_makes_nothing_look_new(tmp_path, later):
    share, away = tmp_path / "share", tmp_path / "away"
    share.mkdir()
    (share / "a.csv").write_bytes(b"v\n1\n")
    watch = Watch(share / "*.csv")
    watch.scan()
    share.rename(away)
    with pytest.raises(PluginError, match="does not exist"):
        later(watch)
    share.mkdir()
    assert later(watch) == []
    shutil.copy(away / "a.csv", share)  # back with another inode and time
    assert later(watch) == []


def test_a_name_that_is_listed_before_its_file_can_be_opened_is_read_later(tmp_path):
    (tmp_path / "current.csv").symlink_to("today.log")
    watch = Watch(tmp_path / "*.csv")
    assert watch.scan() == [] and watch.scan() == []
    (tmp_path / "today.log").write_bytes(b"v\n1\n")
    assert watch.scan() == [1] and watch.scan() == []


def test_the_records_of_deleted_files_are_purged(log, monkeypatch):
    monkeypatch.setattr(reader_module, "_FORGET_SECONDS", 0)
    watch = Watch(log)
    watch.scan()
    log.unlink()
    watch.scan()
    assert str(log) not in watch.positions


def test_a_whole_file_is_read_once_it_has_settled_and_is_left_alone(log, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(reader_module.time, "monotonic", lambda: now[0])
    watch = Watch(log.parent / "*.csv", whole=True, settle=2)
    for now[0], expected in [(0, []), (1.5, []), (3, []), (4, [1, 2]), (9, [])]:
        if now[0] == 1.5:
            append(log, b"2")  # with no line end
            before = log.stat()
        assert watch.scan() == expected
    assert (log.stat().st_mtime_ns, log.read_bytes()) == (before.st_mtime_ns, b"v\n1\n2")


def test_a_whole_file_may_be_written_again_under_its_name(log, later):
    watch = Watch(log, whole=True)
    watch.scan()
    log.write_bytes(b"v\n2\n")
    assert later(watch) == [2] and watch.refusals == []


def test_patterns_take_any_case_and_folders_but_no_temporary_files(tmp_path):
    for at, name in enumerate(["x/A.CSV", "y/b.csv", "y/.c.csv", "y/~$b.csv", "y/d.csv.tmp", "y/deep/e.csv"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"v\n{at}\n")
        os.utime(tmp_path / name, (at, at))
    assert Watch(tmp_path / "*/*.csv").scan() == [0, 1]
    assert Watch(tmp_path / "**/*.csv").scan() == [0, 1, 5]


def test_a_scan_looks_at_few_of_10000_old_files(tmp_path, monkeypatch, cleanup):
    cleanup.callback(shutil.rmtree, tmp_path)
    (tmp_path / "0.csv").write_bytes(b"v\n1\n")
    os.utime(tmp_path / "0.csv", (1e9, 1e9))
    for number in range(1, 10_000):
        os.link(f"{tmp_path}/0.csv", f"{tmp_path}/{number}.csv")
    os.utime(tmp_path, (1e9, 1e9))
    watch = Watch(tmp_path / "*.csv", skip_older_than=3600)
    assert watch.scan() == [] and list(watch.positions) == ["skipped"]

    looks, stat = [], os.stat
    monkeypatch.setattr(
        os, "stat", lambda *arguments, **options: looks.append(1) or stat(*arguments, **options)
    )
    assert watch.scan() == [] and len(looks) < 200
    (tmp_path / "new.csv").write_bytes(b"v\n2\n")
    assert watch.scan() == [2] and len(looks) < 400


def test_a_backlog_of_files_is_read_oldest_first_and_once(tmp_path):
    for number in range(1000):
        (tmp_path / f"{number}.csv").write_text(f"v\n{number}\n")
        os.utime(tmp_path / f"{number}.csv", (number, number))
    watch = Watch(tmp_path, whole=True)
    assert watch.scan() == list(range(1000)) and watch.restart().scan() == []
