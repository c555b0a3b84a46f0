"""Packed files and untidy folders, as the commands read them."""

import gzip
import io
import random
import re
import sys
from contextlib import suppress

import pytest

from epagent.cli import main
from epagent.cli.recordings import files_in, read_sample
from epagent.cli.unused_input import UnusedInput
from epagent.ingest import capacity
from epagent.ingest.packed import UnpackError, unpack
from tests.support.packing import parquet, tdms, workbook, zipped

CSV, COLUMNS = b"a,b\n1.125,10\n2.5,20\n", {"a": [1.125, 2.5], "b": [10, 20]}
ROWS = [["a", "b"], [1.125, 10], [2.5, 20]]
PACKERS = {
    "gzip": lambda: gzip.compress(CSV[:9], mtime=0) + gzip.compress(CSV[9:], mtime=0),
    "zip": lambda: zipped(
        {"x/7.csv.gz": gzip.compress(CSV), "README": "From the night shift.", "__MACOSX/._7": "x"}
    ),
    "xlsx": lambda: workbook({"About": [["Made on the new press"]], "Data": ROWS}),
    "tdms": lambda: tdms(COLUMNS),
    "parquet": lambda: parquet(COLUMNS),
}


@pytest.fixture
def tap(tmp_path, capfd):
    (tmp_path / "a.toml").write_text(
        '[agent]\nname = "a"\n[sources.s]\ntype = "file"\npath = "in"\nformat = "csv"\n[monitors.m]\n'
        'sources = ["s"]\nsensors = ["a", "b"]\nsamples = 2\ncycle = { by = "message", field = "$file" }\n'
    )

    def run(files):
        (tmp_path / "in").mkdir()
        for name, data in files.items():
            (tmp_path / "in" / name).write_bytes(data)
        return main(["tap", "-c", str(tmp_path / "a.toml"), str(tmp_path / "in")]), *capfd.readouterr()

    return run


@pytest.mark.parametrize("kind", PACKERS)
def test_a_packed_file_is_known_by_its_content(tap, kind):
    status, out, _ = tap({"7.dat": PACKERS[kind]()})
    assert status == 0 and "REFUSED" not in out and "cycle 7: 2 samples" in out
    assert re.findall(r"a=(\S+) b=(\S+)", out) == [("1.125", "10"), ("2.5", "20")]


def test_members_and_sheets_are_files_and_a_damaged_archive_stops_only_itself(tap):
    files = {"1.zip": zipped({"10.csv": CSV, "9.csv": CSV}), "2.zip": zipped({"5.csv": CSV})[:-9]}
    _, out, err = tap(files | {"3.xlsx": workbook({"p": ROWS, "q": ROWS})})
    assert re.findall(r"CYCLE.*cycle (\w+)", out) == ["9", "10", "p", "q"] and "2.zip is a damaged" in err


@pytest.mark.parametrize(("kind", "library"), [("tdms", "nptdms"), ("parquet", "pyarrow")])
def test_a_missing_extra_is_named(tap, monkeypatch, kind, library):
    data = PACKERS[kind]()
    monkeypatch.setitem(sys.modules, library, None)
    status, _, err = tap({"7": data})
    assert status and f"pip install {'npTDMS' if kind == 'tdms' else 'pyarrow'}" in err


@pytest.mark.parametrize("kind", PACKERS)
def test_the_limit_holds_for_every_kind(monkeypatch, kind):
    monkeypatch.setattr(capacity, "UNPACKED_BYTES", 15)
    with pytest.raises(UnpackError, match="f unpacks to more than"):
        unpack(io.BytesIO(PACKERS[kind]()), "f")


def test_unpacking_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(capacity, "UNPACKED_BYTES", 2**20)
    file = io.BytesIO(gzip.compress(bytes(2**20)) * 2000)
    with pytest.raises(UnpackError, match="more than 1 MiB"):
        unpack(file, "f")
    assert file.tell() < len(file.getvalue()) / 10


@pytest.mark.parametrize("kind", PACKERS)
def test_damage_is_refused_in_words(kind):
    data, chance = PACKERS[kind](), random.Random(0)
    with pytest.raises(UnpackError, match="damaged or unfinished"):
        unpack(io.BytesIO(data[:-5]), "f")
    whole = unpack(io.BytesIO(data), "f").members
    for _ in range(40):
        changed = bytearray(data)
        changed[chance.randrange(8, len(data))] ^= 1 << chance.randrange(8)
        with suppress(UnpackError):
            found = unpack(io.BytesIO(changed), "f").members
            assert kind != "gzip" or found == whole


def test_a_sample_is_named_and_unpacked(tmp_path):
    (tmp_path / "7.csv.gz").write_bytes(gzip.compress(CSV))
    assert read_sample(tmp_path / "7.csv.gz", 6) == [(str(tmp_path / "7.csv"), CSV[:6])]


def test_strays_are_skipped_aloud_and_data_never(tmp_path, capfd):
    strays = {
        "Thumbs.db": b"\0",
        "~$1.xlsx": b"x",
        "how.md": b"1",
        "shift.txt": b"Run 3 had a worn tool.\nAsk first.",
    }
    data = {
        "1.txt": CSV,
        "notes.txt": CSV * 3,
        "2": b"\x01\x02",
        "3.txt": b"Peak ram force: 1\n" * 3,
        "4.csv": b"a,b",
    }
    data |= {"5.log": b"The peak force was 12", "6.log": b"The peak force was 13.5"}
    for name, content in (strays | data).items():
        (tmp_path / name).write_bytes(content)
    assert {file.name for file in files_in(tmp_path)} == set(data)
    assert set(re.findall(r"skipping \S*/(\S+):", capfd.readouterr().err)) == set(strays)
    assert files_in(tmp_path / "how.md") == [tmp_path / "how.md"]


def test_complaints_fold_repeats_and_put_the_cause_first(capfd):
    complaints = UnusedInput()
    complaints.add("m", "invalid", "cycle 1 is left out: it has 2 samples")
    for number in range(50):
        complaints.add(
            f"s{number % 2}", "unreadable", f"f line {number}: expected a number: '{'x' * number}'"
        )
    complaints.add("s0", "unreadable", "f line 60: joined in the middle of this line")
    assert len(capfd.readouterr().err.splitlines()) == 3
    assert complaints.summary() == "Not used: 51 unreadable, 1 invalid."
    assert complaints.blaming("no cycle").startswith("no cycle: f line 0")


def test_tap_and_replay_tell_of_a_skipped_row(tap, tmp_path, capfd):
    _, out, _ = tap({"7.csv": b"t,a,b\n0,1,2\n1,3,4\nSum,4,6\n"})
    assert "line 4: 'Sum,4,6'" in out and "REFUSED" not in out
    assert main(["replay", "-c", str(tmp_path / "a.toml"), str(tmp_path / "in")]) == 0
    assert "Skipped 1 line" in capfd.readouterr().out
