"""Notices of slow change, and the names of taught faults, wherever a user looks."""

import csv
import html
import json
import sys
from contextlib import closing

import jsonschema
import msgspec
import pytest
from prometheus_client.parser import text_string_to_metric_families

from epagent.cli import fleet, main, replay, status
from epagent.cli.replay_report import ReplayReport
from epagent.plugin import Event, Message
from epagent.store import history, outbox
from epagent.store.folder import connect
from epagent.web.api.payloads import AnsweredVerdict, with_answers
from epagent.web.metrics import Metrics
from epagent.web.snapshot import Snapshot
from epagent.web.spreadsheet import verdict_lines
from tests.support import schemas, wait_for
from tests.support.agents import json_lines
from tests.support.cell import LEARN, MQTT_SINK, append, as_csv, config
from tests.support.pages import main_pages

NAME = '=1+1;@x<img src=x onerror="document.title=1">\x1b[2J\nworn \\ tip'
STEP = 0.02  # N for each cycle
EARLY = 108  # cycles of that drift, which bring its notice and no alarm


def drifting(cell, first, last, **fields):
    return [
        reading | {"Fz": reading["Fz"] + STEP * at}
        for at in range(first, last)
        for reading in cell.readings(".", **fields)
    ]


def noticed(verdicts):
    return [verdict for verdict in verdicts if verdict["notice"]]


class Screens:
    """What the page, the metrics and the commands make of a gateway as it stands."""

    def __init__(self, gateway):
        engine = gateway.engine
        self.status, counts = engine.board.status_and_counts()
        now = Snapshot(engine.config, self.status, "", {}, {}, counts.outbox_depth, counts.history_end)
        families = text_string_to_metric_families(Metrics(now).text().decode())
        self.metrics = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        with closing(connect(engine.folder.database, "ro")) as connection:
            self.pages = main_pages(connection, now, "grasp")
            self.csv = list(
                verdict_lines(with_answers(connection, history.oldest_first(connection, history.Search())))
            )
        plant, state = fleet.Fleet(), msgspec.json.encode(self.status.monitors["grasp"])
        plant.receive(
            [Message(b"online", "epagent/cell7/status"), Message(state, "epagent/cell7/grasp/state")]
        )
        self.terminals = "\n".join(status._lines("cell7", self.status)), "\n".join(plant.lines())


def test_a_slow_drift_gives_one_notice_before_any_alarm(learned, cell):
    gateway = learned()
    assert Screens(gateway).metrics["epagent_notices", "grasp"] == 0
    assert gateway.send(drifting(cell, 0, EARLY)) == "." * EARLY
    (verdict,) = noticed(gateway.verdicts)
    text, state, screens = verdict["notice"], gateway.state(), Screens(gateway)
    assert text.startswith("Fz has risen by") and (verdict["result"], verdict["reason"]) == ("ok", "")
    assert (state["state"], state["notices"], gateway.alarms) == ("ok", [text], [])
    assert screens.metrics["epagent_notices", "grasp"] == 1
    assert all(f"Notice:</b> {text}" in page for page in screens.pages)
    assert screens.pages[1].count(f"Notice: {text}") == 1  # the score chart's mark
    assert all(f"Notice: {text}" in lines for lines in screens.terminals)
    assert screens.terminals[1].endswith("0 alarms, 1 notice")
    assert [row["cycle"] for row in csv.DictReader(screens.csv) if row["notice"]] == [verdict["cycle"]]

    assert gateway.send(drifting(cell, EARLY, 5 * EARLY)).endswith("XXX")
    assert noticed(gateway.verdicts) == [verdict]


def test_a_notice_stands_only_while_its_change_lasts_and_names_its_recipe(make_gateway, cell):
    gateway = make_gateway(config(monitor='recipe = "part"'))
    gateway.send(cell.learning(part="nut") + drifting(cell, 0, EARLY, part="nut") + cell.learning(part="pin"))
    (verdict,) = noticed(gateway.verdicts)
    assert gateway.state()["notices"] == [f"recipe nut: {verdict['notice']}"]
    gateway.send(cell.readings("." * 300, part="nut"))
    assert gateway.state()["notices"] == [] and noticed(gateway.verdicts) == [verdict]


