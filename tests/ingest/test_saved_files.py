"""Files as people and Windows tools save them read like clean ones, with no option set."""

import json

import pytest

from epagent.plugin import Message

CLEAN = "cycle,Länge,b,note\n1,1.5,-10,x\n1,2.25,20,y\n1,1300.125,30,z\n"
CYCLE = [[1.5, 2.25, 1300.125], [-10, 20, 30]]
MONITOR = 'sensors = ["Länge", "b"]\ncycle = { by = "id", field = "cycle" }'
CSV = 'format = "csv"'
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
PREAMBLE = "Report, line 4\nOperator;Müller\ncycle,17\nChannels: Länge, b\n\n" + "gain,1.0\n" * 3000

VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in (
            "utf-8",
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
            "mac-roman",
        )
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "end-of-file mark": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "thousands": EUROPEAN.replace("1300", "1.300"),
    "quoted thousands": CLEAN.replace("1300.125", '"1,300.125"'),
    "quoted decimal commas": "".join('"' + row.replace(";", '","') + '"\n' for row in EUROPEAN.splitlines()),
    "separator note": "sep=;\n" + EUROPEAN,
    "header case and spaces": CLEAN.replace("cycle,Länge,b", " Cycle , LÄNGE,B "),
    "header with units": CLEAN.replace("Länge,b", "Länge [mm],b (N)"),
    "decomposed accent": CLEAN.replace("ä", "a\u0308"),
    "units row": CLEAN.replace("note\n", "note\n-,mm,N,\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "trailing cell left out": CLEAN.replace(",y", ""),
    "preamble": PREAMBLE + CLEAN,
    "commented header": "# logger 2.1\n# " + CLEAN,
    "joined files": CLEAN.replace("y\n", "y\n\ufeffcycle,Länge,b,note\n"),
    "line break in a cell": CLEAN.replace(",y", ',"two\nlines, and ""quotes"""'),
    "stray quote": CLEAN.replace(",y", ',"5 inch'),
    "whole numbers with a point": CLEAN.replace("\n1,", "\n1.0,", 1),
    "other minus signs": CLEAN.replace("-10", "\u221210"),
    "accounting minus": CLEAN.replace("-10", "(10)"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file_however_it_arrives(line, name):
    data = VARIANTS[name] if isinstance(VARIANTS[name], bytes) else VARIANTS[name].encode()
    whole, trickled = line(MONITOR, CSV).read(data), line(MONITOR, CSV)
    step = 1 + len(data) // 300
    for at in range(0, len(data), step):
        trickled.stream(data[at : at + step]).restart()
    for found in (whole, trickled.read(b""), line(MONITOR, CSV).send(data)):
        assert (found.ids, found.results, found.details) == (["1"], [CYCLE], "")


@pytest.mark.parametrize(("name", "page"), [("Сила", "cp1251"), ("Siła", "cp1250"), ("荷重", "cp932")])
def test_the_configured_names_show_the_code_page(line, name, page):
    assert line(MONITOR.replace("Länge", name), CSV).read(
        CLEAN.replace("Länge", name).encode(page)
    ).results == [CYCLE]


def test_a_comma_that_can_be_read_in_two_ways_names_the_setting(line):
    text = "a\tb\n1,234\t1\n2,345\t1\n3,456\t1\n"
    assert "line 2: a: the comma" in line("", CSV).read(text).details
    assert line("", CSV + '\ndecimal = ","').read(text).results[0][0] == [1.234, 2.345, 3.456]
    assert line("", CSV + '\ndecimal = "."').read(text).results[0][0] == [1234, 2345, 3456]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,4\n5,6\n", "['a', 'b']"),
        ("some words\n", "only text"),
        ("a,b\n1,5,2,5\n", "decimal commas"),
        ("a,b,a\n1,2,3\n", "line 1: two columns are named 'a'"),
        ("a,b\n1,2\n3\n", "line 3: 1 cells where 2 are expected"),
        ("a,b\n1,2\nDevice restarted\n", "line 3: no numbers in 'Device restarted'"),
    ],
)
def test_what_cannot_be_read_is_named(line, text, message):
    assert message in line("", CSV).read(text).details


def test_skip_lines_passes_over_a_preamble_of_numbers(line):
    found = line("fields = { a = 1, b = 2 }", CSV + "\nskip_lines = 2").read("7,7\n8,8\n1,4\n2,5\n3,6\n")
    assert found.results == [[[1, 2, 3], [4, 5, 6]]]


