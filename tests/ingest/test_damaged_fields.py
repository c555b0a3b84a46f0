"""Damage in one field costs no other, and never becomes a wrong number."""

import pytest

AB = [[1, 2, 3], [4, 5, 6]]
BY_PART = 'cycle = { by = "id", field = "part" }'
ODD = [
    "nan",
    "-nan",
    "inf",
    "-inf",
    "ovf",
    "12.",
    "007",
    ".5",
    "+3",
    "1.#QNAN",
    "True",
    "",
    "[1,nan]",
    "[1,2,]",
    "1\x072",
]
TEXTS = ['"bell\x07"', '"C:\\data"', '"x: nan, y"']


@pytest.mark.parametrize("odd", ODD + TEXTS)
def test_an_odd_json_value_that_nobody_watches_is_harmless(line, odd):
    rows = [f'{{"a": {a}, "heat": {odd}, "b": {b}, "z":{odd}}}' for a, b in zip(*AB, strict=True)]
    for found in (line().send(*rows), line().read("\n".join(rows)), line().read(f"[\n{','.join(rows)}\n]")):
        assert (found.results, found.details) == ([AB], "")


def test_json_numbers_as_firmware_prints_them_keep_their_value_and_ids_their_digits(line):
    rows = [
        f'{{"part": 007, "a": {a}, "b": {b}}}' for a, b in [("12.", "+1.234"), ("007", "-.5"), ("3", "1.e2")]
    ]
    found = line(BY_PART).send(*rows)
    assert (found.ids, found.results) == (["007"], [[[12, 7, 3], [1.234, -0.5, 100]]])


@pytest.mark.parametrize("odd", ["nan", "inf", "ovf", "", "+-2", "1x2", "5-", "\x1c2"])
def test_an_odd_json_value_in_a_sensor_is_a_bad_value(line, odd):
    assert line().send(f'{{"a": {odd}, "b": 1}}').refused == {"bad_value": 1}


@pytest.mark.parametrize(
    "text", ['{"a": 1,5, "b": 2}', '{"a": 1 2, "b": 2}', '{"a": 1, "b": 2', "[INFO]", "oops"]
)
def test_json_of_unsound_structure_is_still_unreadable(line, text):
    assert line().send(text).refused == {"unreadable": 1}


FORMS = {
    "csv": ('format = "csv"', "a,note,b\n", "{a},{note},{b}\n"),
    "csv by position": ('format = "csv"\ncolumns = ["a", "note", "b"]', "", "{a},{note},{b}\n"),
    "spaces": ('format = "csv"', "a note b\n", "{a} {note} {b}\n"),
    "pairs": ('format = "keyvalue"', "", "a={a} note={note} b={b}\n"),
    "labels": ('format = "text"', "", "a:{a}, note:{note}, b:{b}\n"),
}


@pytest.mark.parametrize("note", ["x\x07y", "A1\0\0\0\0\0\0", "01\x1d21", "\x1b[0m", "x\x0by"])
@pytest.mark.parametrize("form", FORMS)
def test_a_control_character_that_nobody_watches_is_harmless(line, form, note):
    source, header, row = FORMS[form]
    found = line("", source).read(
        header + "".join(row.format(a=a, b=b, note=note) for a, b in zip(*AB, strict=True))
    )
    assert (found.results, found.details) == ([AB], "")


@pytest.mark.parametrize("form", FORMS)
def test_a_control_character_in_a_digits_place_never_leaves_a_number(line, form):
    source, header, row = FORMS[form]
    for control in set(map(chr, range(32))) - set("\t\n\r"):
        for damaged in (f"{control}2.5", f"1{control}.5", f"12.{control}"):
            rows = [row.format(a=7, b=7, note="x")] * 3
            rows[1] = row.format(a=7, b=damaged, note="x").replace("\n", " \n")
            found = line("", source).read(header + "".join(rows))
            assert found.refused and all(isinstance(each, str) for each in found.results), repr(damaged)


def test_an_id_keeps_its_separator(line):
    assert line(BY_PART, 'format = "csv"').read("part,a,b\n" + "01\x1d21,1,2\n" * 3).ids == ["01\x1d21"]


def test_a_control_character_beside_a_curve_is_harmless_and_in_it_is_noise(line):
    found = line('sensors = ["a"]', 'format = "csv"\ncurves = { a = [2, -1] }').read(
        "x\x07,1,2,3\nx,1,2\x073,4\n"
    )
    assert (found.results, found.refused) == ([AB[:1]], {"noise": 1})


@pytest.mark.parametrize("text", ["ü\x07ÿ", "1,\x01\x04\x05\x06\x07,2", "1,x" + "\0" * 500 + "y,2"])
def test_noise_is_still_noise(line, text):
    assert line("", 'format = "csv"').read(f"a,note,b\n{text}\n").refused == {"noise": 1}