def test_a_full_outbox_keeps_a_notice_longer_than_any_other_verdict(learned, cell):
    gateway = learned(agent="outbox_limit = 10")
    gateway.send(drifting(cell, 0, EARLY))
    gateway.send(cell.readings("X" * 20))
    assert gateway.refused["outbox_full"] == LEARN + EARLY + 20 + 1 - 10
    events = [outbox.event_of(row) for row in gateway.query("SELECT * FROM outbox ORDER BY number")]
    kept = [(event.outcome, event.has_notice) for event in events]
    assert kept == [("ok", True), ("raised", False), *[("alarm", False)] * 8]


@pytest.mark.parametrize(
    ("on", "routine", "with_notice"),
    [(["raised"], False, False), (["ok"], True, True), (["notice"], False, True)],
)
def test_a_sink_can_ask_for_notices_alone(on, routine, with_notice):
    assert Event("1", "grasp", "ok", b"{}").is_among(on) == routine
    assert Event("1", "grasp", "ok", b"{}", has_notice=True).is_among(on) == with_notice


def test_a_notice_reaches_the_broker_the_log_and_the_sinks_that_ask(mosquitto, make_agent, cell):
    copy = [sys.executable, "-c", "import sys; open('hook.jsonl', 'a').write(sys.stdin.read())"]
    sinks = f"""{MQTT_SINK}verdicts = ["alarm"]
[sinks.hook]
type = "command"
command = {json.dumps(copy)}
on = ["notice", "raised"]
[sinks.news]
type = "jsonl"
path = "news.jsonl"
on = ["notice", "raised"]
"""
    office, agent = mosquitto.client("epagent/#"), make_agent(config(port=mosquitto.port, more=sinks)).start()
    append(agent.folder / "a.in", cell.learning() + drifting(cell, 0, EARLY) + cell.readings("X"))
    verdicts = agent.events(LEARN + EARLY + 1)
    (verdict,), (raised,) = noticed(verdicts), office.wait_for_events("/grasp/alarm", 1)
    assert len(verdicts) == LEARN + EARLY + 1
    assert office.wait_for_events("/grasp/notice", 1) == [verdict]
    assert office.events("/grasp/verdict") == verdicts[-1:]
    for name in ("hook.jsonl", "news.jsonl"):
        wait_for(lambda: raised in json_lines(agent.folder / name))  # noqa: B023
        assert json_lines(agent.folder / name) == [verdict, raised]
    office.wait_for_latest("/state", lambda state: state["alarm"])
    latecomer = mosquitto.client("epagent/+/+/state")
    assert latecomer.wait_for_latest("/state", bool)["notices"] == [verdict["notice"]]
    agent.wait_for_log("alarm raised")
    logged = [(entry["cycle"], entry["change"]) for entry in agent.log("notice")]
    assert logged == [(verdict["cycle"], verdict["notice"])]
    assert f"  Notice: {verdict['notice']}\n" in agent.cli("status").stdout


@pytest.mark.parametrize("notices", [True, False])
def test_an_access_list_without_the_notice_topic_holds_up_no_alarm(
    make_broker, make_agent, cell, tmp_path, notices
):
    (tmp_path / "acl").write_text("topic readwrite epagent/#\ntopic deny epagent/+/+/notice\n")
    broker = make_broker(f"acl_file {tmp_path}/acl").start()
    office = broker.client("epagent/#")
    agent = make_agent(config(port=broker.port, more=f"{MQTT_SINK}notices = {json.dumps(notices)}")).start()
    append(agent.folder / "a.in", cell.learning() + drifting(cell, 0, EARLY))
    office.wait_for_latest("/state", lambda state: state["cycles"] == LEARN + EARLY and state["notices"])
    append(agent.folder / "a.in", cell.readings("X"))
    office.wait_for_events("/alarm", 1)
    assert len(noticed(office.events("/verdict"))) == 1
    refused = {"sinks.plant": {"undelivered": 1}} if notices else {}
    health = agent.wait_for_status(lambda status: status["health"]["refused"] == refused)["health"]
    assert health["sinks"]["plant"] == {"up": True, "problem": "", "restarts": 0}


