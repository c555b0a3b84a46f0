import json
import random

import pytest

from epagent.cli import main
from epagent.ingest.formats.csv.outline import outline

CSV = 'format = "csv"\n'
AB = [[1, 2, 3], [4, 5, 6]]
WHOLE = 'cycle = { by = "message" }\n'
ONE = 'sensors = ["value"]\ncycle = { by = "id", field = "$line" }'
TRACE = (
    "Name; t\n0.Variable; a\n0.Data; \n; 10; 1\n; 20; 2\n; 30; 3\n1.Variable; c\n; 10; 9\n; 20; 9\n; 30; 9\n"
)
TRACE += "2.Variable; b\n2.Size; 4\n; 10; 4\n; 20; 5\n; 30; 6\n"
SEGMENT = "Channels\t2\nSamples\t3\t3\nY_Unit_Label\tN\tmm\nX0\t0\t0\n**End**\n"
SEGMENT += "X\ta\tb\tComment\n\t1\t4\n\t2\t5\tx\n\t3\t6\n"
PROPERTIES = "Name;a;Name;b\nRemark;;Remark;\nPort;851;Port;851\nMask;ff;Mask;ff\nGain;1;Gain;1\n\n"
PROPERTIES += "0;1;0;4\n1;2;1;5\n2;3;2;6\n"
SECTIONS = (
    "Limits\nt;a;b\n0;7;7\n1;8;8\n\nCurve\nt;a;b\ns;N;mm\n0;1;4\n1;2;5\n2;3;6\n\nReference\nt;a;b\n0;9;9\n"
)
BY_POSITION = "fields = { a = 2, b = 3 }"

# The monitor's keys, the source's keys, the file, and its cycles.
FORMS = {
    "a cycle on each line": (ONE, "curves = { value = [1, -1] }", "1 2 3\n4 5 6\n", [[c] for c in AB]),
    "labels at both ends": (
        ONE,
        "curves = { value = [2, -2] }",
        "7;1,0;2;3;ok\n7;4;5;6;ok\n",
        [[c] for c in AB],
    ),
    "padded lines": (ONE, "curves = { value = [2, -1] }", "id,v0,v1,v2,v3\n7,1,2,3,NaN\n", [AB[:1]]),
    "numbered header": (WHOLE, "curves = { a = [2, 4], b = [5, 7] }", ",0,1,2,3,4,5\n0,1,2,3,4,5,6\n", [AB]),
    "curves in cells": (WHOLE, "curves = { a = [2, 2], b = [3, 3] }", 'x,"[1, 2, 3]",4 5 6\n', [AB]),
    "blocks": (WHOLE, 'blocks = "Variable"', TRACE, [AB]),
    "two traces": (WHOLE, 'blocks = "Variable"', TRACE * 2, [AB, AB]),
    "names alone": (WHOLE, "blocks = true", "[a]\nt,v\n0,1\n1,2\n2,3\n[b]\nt,v\n0,4\n1,5\n2,6\n", [AB]),
    "brackets": ('fields = { a = "Z[1,2]" }', "", "n,Z[1,2],b\n0,1,4\n0,2,5\n0,3,6\n", [AB]),
    "units after spaces": ("", "", "a (N) b (mm)\n1 4\n2 5\n3 6\n", [AB]),
    "properties": ("", "", PROPERTIES, [AB]),
    "segments": ("", "", SEGMENT * 3, [AB] * 3),
    "segments by position": (BY_POSITION, "", SEGMENT.replace("\tx", "") * 2, [AB] * 2),
    "totals": ("", "", "t,a,b\n0,1,4\n1,2,5\n2,3,6\nMax,3,6\n", [AB]),
    "labels are samples": (
        "",
        "",
        "step,a,b\nOffset,1,4\nPress,2,5\nBack,3,6\n" + "Offset,1,4\nPress,2,5\nBack,3,6\n",
        [AB] * 2,
    ),
    "a marked sample": ("", "", "event,a,b\nstart,1,4\n,2,5\nstop,3,6\n", [AB]),
    "settings beside": ("fields = { a = 4, b = 5 }", "", "Length,3,,1,4\nScale,2,,2,5\n,,,3,6\n", [AB]),
    "a name twice": ('fields = { a = "x#2" }', "", "x,x,b\n0,1,4\n0,2,5\n0,3,6\n", [AB]),
    "numbers above": ("", "", "Results\n1;2;3\n4;5;6\n7;8;9\n\na;b\n1;4\n2;5\n3;6\n", [AB]),
    "sections": ("", 'data_after = "Curve"', SECTIONS, [AB]),
    "mostly text": ("", "", 'p,q,r,a,b\nx,y,"two\n\nlines",1,4\nx,y,z,2,5\nx,y,"u,v",3,6\n', [AB]),
    "end mark": ("", "", "a,b\n1,4\n2,5\n3,6\n//END\n", [AB]),
}


@pytest.mark.parametrize("step", [1, 7, 10_000])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_alike_however_it_is_cut_and_restarted(line, form, step):
    monitor, source, text, cycles = FORMS[form]
    found = line(monitor, CSV + source)
    for at in range(0, len(text), step):
        found.stream(text[at : at + step]).restart()
    assert found.read("").results == cycles
    assert not found.details


