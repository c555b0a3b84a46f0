"""Recordings that are easily read into the wrong numbers."""

import json

import numpy as np
import pytest

from epagent.cli import main
from epagent.cli.init import sample as sampling
from epagent.ingest import capacity
from epagent.ingest.formats.csv import headers
from epagent.survey.proposal import Hints, Undecided
from epagent.survey.search import survey
from tests.survey.recordings import are_same, files, lines


def presses(count=10, length=20):
    x, noise = np.linspace(0, 1, length), np.random.default_rng(0)
    shape = np.column_stack([5 + 80 * np.sin(np.pi * x) ** 6, 30 * x**2])
    return list((shape + noise.normal(0, [0.4, 0.05], (count, length, 2))).round(2))


CYCLES = presses()
ROWS = [(n, at, *values) for n, cycle in enumerate(CYCLES) for at, values in enumerate(cycle.tolist())]


def text(rows, header=""):
    return header + "\n" * bool(header) + "".join(",".join(map(str, row)) + "\n" for row in rows)


def table(header, rows):
    return files([text(rows, header)])


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("when", lambda n, at: f"2031-02-03T04:{n:02}:{at:02}"),
        ("at", lambda n, at: 1_930_000_000 + 60 * n + at),
        ("time", lambda n, at: at / 10),
        ("sample", lambda n, at: at),
    ],
)
def test_newest_first_is_refused(name, place):
    rows = [(place(n, at), n, f, s) for n, at, f, s in ROWS]
    assert are_same(survey(table(f"{name},part,force,travel", rows)).cycles, CYCLES)
    with pytest.raises(Undecided, match=f"{name} runs backwards.*oldest first"):
        survey(table(f"{name},part,force,travel", rows[::-1]))


def test_a_countdown_is_not_newest_first():
    rows = [(20 - at, n, f, s) for n, at, f, s in ROWS]
    reading = survey(table("time_left,part,force,travel", rows), Hints(sensors=("force", "travel")))
    assert are_same(reading.cycles, CYCLES)


