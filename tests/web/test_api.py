import csv
import io
import json
import re
import shlex
import subprocess
import time
from datetime import datetime, timedelta, timezone
from urllib.parse import quote, urlencode

import jsonschema
import pytest

from epagent.cli import main
from epagent.plugin import Status
from epagent.web.api import routes
from epagent.web.snapshot import Snapshot
from tests.support import schemas
from tests.support.presses import FAULT, HOSTILE
from tests.support.site import PASSWORD

PUBLISHED = json.loads((schemas.FOLDER / "openapi.json").read_text())


def fitting(answer, route, method="get"):
    """The answer's JSON, which must be what the published document promises for its status."""
    promised = PUBLISHED["paths"][f"/api/v1/{route}"][method]["responses"][str(answer.status)]
    schema = promised["content"][answer.headers.get_content_type()]["schema"]
    jsonschema.Draft202012Validator(schema | {"components": PUBLISHED["components"]}).validate(answer.json)
    return answer.json


def get(site, route, status=200, **parameters):
    answer = site.ask(f"/api/v1/{route}?{urlencode(parameters)}")
    assert answer.status == status, answer.text
    return fitting(answer, route)


def parts(site, **filters):
    return [(v["monitor"][-1], v["cycle"]) for v in get(site, "verdicts", **filters)["verdicts"]]


def test_the_published_document_is_current_and_served(presses):
    assert presses.ask("/api/v1/openapi.json").json == PUBLISHED, "run python -m tests.support.schemas"


def test_verdicts_are_the_payloads_that_the_sinks_got(presses):
    everything = get(presses, "verdicts", monitor="", cycle=" ", limit="")
    assert everything["verdicts"][-41].pop("answer")["name"] == FAULT
    assert everything == {"verdicts": presses.verdicts}
    assert get(presses, "verdicts", monitor="grasp", cycle="4") == {"verdicts": [presses.verdicts[-4]]}
    assert get(presses, "verdicts", monitor="grasp", cycle="nobody's") == {"verdicts": []}


def test_a_part_is_found_in_each_form_that_ingest_takes_for_it(presses):
    for typed in ("41", " 41\r\n", "41.0", "41,00", "\uff14\uff11"):
        assert parts(presses, cycle=typed) == [("b", "41"), ("a", "41")]
    assert parts(presses, cycle="041") == parts(presses, cycle="4%") == []
    assert parts(presses, cycle=HOSTILE) == [("a", HOSTILE)]
    assert parts(presses, cycle=presses.verdicts[0]["id"]) == [("b", "41")]


def test_filters_combine(presses):
    assert parts(presses, monitor="grasp:a", cycle="41") == [("a", "41")]
    assert parts(presses, result="alarm") == [("a", "50"), ("a", "41")]
    assert parts(presses, recipe="7.0", cycle="41") == [("a", "41")]
    assert parts(presses, recipe="pin", result="ok") == []
    start = presses.verdicts[3]["time"]
    elsewhere = datetime.fromisoformat(start).astimezone(timezone(timedelta(hours=5.5))).isoformat()
    assert get(presses, "verdicts", since=elsewhere)["verdicts"] == presses.verdicts[:4]
    assert parts(presses, until=start) == parts(presses)[4:]
    assert len(parts(presses, since="0001-01-01T00:00+14:00", until="9999-12-31T23:59-12:00")) == 65


def test_a_fault_finds_the_cycle_that_it_was_taught_on_and_its_like(presses):
    like, taught = get(presses, "verdicts", fault=FAULT)["verdicts"]
    assert [(v["cycle"], v["fault"]) for v in (like, taught)] == [("50", FAULT), ("41", None)]
    assert parts(presses, fault=FAULT, cycle="41.0") == [("a", "41")]
    for other in ({"cycle": "42"}, {"result": "ok"}, {"monitor": "grasp:b"}, {"fault": "burr"}):
        assert parts(presses, **{"fault": FAULT} | other) == []


@pytest.mark.parametrize(("filters", "limit"), [({}, 13), ({"fault": FAULT}, 1), ({"cycle": "41.0"}, 1)])
def test_the_cursor_gives_each_verdict_once(presses, filters, limit):
    answer, gathered = {"next": ""}, []
    while "next" in answer:
        answer = get(presses, "verdicts", limit=limit, cursor=answer["next"], **filters)
        assert len(answer["verdicts"]) == limit
        gathered += answer["verdicts"]
    assert gathered == get(presses, "verdicts", **filters)["verdicts"]


def test_a_bad_parameter_is_named(presses):
    for address, parameter, advice in [
        ("verdicts?cylce=4", "cylce", "did you mean 'cycle'"),
        ("verdicts?monitor=grsap", "monitor", "did you mean 'grasp'"),
        ("verdicts?cycle=4&cycle=5", "cycle", "twice"),
        (f"verdicts?cycle={'4' * 1001}", "cycle", "1000 characters"),
        ("verdicts?since=yesterday", "since", "not a time"),
        ("verdicts?since=2026-03-01T06:00", "since", "no time zone"),
        ("verdicts?until=2026-03-01T06:00:00+01:00", "until", "%2B"),
        ("verdicts?since=2026-03-02T00:00Z&until=2026-03-01T00:00Z", "until", "before the start"),
        ("verdicts?result=bad", "result", "alarm"),
        ("verdicts?limit=0", "limit", "1 to 1000"),
        (f"verdicts?limit={'9' * 5000}", "limit", "1 to 1000"),
        (f"verdicts?cursor={2**63}", "cursor", "whole number"),
        ("curves?monitor=grasp&cycle=", "cycle", "required"),
        ("trends?monitor=grasp", "monitor", "grasp:"),
        ("trends?monitor=grasp:a&span=year", "span", "week"),
        ("status?monitor=grasp", "monitor", "no such parameter"),
    ]:
        answer = presses.ask(f"/api/v1/{address}")
        problem = fitting(answer, address.partition("?")[0])
        assert (answer.status, problem["parameter"]) == (400, parameter), address
        assert problem["message"].startswith(parameter) and advice in problem["message"]