def test_each_segment_has_the_labels_of_its_own_preamble(line):
    text = "".join(f"Part no;{n}\nProgram: P{n}\na;b\n1;4\n2;5\n3;6\n" for n in (7, 8))
    found = line('cycle = { by = "id", field = "Part no" }\nrecipe = "Program"', CSV).read(text)
    assert [(cycle.id, cycle.recipe) for cycle in found.cycles] == [("7", "P7"), ("8", "P8")]
    assert found.results == [AB, AB] and not found.details


def test_labelled_rows_do_not_wait_in_a_pause(line):
    assert line("", CSV).stream("s,a,b\nup,1,4\nhold,2,5\ndown,3,6\n", ending="idle").results == [AB]


@pytest.mark.parametrize(
    ("source", "text", "cause"),
    [
        ("", "1,2\n3,4\n5,6\n", "no header"),
        ("", "x,y\n1,2\n3,4\n", "'x,y'"),
        ("", "a,a,b\n1,2,3\n1,2,3\n1,2,3\n", 'pick "a#1" or "a#2"'),
        ('data_after = "Curve"', "a,b\n1,2\n", "no line begins with 'Curve'"),
        ("blocks = true", "[c]\n1\n2\n", "no block"),
        ("curves = { a = [5, 9] }", "1,2\n", "`curves`"),
    ],
)
def test_each_cause_has_its_own_words_once(line, source, text, cause):
    (detail,) = line("", CSV + source).read(text).details.splitlines()
    assert cause in detail


def test_long_files_for_each_sensor_are_read_side_by_side(tmp_path):
    rng, data = random.Random(1), tmp_path / "data"
    data.mkdir()
    curves = {n: [[round(rng.gauss(v, 0.1), 3) for v in (1, 5, 9, 2)] for _ in range(200)] for n in "ab"}
    for name, encoding in (("a", "utf-8"), ("b", "utf-16")):
        text = "".join("\t".join(map(str, curve)) + "\r\n" for curve in curves[name])
        (data / f"{name}.txt").write_bytes(text.encode(encoding))
    (tmp_path / "c.toml").write_text(
        '[agent]\nname = "a"\n'
        f'[sources.s]\ntype = "file"\npath = "data/*.txt"\n{CSV}curves = {{ value = [1, -1] }}\n'
        '[monitors.m]\nsources = ["s"]\nsensors = ["a", "b"]\nsamples = 4\nlong = { name = "$file" }\n'
        'cycle = { by = "id", field = "$line" }\n'
    )
    arguments = ["-c", tmp_path / "c.toml", data, "-o", tmp_path / "b.json", "--cycles", "200"]
    assert main(["learn", *map(str, arguments)]) == 0
    learned = [cycle["values"] for cycle in json.loads((tmp_path / "b.json").read_text())["cycles"]]
    truth = [[list(pair) for pair in zip(a, b, strict=True)] for a, b in zip(*curves.values(), strict=True)]
    assert len(learned) > 150 and all(cycle in truth for cycle in learned)


@pytest.mark.parametrize(
    ("text", "fields", "units", "rows", "keys"),
    [
        (SEGMENT * 2, ["X", "a", "b", "Comment"], ["", "N", "mm", ""], 6, {}),
        (PROPERTIES, ["Name#1", "a", "Name#2", "b"], [""] * 4, 3, {}),
        (TRACE, ["$time", "a", "c", "b"], [""] * 4, 3, {"blocks": "variable"}),
        (
            "Limits\nt;a;b\n0;7;7\nCurve\nt;a;b\ns;N;mm\n" + "0;1;4\n" * 9,
            ["t", "a", "b"],
            ["s", "N", "mm"],
            9,
            {"data_after": "Curve"},
        ),
        (FORMS["mostly text"][2], ["p", "q", "r", "a", "b"], [""] * 5, 3, {}),
        ("F [N]\n1,5\n2,5\n", ["F [N]"], ["N"], 2, {}),
        ("1,2\n3,4\n", [1, 2], ["", ""], 2, {}),
    ],
)
def test_the_outline_of_a_sample(text, fields, units, rows, keys):
    found = outline(text)
    assert (found.fields, found.units, len(found.rows), found.keys) == (fields, units, rows, keys)


@pytest.mark.parametrize("form", FORMS)
def test_damaged_text_reads_alike_whole_and_in_pieces(line, form):
    monitor, source, clean, _ = FORMS[form]
    rng = random.Random(form)
    for _ in range(15):
        characters = list(clean)
        for _ in range(4):
            characters[rng.randrange(len(characters))] = rng.choice(["", *'\n\t;,"[(#: a1-'])
        text = "".join(characters)
        cut = rng.randrange(len(text))
        whole, pieces = (line(monitor, CSV + source) for _ in range(2))
        assert whole.read(text).results == pieces.stream(text[:cut]).read(text[cut:]).results, text
        if found := outline(text):
            assert {len(row) for row in found.rows} == {len(found.fields)}