def test_a_quiet_first_step_is_not_cut_away():
    sample = table("step,force,travel", [(10 + at // 5 * 10, f, s) for _, at, f, s in ROWS])
    with pytest.raises(Undecided, match="Give --samples"):
        survey(sample)
    assert are_same(survey(sample, Hints(samples=20)).cycles, CYCLES)


def test_a_checksum_costs_no_sensor():
    pytest.importorskip("re2")
    sentences = "".join(f"$ABC,{n},{f},{s}*{at * 11:02X}\r\n" for n, at, f, s in ROWS)
    assert are_same(survey(files([sentences])).cycles, CYCLES)


@pytest.mark.parametrize("start", ['<?xml version="1.0"?>\n', ""])
def test_xml_is_refused(start):
    points = "".join(f'<p n="{n}" f="{f}" s="{s}"/>\n' for n, _, f, s in ROWS)
    with pytest.raises(Undecided, match=r"XML.*CSV or JSON"):
        survey(files([f"{start}<log>\n{points}</log>\n"]))


@pytest.mark.parametrize("names", ["force_lo,force_hi", "a,b"])
def test_limits_are_no_sensors(names):
    middle = np.mean(CYCLES, axis=0)[:, 0].round()
    rows = [(n, f, middle[at] - 9, middle[at] + 9, s) for n, at, f, s in ROWS]
    assert survey(table(f"part,force,{names},travel", rows)).monitor["sensors"] == ["force", "travel"]


def test_a_position_that_repeats_exactly_is_a_sensor():
    rows = [(n, f, at**2 / 7) for n, at, f, _ in ROWS]
    assert survey(table("part,force,x", rows)).monitor["sensors"] == ["force", "x"]


@pytest.mark.parametrize("header", ["force [{}],travel [mm]", "force,travel\n{},mm"])
def test_files_in_two_units_are_refused(header):
    texts = [text(c.tolist(), header.format("kN" if n == 6 else "N")) for n, c in enumerate(CYCLES)]
    with pytest.raises(Undecided, match=r"is in kN in in/rec006\.csv, but in N in"):
        survey(files(texts))


def test_records_in_two_units_are_refused():
    records = ({"unit": "kN" if n > 6 else "N", "force": c[:, 0].tolist()} for n, c in enumerate(CYCLES))
    with pytest.raises(Undecided, match="both N and kN"):
        survey(lines(records))


def test_init_warns_of_cycles_that_the_file_calls_bad(tmp_path, capsys):
    rows = [(n, "NOK" if n in (2, 5) and at == 19 else "OK", f, s) for n, at, f, s in ROWS]
    (tmp_path / "a.csv").write_text(text(rows, "part,check,force,travel"))
    assert main(["init", str(tmp_path / "a.csv"), "-o", str(tmp_path / "c.toml")]) == 0
    out = capsys.readouterr().out
    assert "check is NOK in 2" in out and "--label check --good OK" in out
    assert not survey(table("part,check,force,travel", [(n, "OK", f, s) for n, _, f, s in ROWS])).warnings


@pytest.mark.parametrize("restarts", [True, False])
def test_an_uneven_time_without_a_telling_name_is_no_sensor(restarts):
    jitter = np.random.default_rng(1).normal(0, 1 if restarts else 4, len(ROWS))
    times = [
        10 * at + j * (at > 0) + (not restarts) * 200 * n for (n, at, *_), j in zip(ROWS, jitter, strict=True)
    ]
    rows = [(round(t, 2), n, f, s) for t, (n, _, f, s) in zip(times, ROWS, strict=True)]
    assert survey(table("x,part,a,b", rows)).monitor["sensors"] == ["a", "b"]


def test_an_empty_delta_frame_is_a_sample_and_a_keep_alive_is_none():
    cycles, records = [cycle.copy() for cycle in CYCLES], []
    for n, cycle in enumerate(cycles):
        cycle[7:9] = cycle[6]
        for at, (force, travel) in enumerate(cycle.tolist()):
            changed = {} if at in (7, 8) else {"force": force, "travel": travel}
            records.append({"part": n, "changes": changed})
        records.append({"part": n, "alive": True})
    assert are_same(survey(lines(records)).cycles, cycles)


@pytest.mark.parametrize("samples", [7, 10])
def test_counting_does_not_cut_across_ids(samples):
    sample = table("part,force,travel", [(n, f, s) for n, _, f, s in ROWS])
    with pytest.raises(Undecided, match=r"about 20 samples"):
        survey(sample, Hints(samples=samples))


def test_counting_may_divide_a_lot():
    sample = table("lot,force,travel", [(n // 3, f, s) for n, _, f, s in ROWS])
    assert are_same(survey(sample, Hints(samples=20)).cycles, CYCLES)


@pytest.mark.parametrize("header", ["time,force,travel\n", "t;AI1;AI2\r\ns;V;V\r\n"])
def test_a_header_alone_is_named_as_the_cause(header):
    with pytest.raises(Undecided, match="a header, but no rows"):
        survey(files([header]))


def test_finding_columns_does_not_compare_each_name_with_all(monkeypatch):
    compared = []

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            compared.append(other)
            return super().__eq__(other)

    monkeypatch.setattr(headers, "spellings", lambda name: (Name(name),) * 3)
    names = [f"c{at}" for at in range(300)]
    assert headers.Headers(None, names, []).places(names)["c299"] == 299
    assert len(compared) < 10 * len(names)


def rig(count=12):
    """Temperatures that drift far more than they move within a cycle, and a pressure."""
    noise, x = np.random.default_rng(2), np.linspace(0, 1, 40)
    drift = np.arange(count)[:, None] / 2 + noise.normal(0, 0.005, (count, 40))
    curves = {"A1": 30 + drift + 0.2 * np.sin(6 * x), "A2": 40 + drift + 0.2 * x}
    curves["B1"] = 90 * np.sin(3 * x) + noise.normal(0, 0.5, (count, 40))
    return {name: values.round(3) for name, values in curves.items()}


def test_files_of_drifting_sensors_with_a_file_of_labels():
    texts = {name: text(values.tolist()) for name, values in rig().items()}
    texts["conditions"] = text([[3, 100, 0, 130, 1, 0, n // 6] for n in range(12)])
    assert are_same(survey(files(texts)).cycles, np.stack(list(rig().values()), axis=2))


def test_every_sensors_file_is_sampled_however_large(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_SAMPLED_BYTES", 20_000)
    curves = {f"P{n}": (rig(30)["B1"] + 200 * n).round(3) for n in range(8)}
    for name, values in curves.items():
        (tmp_path / f"{name}.txt").write_text(text(values.tolist()))
    reading = survey(sampling.sample_of_files(sorted(tmp_path.iterdir())))
    assert reading.monitor["sensors"] == list(curves)


@pytest.mark.parametrize("form", ["ragged", "padded", "halves", "archive", "cell"])
def test_archives_with_a_class_beside_each_curve(form):
    cycles = [cycle[: 60 - n * (form != "halves"), :1] for n, cycle in enumerate(presses(12, 60))][::-1]
    rows = [[1, *cycle[:, 0].tolist()] for cycle in cycles]
    texts = {
        "ragged": [text(rows)],
        "padded": [text((row + ["NaN"] * 30)[:75] for row in rows)],
        "halves": {"Press_TEST": text(rows[:6]), "Press_TRAIN": text(rows[6:])},
        "archive": ["@classLabel true 1 2\n@data\n" + text(row[1:] for row in rows).replace("\n", ":1\n")],
        "cell": [text(((1, max(row), f'"{row[1:]}"') for row in rows), "class,peak,force")],
    }
    assert are_same(survey(files(texts[form])).cycles, cycles)


def test_blocks_of_one_length_below_titles_are_cycles():
    blocks = "".join("normal\n" + text(cycle.tolist()) + "\n\n" for cycle in CYCLES)
    assert are_same(survey(files([blocks])).cycles, CYCLES)


def test_constant_and_binary_channels_of_a_series_are_sensors():
    rows = [(n, f, s, 2 * f, 3 * s, f + s, n / 7, int(at > 9), int(n > 4)) for n, at, f, s in ROWS]
    names = [f"ch{at}" for at in range(7)]
    assert survey(table(f"part,{','.join(names)},lamp", rows)).monitor["sensors"] == names


def test_long_lines_of_several_files_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(capacity, "OPEN_BYTES", 5 * 120 * 5 * 8)  # five cycles of three sensors
    texts = {name: text(values.tolist()) for name, values in rig(40).items()}
    reading = survey(files(texts))
    assert (len(reading.cycles), reading.invalid) == (40, [])


def test_numbered_files_of_one_portion_are_sensors():
    texts = {f"Axis{n}_TRAIN": text(values.tolist()) for n, values in enumerate(rig().values())}
    assert are_same(survey(files(texts)).cycles, np.stack(list(rig().values()), axis=2))


def test_a_time_that_starts_again_in_each_step_is_no_pause():
    def document(cycle):
        parts = np.split(cycle[:, 0], [3, 6])
        steps = [{"force": part.tolist(), "time": [at / 100 for at in range(len(part))]} for part in parts]
        return json.dumps({"steps": steps})

    assert are_same(survey(files(map(document, CYCLES), "json")).cycles, [cycle[:, :1] for cycle in CYCLES])


def test_a_unit_survives_the_end_of_the_probe_falling_inside_it():
    body = "".join(f"T: {force:06.2f} °C\n" for _ in range(30) for _, _, force, _ in ROWS)
    blank_lines = next(n for n in range(14) if body.encode()[2**16 - n - 1] == "°".encode()[0])
    reading = survey(files(["\n" * blank_lines + body], "txt"), Hints(samples=20))
    assert reading.source["units"] == {"T": "°C"}


def test_signed_hexadecimal_needs_no_leading_zeros():
    rows = [(n, round(10 * force) - 300) for n, _, force, _ in ROWS]
    reading = survey(table("part,force", [(n, f"0x{force & 0xFFFF:X}") for n, force in rows]))
    assert np.concatenate(reading.cycles).ravel().tolist() == [force for _, force in rows]
