"""Lines as scales, gauges and small controllers print them."""

import random
import sys

import pytest

from epagent.ingest.format_settings import Format, compile_pattern
from epagent.ingest.formats.text import TextLines, units_in
from epagent.ingest.values import to_number

SCALE = 'format = "text"\nunits = { value = "g" }'
WEIGHT = 'sensors = ["value"]'


@pytest.mark.parametrize(
    ("text", "fields", "units"),
    [
        ("Cell 1:2.5\tCell 2:-3", {"Cell 1": "2.5", "Cell 2": "-3"}, {}),
        ("Cell 1:2.5 Cell 2:30", {"Cell 1": "2.5", "Cell 2": "30"}, {}),
        ("Cell 1:\t2.5\tCell 2:\t3", {"Cell 1": "2.5", "Cell 2": "3"}, {}),
        ("a:1,b b:2,5,c:3,", {"a": "1", "b b": "2,5", "c": "3"}, {}),
        (
            "Ram force: - 2.5 kN Ram way: 3mm",
            {"Ram force": "-2.5", "Ram way": "3"},
            {"Ram force": "kN", "Ram way": "mm"},
        ),
        (
            "T = 21.5 °C | v=3 m/s2 | part=A17",
            {"T": "21.5", "v": "3", "part": "A17"},
            {"T": "°C", "v": "m/s2"},
        ),
        ("a:,b:2", {"a": "", "b": "2"}, {}),
        (">raw:0x1F", {"raw": "31"}, {}),
        ("09:15:02.120 -> a:1", {"time": "09:15:02.120", "a": "1"}, {}),
        ("at:09:15:02 error:1e-3", {"at": "09:15:02", "error": "1e-3"}, {}),
        ("X 1.5 Y -2", {"X": "1.5", "Y": "-2"}, {}),
        ("Temp 21.5 C Hum 40 %", {"Temp": "21.5", "Hum": "40"}, {"Temp": "C", "Hum": "%"}),
        ("1.5 N  2 mm", {"value": "1.5", "value2": "2"}, {"value": "N", "value2": "mm"}),
        ("CH1 1.5 V CH2 2 V", {"CH1": "1.5", "CH2": "2"}, {"CH1": "V", "CH2": "V"}),
        ("S D     -7.25 g", {"value": "-7.25", "status": "S D"}, {"value": "g"}),
        ("US,NT,-   7.25kg", {"value": "-7.25", "status": "US NT"}, {"value": "kg"}),
        ("01ST,GS,+007,25,kg", {"value": "007,25", "status": "ST GS"}, {"value": "kg"}),
        ("- N  7.25 lb ?", {"value": "-7.25", "status": "N ?"}, {"value": "lb"}),
        ("7.25- kg", {}, {}),
        ("+   7.25", {"value": "7.25"}, {}),
        ("T   7.25 g", {"tare": "7.25", "status": "T"}, {"tare": "g"}),
        ("Firmware 2.1", {"Firmware": "2.1"}, {}),
        ("1 234.5 g", {}, {}),
        ("a:1 b:2a:3 b:4", {}, {}),
        ("ready", {}, {}),
    ],
)
def test_the_fields_of_a_line(text, fields, units):
    assert units_in([text]) == units
    assert TextLines(units).record(text) == fields


@pytest.mark.parametrize(
    "text",
    [
        "S +",
        "S -",
        "S I",
        "OL,+0000500 g",
        "ST,+9999999 g",
        "+9.9E+37",
        "OL",
        "  H  ",
        "------",
        "----- g",
        "Err 54",
        "E 02",
        "nan",
        "500.0 g OVERLOAD",
        "value:500 state:OL",
        "value: ovf",
    ],
)
def test_an_overload_is_no_number_and_keeps_its_place(line, text):
    found = line(WEIGHT, SCALE).read(f"1 g\n{text}\n3 g\n4 g\n5 g\n6 g\n")
    assert found.refused == {"bad_value": 1} and "line 2" in found.details and "overload" in found.details
    assert isinstance(found.results[0], str) and found.results[1] == [[4, 5, 6]]


def test_a_changed_unit_is_never_read_wherever_the_stream_is_cut(line):
    data = b"ST,+001.0  g\r\nUS,-  2.0  g\r\nST,+003.0  g\r\n" + b"ST,+0.004 kg\r\n" * 3
    for cut in range(len(data)):
        found = line(WEIGHT, SCALE).stream(data[:cut])
        found.restart()
        good, changed = found.read(data[cut:]).results
        assert good == [[1, -2, 3]] and isinstance(changed, str) and "is in kg, not g" in found.details


def test_a_unit_must_be_stated(line):
    found = line(WEIGHT, 'format = "text"').read("1 g\n2 g\n3 g\n")
    assert '"value" = "g"' in found.details and not any(c.curves for c in found.cycles)


def test_a_pattern_names_the_fields(line):
    pytest.importorskip("re2")
    pattern = r"#(?P<sign>[-+])F(?P<a>[\d.]+)(?P<unit>\w+)/(?P<b>\d+)"
    source = f"format = 'text'\nunits = {{ a = 'N' }}\npattern = '{pattern}'"
    found = line("", source).read("#+F1N/10\nhello\n#-F2N/20\n#+F3N/30\n" + "#+F3kN/30\n" * 3)
    assert found.results[0] == [[1, -2, 3], [10, 20, 30]] and isinstance(found.results[1], str)
    assert "line 2: `pattern`" in found.details and "kN, not N" in found.details


def test_a_pattern_that_would_backtrack_for_ever_ends(line):
    pytest.importorskip("re2")
    found = line("", "format = 'text'\npattern = '(?P<a>(1+)+)x'").read("1" * 4000 + "\n" + "1" * 5000)
    assert found.refused == {"unreadable": 1, "too_large": 1}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pattern": "(?P<a>"}, "cannot be used"),
        ({"pattern": r"\d+"}, "named group"),
        ({"format": "csv", "units": {"a": "g"}}, "need format"),
    ],
)
def test_wrong_keys_are_refused(keys, words):
    pytest.importorskip("re2")
    with pytest.raises(ValueError, match=words):
        Format(**{"format": "text"} | keys)


def test_no_line_trips_the_parser_or_passes_in_another_unit():
    words = [*'ab:=,;\t  +-.0129[]"%°٣\u2212', "0x", "e9", "OL", "ST", "12:30:01", "9" * 400, " g"]
    chance, reader = random.Random(0), TextLines({"value": "g"})
    for _ in range(5000):
        text = "".join(chance.choices(words, k=chance.randrange(12)))
        assert all(isinstance(cell, str) for cell in reader.record(text).values())
        if "value" in (record := reader.record(f"{text} 5.5 kg")) and "5.5" in record["value"]:
            with pytest.raises(ValueError):
                to_number(record["value"])


def test_a_missing_pattern_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "re2", None)
    with pytest.raises(ValueError, match="needs the library google-re2"):
        compile_pattern("(?P<force>.+)")


@pytest.mark.parametrize("unit", ["uL", "ul", "uL/s"])
@pytest.mark.parametrize("space", ["", " "])
def test_microlitres_are_no_underload(unit, space):
    reader = TextLines({"value": unit})
    assert to_number(reader.record(f"12.5{space}{unit}")["value"]) == 12.5
    for line in (f"UL 12.5{space}{unit}", f"12.5{space}UL", "uL"):
        with pytest.raises(ValueError, match="overload"):
            to_number(reader.record(line)["value"])