@pytest.mark.parametrize(
    "times",
    [
        ["2024-03-05T23:59:59Z", "2024-03-06T00:00:00Z", "2024-03-06T01:00:01+01:00"],
        ["2024-03-05 23:59:59,500", "2024-03-06 00:00:00,500", "2024-03-06 00:00:01,500"],
        ["05.03.2024 23:59:59", "06.03.2024 00:00:00", "06.03.2024 00:00:01"],
        ["01/02/2024 11:59:59 PM", "02/02/2024 12:00:00 AM", "02/02/2024 12:00:01 AM"],
        ["3/5/24 11:59:59 am", "3/5/24 12:00:00 pm", "3/5/24 12:00:01 pm"],
        ["5 Mar 2024 9:59:59.25", "5 Mar 2024 10:00:00.25", "5 Mar 2024 10:00:01.25"],
        ["09:59:59", "10:00:00", "10:00:01"],
        ["12:59.5", "13:00.5", "13:01.5"],
        ["0", "1,0", "2"],
        ["1709679599", "1709679600", "1709679601"],
        ["1709679599000", "1709679600000", "1709679601000"],
        ["1709679599000000000", "1709679600000000000", "1709679601000000000"],
    ],
)
def test_the_usual_spellings_of_times(line, times):
    found = line('resample = "time"\ncycle = { by = "gap", gap = 5, time = "t" }', CSV)
    found.read("t;a;b\n" + "".join(f"{time};{at};0\n" for at, time in enumerate(times)))
    assert found.results == [[[0, 1, 2], [0, 0, 0]]] and found.cycles[0].curves.duration == pytest.approx(2)


@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize("as_list", [False, True])
def test_json_over_many_lines(line, indent, as_list):
    records = [{"a": a, "b": {"c": [2 * a]}, "note": "}]"} for a in (1, 2, 3)]
    text = "\n".join(json.dumps(each, indent=indent) for each in ([records] if as_list else records))
    found = line('fields = { b = "b.c[0]" }').read(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert (found.results, found.details) == ([[[1, 2, 3], [2, 4, 6]]], "")


def test_an_unfinished_line_is_taken_only_where_it_cannot_be_cut(line):
    cut = line("", CSV).stream("a,b\n1,10\n2,20\n3,3").stream(b"", ending="idle")
    assert cut.results == [] and cut.stream("0\n").results == [[[1, 2, 3], [10, 20, 30]]]
    for source, text in [
        (CSV, "a,b,note\n1,1,x\n2,2,x\n3,3,"),
        ("", '{"a":1,"b":1}\n{"a":2,"b":2}\n{"a":3,"b":3}'),
    ]:
        safe = line("", source).stream(text).stream(b"", ending="idle")
        assert len(safe.results) == 1
        assert (safe.stream("\n").finish().ids, safe.details) == (["1"], "")


def test_a_line_joined_in_its_middle_is_dropped_unless_it_is_provably_whole(line):
    numbers = line("", CSV + '\ncolumns = ["a", "b"]').stream("9,9\n", opening="quiet").stream("9")
    numbers.receive(Message(b"5,7\n1,4\n2,5\n3,6\n", "port", "1", opening="busy"))
    assert numbers.finish().results[0].startswith("readings may be missing")
    assert "joined in the middle" in numbers.details
    assert len(line().stream('{"a":1,"b":1}\n' * 3, opening="busy").results) == 1


def test_a_spreadsheets_date_numbers_need_their_unit_and_the_reason_says_so(line):
    monitor = 'cycle = { by = "gap", gap = 5, time = "t" }'
    text = "t,a,b\n" + "".join(f"{45356.5 + second / 86400},1,2\n" for second in (0, 1, 2, 30, 31, 32))
    assert 'set cycle.time_unit = "days"' in line(monitor, CSV).read(text).results[0]
    assert (
        line(monitor.replace(" }", ', time_unit = "days" }'), CSV).read(text).results
        == [[[1] * 3, [2] * 3]] * 2
    )


def test_a_label_with_a_no_break_space_is_the_same_label(line):
    assert line(MONITOR, CSV).read(CLEAN.replace("\n1,", "\nA\xa01,", 1).replace("\n1,", "\nA 1,")).ids == [
        "A 1"
    ]
