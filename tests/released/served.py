"""The part of the public surface that only a running daemon shows, in the sections of `surface.py`.

A parameter, a command's field or a signal has an entry only if it was seen to take effect.
"""

import csv
import json
import math
import re
from contextlib import ExitStack
from urllib.parse import parse_qsl, urlencode

from prometheus_client.parser import text_string_to_metric_families

from tests.released import STEP, shop
from tests.released.plant import HEADER, LEARN, Plant, csv_rows, stroke
from tests.support import wait_for
from tests.support.agents import epagent
from tests.support.brokers import Broker
from tests.support.cell import script_of
from tests.support.line import source_table
from tests.support.plcs.modbus import LibmodbusTcp
from tests.support.plcs.program import Program
from tests.support.site import PASSWORD, Site

CONFIG = """
agent = { name = "plant", state_dir = "state" }
sources.press = { type = "file", path = "press.csv", format = "csv", poll_every = 0.02 }
sinks.log = { type = "jsonl", path = "events.jsonl" }
sinks.broker = { type = "mqtt", commands = true }

[monitors.press]
sources = ["press"]
sensors = ["force", "travel"]
samples = 16
cycle = { by = "id", field = "cycle", index = "sample" }
learn = 20
"""
MORE_MONITORS = """recipe = "key"
limits = [{ name = "peak", type = "max", sensor = "force", high = 100 }]

[sources.line]
type = "file"
path = "line.csv"
format = "csv"
poll_every = 0.02

[monitors.line]
sources = ["line"]
sensors = ["force", "travel"]
samples = 16
cycle = { by = "id", field = "cycle", index = "sample" }
machine = "key"
learn = 20

[monitors.polled]
sources = ["polled"]
sensors = ["level"]
samples = 16
cycle = { by = "gate", field = "level" }
""" + "".join(
    f"""
[monitors.{name}]
sources = ["{name}"]
sensors = ["force"]
samples = 16
cycle = {{ by = "message", field = "part" }}
learn = 20
"""
    for name in ("counter", "flag")
)
BUTTONS = ("acknowledge", "accept", "reject", "relearn")
LAMPS = ("ready", "alarm", "notice", "beat_out")
ROUTES = (
    "/",
    "/actions",
    "/api/v1/curves?monitor=press&cycle=22",
    "/api/v1/openapi.json",
    "/api/v1/status",
    "/api/v1/trends?monitor=press",
    "/api/v1/verdicts",
    "/baseline?name=press&recipe=bolt",
    "/changes",
    "/compare?name=press&cycle=22",
    "/curve.json?name=press&cycle=22&sensor=force&first=0&last=9",
    "/curves.csv?name=press&cycle=22",
    "/find",
    "/find.csv",
    "/healthz",
    "/history.csv",
    "/history.csv?name=press",
    "/login",
    "/metrics",
    "/monitor?name=press",
    "/review",
    "/static/style.css",
    "/trends?name=press",
)
FILTERS = {
    "monitor": "line",
    "cycle": "3",
    "since": "2999-01-01T00:00:00Z",
    "until": "2001-01-01T00:00:00Z",
    "result": "learning",
    "recipe": "left",
    "fault": "another",
}
# Each of these values changes the answer's status, or whether the pattern is found in it. An empty one stands
# for the id of the last verdict on `press`.
PARAMETERS = (
    ("/", {"match": "line", "state": "alarm", "page": "x"}, "name=polled"),
    ("/actions", {"before": "x"}, ""),
    ("/api/v1/verdicts", FILTERS | {"limit": "0", "cursor": "1"}, ""),
    ("/api/v1/trends?monitor=press", {"span": "x", "recipe": "left"}, "peaks"),
    ("/baseline?name=press", {"recipe": "x"}, ""),
    ("/compare?name=press", {"cycle": "24", "good": "x"}, ""),
    ("/find", FILTERS | {"name": "line", "cursor": "1"}, ""),
    ("/find.csv", FILTERS | {"name": "line"}, ""),
    ("/history.csv", {"name": "line"}, ""),
    ("/login", {"next": "/marked"}, "/marked"),
    ("/monitor?name=press", {"cycle": "3"}, r"curves\.csv\S*press-3-"),
    ("/review", {"name": "x", "page": "x"}, ""),
    (
        "/trends?name=press&sensor=force",
        {"span": "x", "recipe": "left", "sensor": "travel"},
        "=force.*=travel",
    ),
)


