"""Formats register themselves, and each parser goes on from the state that a release stored."""

import sys
from typing import get_args, get_type_hints

import msgspec
import pytest

from epagent.ingest import formats
from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Decoder
from epagent.ingest.formats.parser import PARSERS
from epagent.plugin import Message
from epagent.store.keyvalue import RecordMap, State
from epagent.store.records import StoredStreams

TOY_FORMAT = """
from epagent.ingest.formats.parser import LineParser, register


class ToyParser(LineParser):
    problem = "expected two words"

    def record(self, line):
        words = line.split()
        return dict(zip("ab", words)) if len(words) == 2 else {}


register("toy", ToyParser)
"""


class Source:
    """Decodes one stream, with a restart before each piece."""

    def __init__(self, keys, stored=None):
        self._keys, self.refused, state = keys, [], State()
        RecordMap(state, f"decoder/s/{keys.format}", dict).put("stream/1", stored)
        self._streams = StoredStreams(state, "s", keys.format)

    def read(self, data, ending=None):
        """Each row as its line number and its fields a, b and part."""
        decoder = Decoder(self._keys, ["a", "b"], ["part"], self._refuse, stored=self._streams.load)
        rows = []
        for table in decoder.decode([Message(data, "log", "1", ending)]):
            columns = [table.cells(field) or [None] * len(table) for field in ("a", "b", "part")]
            rows += (
                [c for c in row if c is not None and c == c]
                for row in zip(table.lines, *columns, strict=True)
            )
        self._streams.save(decoder.save())
        return rows

    def _refuse(self, reason, detail, count=1):
        self.refused.append((reason, detail))


@pytest.fixture
def toy_format(tmp_path, monkeypatch):
    (tmp_path / "toy.py").write_text(TOY_FORMAT)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    yield Format(format="toy")
    del PARSERS["toy"], sys.modules[f"{formats.__name__}.toy"]


def test_a_module_in_the_folder_is_all_that_a_new_format_needs(toy_format):
    source, data = Source(toy_format), "1 2\r\n# a comment line\r\nbroken\r\n3 4\r\n".encode("utf-16")
    rows = [row for at in range(len(data)) for row in source.read(data[at : at + 1])]
    assert rows == [[1, "1", "2"], [4, "3", "4"]]
    assert source.refused == [("unreadable", "log line 3: expected two words: 'broken'")]


def test_the_configuration_offers_exactly_the_registered_formats():
    names = get_args(get_type_hints(Format)["format"])
    for name in names:
        frame = {"frame": {"fields": ["a:u8"]}} if name == "binary" else {}
        assert Source(msgspec.convert({"format": name, **frame}, Format)).read(b"") == []
    assert set(PARSERS) == set(names)


