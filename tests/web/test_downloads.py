"""The CSV downloads and the replay's report."""

import csv
import html
import io
import json
import re
import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest

from epagent.cli import main
from epagent.web.filters import Filters, unknown_names
from tests.support.cell import append
from tests.support.charts import site_with
from tests.support.strokes import press_config, stroke

BOM = "\ufeff"
CONFIG = press_config('samples = 41\nmachine = "press"\nrecipe = "job"').replace("kN", "°C")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Parts 2 and 3 lack two readings. Part 3 is stored as by a release that did not keep which."""
    strokes = [stroke(part) | {"press": "left", "job": "Bügel"} for part in (1, 2, 3)]
    for each in strokes[1:]:
        each["force"][7] = each["force"][30] = None
    with site_with(tmp_path_factory.mktemp("downloads"), CONFIG, strokes) as site:
        with closing(sqlite3.connect(site.agent.folder / "state/state.db", timeout=60)) as database, database:
            last = "WHERE position = (SELECT max(position) FROM history)"
            recording = msgspec.msgpack.decode(
                database.execute(f"SELECT curves FROM history {last}").fetchone()[0]
            )
            del recording["filled"]
            database.execute(f"UPDATE history SET curves = ? {last}", (msgspec.msgpack.encode(recording),))
        yield site


def columns(site, part):
    text = site.get(f"/curves.csv?name=press&cycle={part}")[1]
    headings, *rows = csv.reader(io.StringIO(text))
    return dict(zip(headings, np.array(rows, float).T, strict=True))


def test_filled_in_samples_are_marked_in_columns_after_the_usual_ones(site):
    usual = ["sample", "travel (mm)", "force (°C)"]
    assert list(columns(site, 1)) == usual
    assert list(marked := columns(site, 2)) == [*usual, "force filled in"]
    assert np.flatnonzero(marked["force filled in"]).tolist() == [7, 30]
    assert list(columns(site, 3)) == [*usual, "2 values filled in (places not stored)"]


@pytest.mark.parametrize(
    "address", ["/curves.csv?name=press&cycle=1", "/history.csv?name=press", "/find.csv?name=press"]
)
def test_a_download_for_excel_has_a_byte_order_mark_and_a_programs_has_none(site, address):
    status, plain = site.get(address)
    assert status == 200 and not plain.isascii() and BOM not in plain
    assert site.get(f"{address}&excel=1") == (200, BOM + plain)
    assert site.get(f"{address}&excel=yes")[0] == 400


def test_every_csv_link_on_the_pages_gives_a_file_for_excel(site):
    pages = "".join(site.get(path)[1] for path in ("/", "/monitor?name=press:left", "/find?name=press"))
    links = [html.unescape(link) for link in re.findall(r'href="(\w+\.csv[^"]*)"', pages)]
    assert {link.partition(".")[0] for link in links} == {"history", "curves", "find"}
    assert [link for link in links if not site.get(f"/{link}")[1].startswith(BOM)] == []


@pytest.mark.parametrize(
    ("address", "advice"),
    [
        ("/history.csv?name=pres", "did you mean 'press'"),
        ("/history.csv?name=press:lfet", "did you mean 'press:left'"),
        ("/history.csv?monitor=pres", "did you mean 'press'"),
        ("/history.csv?nmae=press", "did you mean 'name'"),
        ("/history.csv?result=alarm", "/find.csv"),
        ("/find.csv?name=pres", "did you mean 'press'"),
    ],
)
def test_a_download_refuses_a_misspelt_name(site, address, advice):
    status, text = site.get(address)
    assert status == 400 and advice in html.unescape(text)


@pytest.mark.parametrize("address", ["/find?recipe=Bugel", "/trends?name=press:left&recipe=Bugel"])
def test_a_page_says_that_a_name_is_misspelt(site, address):
    assert "did you mean 'Bügel'" in html.unescape(site.get(address)[1])


def test_a_monitor_that_was_removed_keeps_its_history(make_gateway):
    gateway = make_gateway(press_config("samples = 41"))
    gateway.send([stroke(1)])
    gateway.restart("monitors.press", "monitors.other")
    with closing(sqlite3.connect(gateway.path.parent / "state/state.db")) as connection:
        for name, count in (("press", 0), ("other", 0), ("pres", 1)):
            assert len(list(unknown_names(connection, gateway.engine.config, Filters(name)))) == count


def test_the_history_still_takes_what_programs_send(site):
    whole = site.get("/history.csv")
    assert len(whole[1].splitlines()) == 4
    for query in ("name=press:left", "monitor=press", "name=", "_=1766611200&nocache=1"):
        assert site.get(f"/history.csv?{query}") == whole


def test_a_program_may_ask_for_a_fault_or_recipe_that_has_not_occurred_yet(site):
    for query in ("fault=crack", "recipe=new", "name=press:right"):
        status, text = site.get(f"/find.csv?{query}")
        assert (status, len(text.splitlines())) == (200, 1)


def test_the_history_command_warns_of_a_misspelt_name_and_writes_for_excel(site, capfd):
    def history(*arguments):
        assert main(["history", "-c", str(site.agent.config), *arguments]) == 0
        return capfd.readouterr()

    assert "did you mean 'press:left'" in history("press:lfet").err
    assert "did you mean 'press:left'" in history("press:lfet", "--actions").err
    assert "did you mean 'Bügel'" in history("--recipe", "Bugel").err
    assert "no fault 'crack'" in history("--fault", "crack").err
    plain = history("press:left", "--recipe", "Bügel")
    assert plain.err == "" and history("--excel").out == BOM + plain.out


def test_the_reports_score_chart_has_every_cycle_that_is_drawn(make_agent, tmp_path, monkeypatch):
    monkeypatch.setattr("epagent.cli.replay_report._MOST_STRETCHES", 20)
    bad = [*range(14, 39), 140]
    strokes = [stroke(part, bump=slice(5, 9 * (part in bad))) for part in range(150)]
    append(tmp_path / "a.jsonl", strokes)
    limit = (
        'limits = [{ name = "early", type = "max", sensor = "force", along = "samples", to = 9, high = 4 }]'
    )
    settings, report = make_agent(press_config(f"samples = 41\n{limit}")).config, tmp_path / "report.html"
    assert main(["replay", "-c", str(settings), "--report", str(report), str(tmp_path / "a.jsonl")]) == 0
    page = html.unescape(report.read_text())
    drawing = json.loads(re.search(r'data-chart="(\{"kind":"scores".*?\})">', page)[1])
    places = dict(zip((cycle[1] for cycle in drawing["cycles"]), drawing["numbers"], strict=True))
    drawn = re.findall(r"<h2>Cycle (\d+)", page)
    assert len(drawn) == 21 and {*drawn, "140"} <= set(places) and len(places) < 60
    assert all(number == int(part) + 1 for part, number in places.items())
    assert re.search(r"150 cycles: \d+ ok, \d+ alarmed, 13 learning", page)
    assert re.search(r"the first 20 of \d\d bad cycles", page)


def test_the_api_marks_filled_in_samples_and_warns_of_misspelt_names(site):
    sensors = site.ask("/api/v1/curves?monitor=press&cycle=2").json["sensors"]
    assert [sensor.get("filled") for sensor in sensors] == [None, [7, 30]]
    answer = site.ask("/api/v1/verdicts?recipe=Bugel").json
    assert answer["verdicts"] == [] and "did you mean 'Bügel'" in answer["warnings"][0]
    assert site.ask("/api/v1/verdicts?monitor=press:left&cycle=99").json == {"verdicts": []}


def test_the_page_says_that_an_old_cycles_filled_in_values_are_not_marked(site):
    pages = [site.get(f"/compare?name=press:left&cycle={part}")[1] for part in (2, 3)]
    assert ["had 2 values filled in" in page for page in pages] == [False, True]