class Served(Site):
    """A daemon with its page, a broker, and a PLC for each handshake and for polling."""

    def __init__(self, scratch, cleanup):
        self.broker, self.plcs, sources = Broker(scratch), {}, []
        cleanup.callback(self.broker.close)
        buffer = {"part": "u32", "length": "u16", "force": "f32[16]"}
        answer = {"result": "u16", "score": "f32", "part_out": "u32"}
        for name, read, write in (
            (
                "counter",
                {"counter": "u16", "stamp": "u16", **buffer, **dict.fromkeys(BUTTONS, "bool")},
                {**answer, "done": "u16", **dict.fromkeys(LAMPS, "bool")},
            ),
            ("flag", {"flag": "bool", **buffer}, {**answer, "done": "bool"}),
            ("polled", {"level": "f32"}, {}),
        ):
            self.plcs[name] = plc = LibmodbusTcp(scratch / name, read | write).start()
            cleanup.callback(plc.kill)
            sources.append(source_table(plc, read, write, name, **({} if write else {"rate": 20})))

        def make_plant(text):
            plant = Plant(scratch / "served", text, self.broker.start())
            cleanup.callback(plant.kill)
            return plant

        super().__init__(make_plant, "\n".join([CONFIG + MORE_MONITORS, *sources]))


def fields_of(path, value):
    """An entry for each field of a JSON value, at any depth."""
    yield path, {}
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from fields_of(path + STEP + name, inner)
    elif isinstance(value, list):
        for inner in value:
            if isinstance(inner, dict):
                yield from fields_of(path + STEP + "*", inner)


def columns_of(text):
    """The limits' columns come last, so a new column moves them. They are held by name."""
    names = next(csv.reader([text.removeprefix("\ufeff").partition("\n")[0]]))
    limits = [name for name in names if name.startswith("limit ")]
    return {"columns": [name for name in names if name not in limits], "limits": limits}


def _handshakes(served):
    """What the PLC finds once `done` has come, and in which order that was written."""
    for name in ("counter", "flag"):
        plc, program = served.plcs[name], Program(served.plcs[name])
        cases = [("learning", ".", 16)] * LEARN + [("ok", ".", 16), ("invalid", ".", 0), ("alarm", "b", 16)]
        for number, (case, kind, length) in enumerate(cases, 1):
            before, stamp = len(plc.writes()), {"stamp": number} if name == "counter" else {}
            program.offer(**shop.part(number, kind), length=length, **stamp)
            wait_for(lambda program=program: program.is_answered)
            written = [point for point, _ in plc.writes()[before:] if point not in LAMPS]
            score = plc.get("score")
            facts = {
                "result": plc.get("result"),
                "score": score if score < 0 else "above 1" if score > 1 else "up to 1",
                "gives the part's id back": plc.get("part_out") == number,
                "written before done": sorted(set(written[: written.index("done")])),
            }
            program.answer()
            yield name + STEP + case, facts | {"result afterwards": plc.get("result")}
            if number == LEARN:
                served.agent.wait_for_status(lambda status, name=name: status["monitors"][name]["ready"])


def _signals(served):
    """The latest part has alarmed."""
    plc = served.plcs["counter"]
    for lamp, level in (
        ("ready", True),
        ("alarm", True),
        ("notice", False),
        *(("beat_out", on) for on in (0, 1)),
    ):
        wait_for(lambda write=(lamp, level): write in plc.writes(), f"{lamp} to be {level}")
        yield "lamp" + STEP + lamp.replace("beat_out", "heartbeat"), {}
    for button, has_acted in (
        ("acknowledge", lambda state: state["alarm"]["acknowledged"]),
        ("accept", lambda state: state["lessons"] and not state["alarm"]),
        ("reject", lambda _: served.command("lessons", monitor="counter")["lessons"][-1]["kind"] == "reject"),
        ("relearn", lambda state: state["learning"]),
    ):
        plc.set(**{button: True})
        served.agent.wait_for_status(lambda status, test=has_acted: test(status["monitors"]["counter"]))
        yield "button" + STEP + button, {}