def test_curves_have_their_axis_and_units_as_json_and_as_csv(presses):
    sent, cycle = presses.sent["a", HOSTILE], get(presses, "curves", monitor="grasp", cycle=HOSTILE)
    series = [cycle["axis"], *cycle["sensors"]]
    assert cycle["verdict"] == presses.verdicts[4]
    assert [(s["name"], s["unit"]) for s in series] == [("travel", "mm"), ("force", "kN"), ("=heat", "")]
    assert all(each["values"] == pytest.approx(sent[each["name"]]) for each in series)

    answer = presses.ask(f"/curves.csv?{urlencode({'name': 'grasp:a', 'cycle': HOSTILE})}")
    headings, *rows = csv.reader(io.StringIO(answer.text))
    assert headings == ["travel (mm)", "force (kN)", "'=heat"]
    assert [list(map(float, column)) for column in zip(*rows, strict=True)] == [s["values"] for s in series]
    name = "grasp_a-_1_1_x_img_src_x_onerror_document.title_1_"
    expected = f"attachment; filename=\"{name}_.csv\"; filename*=UTF-8''{name}{quote('Ж')}.csv"
    assert answer.headers["Content-Disposition"] == expected

    assert "no cycle '99'" in get(presses, "curves", 404, monitor="grasp", cycle="99")["message"]
    assert presses.ask("/curves.csv?name=grasp&cycle=99").status == 404


def test_status_and_trends(presses):
    assert get(presses, "status")["monitors"] == presses.agent.status()["monitors"]
    trends = get(presses, "trends", monitor="grasp:a", span="week")
    assert trends["step_seconds"] == 1800
    assert sum(point["results"]["alarm"] for point in trends["points"]) == 2
    highest = max(point["peaks"]["force"]["highest"] for point in trends["points"])
    assert highest == pytest.approx(max(max(sent["force"]) for sent in presses.sent.values()), rel=1e-4)
    assert get(presses, "trends", monitor="grasp:a", recipe="pin")["points"] == []


def test_the_status_tells_of_a_stalled_pipeline():
    now = Snapshot(**dict.fromkeys(Snapshot.__annotations__) | {"status": Status(), "trouble": "stalled"})
    assert routes.status(now).health.fault == "stalled"


def test_replies_to_commands_fit_the_document(presses):
    for body, password, status in [
        ('{"command": "lessons", "monitor": "grasp:a"}', PASSWORD, 200),
        ('{"command": "status"}', PASSWORD, 200),
        ('{"command": "ack", "monitor": "nobody"}', PASSWORD, 409),
        ('{"command": "dance"}', PASSWORD, 400),
        ('{"command": "ack"}', "wrong", 401),
    ]:
        answer = presses.ask("/api/v1/command", body, headers={"Authorization": f"Bearer {password}"})
        assert (answer.status, fitting(answer, "command", "post")["ok"]) == (status, status == 200)


def test_the_history_command_takes_the_same_filters(presses, capfd, cleanup):
    def history(*arguments, status=0):
        assert main(["history", "-c", str(presses.agent.config), "--json", *arguments]) == status
        out, err = capfd.readouterr()
        return [json.loads(line) for line in out.splitlines()][::-1] or err

    for filters in ({"cycle": " 41.0"}, {"fault": FAULT}, {"recipe": "7", "result": "ok"}):
        flags = [f"--{name}={value}" for name, value in filters.items()]
        assert history(*flags) == get(presses, "verdicts", **filters)["verdicts"]
    assert history("grasp:a", "--recipe", "7", "--last", "10") == presses.verdicts[4:14]
    assert presses.verdicts[-1]["time"] in history("--cycle", "99")
    assert "--cycle is empty" in history("--cycle", " ", status=2)
    assert "--actions" in history("--actions", "--result", "ok", status=2)

    cleanup.callback(time.tzset)
    cleanup.enter_context(pytest.MonkeyPatch.context()).setenv("TZ", "WEST+7")
    time.tzset()
    local = datetime.fromisoformat(presses.verdicts[3]["time"]).replace(tzinfo=None) - timedelta(hours=7)
    assert history("--since", local.isoformat()) == presses.verdicts[:4]


def test_the_examples_in_the_manual_run(site, cell, monkeypatch, capfd):
    site.send(cell.learning() + cell.readings("X"))
    monkeypatch.setenv("EPAGENT_CONFIG", str(site.agent.config))
    page = (schemas.FOLDER.parent / "api.md").read_text().replace("2026-03-01", "2020-03-01")
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL)).splitlines()
    assert all(any(path in line for line in lines) for path in PUBLISHED["paths"])
    for line in lines:
        program, *words = shlex.split(line.replace("$PASSWORD", PASSWORD))
        if program == "curl":
            *options, address = words
            route = address.removeprefix("http://127.0.0.1:8080")
            assert route.startswith("/api/")
            subprocess.run([program, "--noproxy", "*", *options, site.url + route], check=True)
        else:
            assert main(words) == 0
        assert re.search("alarm|acknowledged", capfd.readouterr().out), line