def test_a_replay_tells_of_a_notice_however_many_alarms_came_first(cell, tmp_path, capsys):
    settings, recording, report = tmp_path / "a.toml", tmp_path / "a.csv", tmp_path / "report.html"
    settings.write_text(config())
    recording.write_bytes(as_csv(cell.learning() + cell.readings("X" * 25) + drifting(cell, 0, EARLY)))
    assert main(["replay", "-c", str(settings), "--json", str(recording)]) == 0
    (verdict,) = noticed(map(json.loads, capsys.readouterr().out.splitlines()))
    assert main(["replay", "-c", str(settings), "--report", str(report), str(recording)]) == 0
    line = f"Notice at cycle {verdict['cycle']}: {verdict['notice']}"
    assert line in capsys.readouterr().out and line in report.read_text()
    assert f"<h2>Cycle {verdict['cycle']} " in report.read_text()


def test_a_taught_fault_is_named_everywhere_and_its_name_stays_text(learned, cell):
    gateway = learned()
    gateway.send(cell.readings("." * 20 + "h"))
    gateway.command("reject", cycle=cell.number, name=NAME)
    gateway.command("clear")
    assert gateway.send(cell.readings("h")) == "X"
    verdict, raised = gateway.events[-2:]
    state, screens = gateway.state(), Screens(gateway)
    assert verdict["fault"] == raised["verdict"]["fault"] == state["alarm"]["fault"] == NAME
    for topic, payload in {"verdict": verdict, "alarm": raised, "state": state}.items():
        jsonschema.validate(payload, schemas.schema(topic))
    assert state["lessons"] == screens.metrics["epagent_lessons", "grasp"] == 1
    assert screens.metrics["epagent_taught_fault", NAME, "grasp"] == 1

    output = replay.ReplayOutput(as_json=False, html=(selection := ReplayReport()))
    output.verdict(screens.status.monitors["grasp"].last, None)
    report = gateway.do(lambda: selection.page(gateway.engine.stored.pipeline, []))
    for page in (*screens.pages, report):
        assert f'resembles "{NAME}"' in html.unescape(page) and "<img" not in page
    assert all(f'resembles "{NAME}"' in text for text in (*screens.terminals, *replay._bad_cycles(output)))
    assert all("1 lesson in force" in text for text in screens.terminals)
    assert "Lessons in force</dt><dd>1<" in screens.pages[1]
    assert "worn" in list(csv.DictReader(screens.csv))[-1]["fault"]
    for delimiter in ",;":
        (cells,) = csv.reader(screens.csv[-1].splitlines(), delimiter=delimiter)
        assert not [text for text in cells if text.lstrip('" ').startswith(("=", "+", "-", "@"))]

    gateway.command("clear")
    assert not [key for key in Screens(gateway).metrics if key[0] == "epagent_taught_fault"]


def test_a_verdict_stored_without_the_later_fields_reads_and_exports():
    fields = {"id": "a-1-0", "monitor": "a", "cycle": "1", "time": "t", "result": "ok", "score": 0.5}
    stored = json.dumps(fields | {"reason": "", "recipe": "", "filled": 0, "deviation": None}).encode()
    verdict = history.decode_verdict(stored)
    assert (verdict.notice, verdict.fault) == ("", None)
    assert (
        list(verdict_lines([msgspec.json.decode(stored, type=AnsweredVerdict)]))[1]
        == "t,a,1,,ok,0.5,,a-1-0,,,,,,\r\n"
    )