def _drift(plant):
    """Until it has brought a notice."""
    rows = (
        f"{number},{sample},left,{force + 0.01 * max(number - LEARN, 0):.2f},{travel}\n"
        for number in range(1, 121)
        for sample, (force, travel) in enumerate(stroke(number))
    )
    plant.append("line", "".join(rows))
    plant.verdict("line", 120)
    plant.client.wait_for_events("/notice", 1)


def _alarm_with_a_taught_fault(plant):
    plant.append("press", "1,0,bolt,not a number,0\n")
    assert script_of(plant.judge("press", 2, "." * LEARN + "X", "bolt"))[-1] == "X"
    plant.order("press", "reject", cycle=22, name="jam")
    plant.order("press", "clear")
    assert [verdict["fault"] for verdict in plant.judge("press", 23, "XX", "bolt")] == ["jam", "jam"]
    plant.order("press", "ack")
    plant.client.wait_for_latest("/press/alarm", lambda change: change["event"] == "acknowledged")
    plant.client.wait_for_latest("/health", lambda health: health["refused"])
    plant.client.wait_for_latest("/press/state", lambda state: state["alarm"] and state["cycles"] == 24)
    plant.wait_for_status(lambda status: status["health"]["sources"]["polled"].get("rate"))


def _topics(served):
    latecomer = served.broker.client("epagent/#", "end")
    latecomer.publish("end", "of what is retained")
    wait_for(lambda: latecomer.payloads("end") and latecomer.payloads("/press/state"))
    retained = {message.topic for message in latecomer.heard if message.retain}
    heard = {message.topic for message in list(served.agent.client.heard)}
    for topic in sorted(heard):
        if (
            topic.count("/") == 2
            or topic.split("/")[2] == "press"
            or topic.endswith(("/notice", "left/state"))
        ):
            yield topic, {"retained": topic in retained}


def _messages(plant):
    """The schemas do not say which of the fields that have a default are always sent."""
    for ending in ("verdict", "alarm", "state"):
        yield from fields_of(ending, json.loads(plant.client.payloads(f"/press/{ending}")[-1]))
    yield from fields_of("a line of the jsonl sink", plant.verdict("press", 24))


def _routes(served):
    for route in ROUTES:
        answer = served.ask(route)
        yield (
            route,
            {"status": answer.status, "is": answer.headers.get_content_type()}
            | (columns_of(answer.text) if ".csv" in route else {}),
        )
    last = served.agent.verdict("press", 24)["id"]
    for route, values, text in PARAMETERS:

        def seen(address, text=text or last):
            answer = served.ask(address)
            return answer.status, bool(re.search(text, answer.text, re.DOTALL))

        path, _, query = route.partition("?")
        without = seen(route)
        for name, value in values.items():
            if seen(f"{path}?{urlencode(dict(parse_qsl(query)) | {name: value})}") != without:
                yield path + STEP + name, {}
    bearer = {"Authorization": f"Bearer {PASSWORD}"}
    for name, route, body, headers in (
        ("done", "/api/v1/command", '{"command": "status"}', bearer),
        ("refused", "/api/v1/command", '{"command": "undo", "monitor": "press", "lesson": 99}', bearer),
        ("unreadable", "/api/v1/command", "{", bearer),
        ("not taken", "/api/v1/command", '{"command": "forget"}', bearer),
        ("no password", "/api/v1/command", '{"command": "status"}', None),
        ("done", "/login", urlencode({"user": "Night shift", "password": PASSWORD}), None),
        ("done", "/logout", "", None),
    ):
        yield f"POST {route}{STEP}{name}", {"status": served.ask(route, body, headers=headers).status}
    for name, route in (
        ("a wrong parameter", "verdicts?limit=0"),
        ("no cycle", "curves?monitor=press&cycle=x"),
    ):
        answer = served.ask(f"/api/v1/{route}")
        yield from fields_of(name, answer.json)
        yield name, {"status": answer.status}


def _metrics(served):
    for family in text_string_to_metric_families(served.get("/metrics")[1]):
        yield from (
            (each.name, {"is": family.type, "labels": sorted(each.labels)}) for each in family.samples
        )