TEXT = {"codec": "utf-8"}
TABLE = TEXT | {"header": ["t", "a", "b"], "delimiter": ";"}
# The source's keys, the record as releases have stored it, the rest of the stream, and the rows to come.
STORED = {
    "json document": (
        {"format": "json"},
        TEXT | {"tail": b' "b"', "line": 3, "held": ["{", ' "a": 3,'], "held_bytes": 11, "depth": 1},
        b": 4\n}\n",
        [[2, 3, 4]],
    ),
    "half a character": (
        {"format": "keyvalue"},
        {"codec": "utf-16-le", "undecoded": b"2", "tail": b"a=1 b=", "line": 7},
        b"\0\n\0",
        [[8, "1", "2"]],
    ),
    "frame of text": (
        {"format": "text", "terminator": "\x03"},
        TEXT | {"tail": b"X\x02a:3", "has_stx": True, "unended_pieces": 1, "line": 1},
        b" b:4\x03Y",
        [[2, "3", "4"]],
    ),
    "binary frame": (
        {"format": "binary", "frame": {"fields": ["a:u8", "b:u8"], "start": "AA"}},
        {"tail": b"\xaa\x01"},
        b"\x02\xaa\x03\x04",
        [[0, 1, 2], [0, 3, 4]],
    ),
    "half a line end": (
        {"format": "csv"},
        TABLE | {"after_cr": True, "line": 3, "has_data": True, "lead": "number", "notes": {"part": "7"}},
        b"\n1;2;3\r\n",
        [[4, "2", "3", "7"]],
    ),
    "open quote": (
        {"format": "csv"},
        TABLE | {"tail": b"line", "line": 3, "held": ['"first'], "has_data": True, "lead": "word"},
        b'";2;3\n',
        [[3, "2", "3"]],
    ),
    "row taken in a pause": (
        {"format": "csv"},
        TABLE | {"header": ["a", "b", "c"], "skipping": True, "spare_cells": 0, "line": 1, "has_data": True},
        b"9\n4;5;6\n",
        [[3, "4", "5"]],
    ),
    "undecided row": (
        {"format": "csv"},
        TABLE | {"line": 3, "doubtful": [[3, "left;1;2"]], "coming_notes": {"part": "7"}},
        b"left;3;4\n",
        [[3, "1", "2", "7"], [4, "3", "4", "7"]],
    ),
    "marked section": (
        {"format": "csv", "data_after": "[Data]"},
        TABLE | {"tail": b"1;", "line": 3, "has_data": True, "lead": "number", "section": "inside"},
        b"2;3\n[End]\n4;5;6\n",
        [[4, "2", "3"]],
    ),
    "line of curves": (
        {"format": "csv", "curves": {"a": [2, -1]}},
        TABLE
        | {"header": ["part", "0", "1"], "tail": b"p2;5", "line": 2, "has_data": True, "header_line": 1},
        b";6\n",
        [[3, ["5", "6"], "p2"]],
    ),
    "blocks": (
        {"format": "csv", "blocks": "Variable"},
        TEXT
        | {"tail": b"0;", "line": 4, "delimiter": ";", "preamble_sample": "'b'", "notes": {"part": "7"}}
        | {"block": "b", "blocks": {"a": [[3, "0", "1"]]}},
        b"2\n",
        [[3, "1", "2", "7"]],
    ),
    "sheet in a source of JSON": (
        {"format": "json"},
        TABLE
        | {
            "typed": "sheet",
            "delimiter": "\t",
            "tail": b'["le',
            "line": 2,
            "doubtful": [[2, '["left",1,2]']],
        },
        b'ft",3,4]\n',
        [[2, "1", "2"], [3, "3", "4"]],
    ),
    "typed columns": (
        {"format": "csv"},
        TABLE | {"typed": "columns", "delimiter": "\t", "tail": b"[0,1.", "line": 5, "has_data": True},
        b"5,2]\n",
        [[6, "1.5", 2]],
    ),
}


@pytest.mark.parametrize(("keys", "stored", "rest", "rows"), STORED.values(), ids=STORED)
def test_a_stream_goes_on_from_its_stored_state(keys, stored, rest, rows):
    source = Source(msgspec.convert(keys, Format), stored)
    assert source.read(rest[:1]) + source.read(rest[1:], "end") == rows
    assert not source.refused


def test_stored_rows_without_a_header_are_still_reported():
    stored = TEXT | {"line": 3, "strays": 2, "above_strays": "x,y", "preamble": 3, "preamble_rows": 2}
    source = Source(Format(format="csv"), stored)
    assert source.read(b"", "end") == []
    [(reason, detail)] = source.refused
    assert reason == "no_header" and "'x,y'" in detail


def test_a_stored_sequence_number_shows_a_later_jump():
    refused, keys = [], Format(sequence="n")
    stored = {("sequence", "t"): {"sequence": 4}}
    decoder = Decoder(keys, ["a"], [], lambda why, _, count: refused.append((why, count)), stored=stored.get)
    [table] = decoder.decode([Message(b'{"a": 1, "n": 7}', "t")])
    assert table.losses == {0: 2} and refused == [("lost", 2)]


def test_a_damaged_state_is_reported_once_and_reading_goes_on():
    source = Source(Format(), {"held": 5})
    assert source.read(b'{"a": 1}\n') + source.read(b'{"a": 2}\n') == [[1, 1], [2, 2]]
    assert [reason for reason, _ in source.refused] == ["lost"]
