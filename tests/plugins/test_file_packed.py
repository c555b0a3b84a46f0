"""Packed files in a watched folder."""

import gzip
import io
import sys

from epagent.ingest.typed_rows import as_csv
from epagent.plugin import unpack
from epagent.plugin.standalone_context import apply_positions
from epagent_plugins.file.reader import Reader
from epagent_plugins.file.settings import FileSettings
from tests.support.packing import tdms, zipped


def drain(folder, positions, *, restart=False):
    """The content by origin, what was refused, and the lasting problem."""
    found, refusals, reader = {}, [], None
    while reader is None or reader.has_more or reader.refusals:
        if reader is None or restart:
            reader = Reader(FileSettings(path=folder, settle=0), positions, whole=True, is_text=True)
        messages, changes = reader.next_batch()
        apply_positions(positions, changes)
        refusals += reader.refusals
        for message in messages:
            name = message.origin.removeprefix(f"{folder}/")
            found[name] = found.get(name, b"") + message.data + b"$" * (message.ending == "end")
    return found, refusals, reader


def test_each_member_comes_once_through_restarts(tmp_path):
    long, positions = b"".join(b"%d\n" % n for n in range(150_000)), {}
    (tmp_path / "a.zip").write_bytes(zipped({"1.csv": long, "2.csv": b"v\n2\n", "Thumbs.db": b"x"}))
    found, refusals, _ = drain(tmp_path, positions, restart=True)
    assert found == {"a.zip/1.csv": long + b"$", "a.zip/2.csv": b"v\n2\n$"}
    assert [reason for reason, _ in refusals] == ["skipped"]
    (tmp_path / "a.zip").touch()
    assert drain(tmp_path, positions)[:2] == ({}, [])


def test_an_unfinished_archive_stops_only_itself_and_is_read_once_whole(tmp_path):
    data, positions = gzip.compress(b"v\n1\n"), {}
    (tmp_path / "1.csv.gz").write_bytes(data[:-4])
    (tmp_path / "2.csv").write_bytes(b"v\n2\n")
    found, [(reason, detail)], _ = drain(tmp_path, positions)
    assert found == {"2.csv": b"v\n2\n$"} and reason == "unreadable" and "1.csv.gz is a damaged" in detail
    (tmp_path / "1.csv.gz").write_bytes(data)
    assert drain(tmp_path, positions)[:2] == ({"1.csv": b"v\n1\n$"}, [])


def test_a_file_waits_for_its_extra(tmp_path, monkeypatch):
    (tmp_path / "1.tdms").write_bytes(tdms({"v": [1]}))
    positions = {}
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "nptdms", None)
        found, _, reader = drain(tmp_path, positions)
        assert not found and "pip install npTDMS" in reader.problem
    assert as_csv(drain(tmp_path, positions)[0]["1.tdms"]) == b"v\n(N)\n1\n"


def test_the_daemon_judges_each_member(tmp_path, make_agent):
    (folder := tmp_path / "drop").mkdir()
    (folder / "bad.zip").write_bytes(b"PK\x03\x04 cut off")
    (folder / "day.zip").write_bytes(zipped({"41.csv": "v\n1\n2\n3\n", "42.csv": "v\n1\n3\n4\n"}))
    agent = make_agent(
        f'[agent]\nname = "a"\n[sources.s]\ntype = "file"\npath = "{folder}"\nformat = "csv"\nsettle = 0\n'
        '[monitors.m]\nsources = ["s"]\nsensors = ["v"]\nsamples = 3\n'
        'cycle = { by = "message", field = "$file" }\n'
    ).start()
    status = agent.wait_for_status(lambda s: s["monitors"]["m"]["cycles"] == 2 and s["health"]["refused"])
    assert status["health"]["refused"] == {"sources.s": {"unreadable": 1}}


def test_a_table_that_was_half_sent_as_csv_is_finished_as_csv(tmp_path):
    """Release 0.2.0 stored positions without their last field."""
    (tmp_path / "1.tdms").write_bytes(data := tdms({"v": range(60_000)}))
    positions = {}
    reader = Reader(FileSettings(path=tmp_path, settle=0), positions, whole=True, is_text=True)
    apply_positions(positions, reader.next_batch().positions)
    older = {key: value[:-1] if "1.tdms" in key else value for key, value in positions.items()}
    (member,) = unpack(io.BytesIO(data), "f").members
    assert drain(tmp_path, older)[0] == {"1.tdms": member.data[2**18 :] + b"$"}