def _printed(plant):
    """What commands print for programs, and the status with which they end."""
    recording, output = plant.folder / "recording.csv", plant.folder / "output"
    recording.write_text(HEADER + csv_rows(1, "." * LEARN + "X", "bolt"))
    for words in (
        ("check",),
        ("status", "press"),
        ("history", "press", "--last", "1"),
        ("history", "--actions", "--last", "1"),
        ("lessons", "press"),
        ("replay", f"press={recording}"),
        ("learn", f"press={recording}", "--monitor", "press", "--cycles", LEARN, "-o", f"{output}.learned"),
        ("export", "--monitor", "press", f"{output}.json"),
        ("backup", f"{output}.db"),
        ("fleet", "--wait", "0.2"),
    ):
        printed = plant.cli(*words, "--json").stdout
        name = f"epagent {words[0]}{' --actions' * ('--actions' in words)} --json"
        last = json.loads(printed if words[0] in ("check", "status", "fleet") else printed.splitlines()[-1])
        # Deeper fields of a status are in the schemas, and their names depend on the moment.
        most = 3 if words[0] in ("status", "fleet") else math.inf
        yield from (entry for entry in fields_of(name, last) if entry[0].count(STEP) <= most)
    yield from fields_of("an exported baseline", json.loads(output.with_suffix(".json").read_text()))
    for flags in ((), ("--actions",)):
        yield " ".join(("epagent history", *flags)), columns_of(plant.cli("history", *flags).stdout)
    for status, words in ((1, ("undo", "press", "99")), (2, ("shelve", "--for", "ever"))):
        epagent(words[0], "-c", plant.config, *words[1:], status=status)
        yield f"exit status {status}", {}


def _orders(plant):
    """Each command with each field that the manual gives it."""
    plant.order("press", "clear")
    assert script_of(plant.judge("press", 25, "oo", "bolt")) == "XX"

    def of_lessons(field):
        return lambda: plant.order("press", "lessons")[field]

    def alarm():
        return plant.status()["monitors"]["press"]["alarm"]["id"]

    def numbers():
        return [lesson["number"] for lesson in of_lessons("lessons")()]

    bolt, revision = {"recipe": "bolt"}, of_lessons("revision")
    baseline = plant.order("press", "export")["baseline"]
    for command, fields in (
        ("status", {}),
        ("ack", {"alarm": alarm}),
        ("accept", {"alarm": alarm, "dry_run": True}),
        ("reject", {"alarm": True, "name": "dry", "dry_run": True}),
        ("dismiss", {"cycle": [25, "26"]}),
        ("dismiss", {"cycle": "25", "cancel": True}),
        ("reject", {"cycle": [25, 26], "name": "dry", "alike": True}),
        ("lessons", bolt),
        ("undo", {"lesson": numbers, **bolt}),
        ("clear", {}),
        ("accept", {"cycle": [25, 26], "alike": True}),
        ("rollback", {"revision": revision, **bolt}),
        ("shelve", {"seconds": 900}),
        ("unshelve", {}),
        ("relearn", {"pause": True, "revision": revision, **bolt}),
        ("relearn", {"cancel": True, **bolt}),
        ("export", bolt),
        ("import", {"baseline": baseline, "keep_faults": True, **bolt}),
        ("rollback", {"whole": True}),
        ("forget", bolt),
    ):
        given = {name: value() if callable(value) else value for name, value in fields.items()}
        reply = plant.ask("press", command, by="setter", **given)
        name = " ".join([command, *fields])
        yield name, {"ok": reply["ok"]}
        yield from ((name + STEP + field, {}) for field in reply)


def describe(scratch):
    with ExitStack() as cleanup:
        served = Served(scratch, cleanup)
        plant = served.agent
        station = dict(_handshakes(served)) | dict(_signals(served))
        _drift(plant)
        _alarm_with_a_taught_fault(plant)
        return {
            "station": station,
            "topics": dict(_topics(served)),
            "messages": dict(_messages(plant)),
            "routes": dict(_routes(served)),
            "metrics": dict(_metrics(served)),
            "printed": dict(_printed(plant)),
            "orders": dict(_orders(plant)),
        }
