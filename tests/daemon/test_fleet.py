import json
import re
import shutil
from pathlib import Path

import jsonschema
import pytest

from tests.support import schemas, wait_for
from tests.support.agents import epagent
from tests.support.brokers import Cable
from tests.support.cell import LEARN, MQTT_SINK, Cell, append, config

BRIDGE = re.search(
    r"```conf\n(.*?)```", (Path(__file__).parents[2] / "docs/fleet.md").read_text(), re.DOTALL
)[1]


def bridged(make_broker, name, port, gateway):
    """A gateway's own broker, set up as the manual says."""
    text = (
        BRIDGE.replace("central.example:1883", f"127.0.0.1:{port}")
        .replace("cell7-gateway", gateway)
        .replace("cell7", name)
    )
    lines = [line for line in text.splitlines() if line and not line.startswith(("#", "restart_timeout"))]
    return make_broker(*lines, "restart_timeout 1").start()


def wait_for_fleet(broker, accept, *flags):
    """`fleet` shows what has come when its wait is over, so one look may miss what is on its way."""
    shown = []

    def look():
        shown.append(epagent("fleet", "--port", broker.port, "--wait", 0.2, *flags).stdout)
        return accept(shown[-1])

    wait_for(look, lambda: f"another fleet than:\n{shown[-1]}")
    return shown[-1]


def wait_for_members(broker, names, accept):
    """Waits until these agents are there with all their topics and pass, and returns them."""

    def passes(shown):
        found = json.loads(shown)["agents"]
        whole = {
            name for name, a in found.items() if a["health"] and a["monitors"] and a["status"] != "unknown"
        }
        return whole == set(names) and accept(found)

    return json.loads(wait_for_fleet(broker, passes, "--json"))["agents"]


def test_three_gateways_with_one_link_cut_and_restored(mosquitto, make_broker, make_agent, cleanup):
    office, cable, agents = mosquitto.client("epagent/#", "epagent-link/#"), Cable(mosquitto.port), {}
    cleanup.callback(cable.close)
    for name in "abc":
        broker = bridged(make_broker, name, cable.port if name == "c" else mosquitto.port, name)
        text = config(port=broker.port, more=MQTT_SINK + "commands = true").replace("cell7", name)
        agents[name] = make_agent(text, name).launch()
    for name, agent in agents.items():
        append(agent.folder / "a.in", Cell().learning())
        office.wait_for_latest(f"/{name}/grasp/state", lambda state: state["ready"])
        office.wait_for_latest(f"/{name}/health", lambda health: health["started"])

    cable.cut()
    wait_for(lambda: office.payloads("epagent-link/c")[-1:] == [b"0"])
    for name in "bc":
        append(agents[name].folder / "a.in", Cell(1).readings("X...X"))
        agents[name].events(LEARN + 5)
    office.wait_for_latest("/b/grasp/state", lambda state: state["cycles"] == LEARN + 5)
    expected = r"a: online\n  grasp: OK\nb: online\n  grasp: ALARM: Fz is .*\nc: unreachable"
    shown = wait_for_fleet(mosquitto, lambda shown: re.search(expected, shown))
    assert shown.endswith("3 agents, 2 online, 1 alarm\n")

    cable.mend()
    assert office.wait_for_events("/c/grasp/alarm", 3) == agents["c"].events(3, "event")
    office.publish("epagent/c/grasp/command", "ack")
    office.wait_for_latest("/c/grasp/state", lambda state: state["alarm"] and state["alarm"]["acknowledged"])
    wait_for(lambda: office.payloads("epagent-link/c")[-1] == b"1")
    found = wait_for_members(mosquitto, "abc", bool)
    assert [(a["reachable"], a["monitors"]["grasp"]["state"]) for a in found.values()].count(
        (True, "alarm")
    ) == 2
    assert not any(agent["health"]["warnings"] for agent in found.values())


def test_a_retained_command_does_not_run_behind_the_bridge(mosquitto, make_broker, make_agent, cleanup):
    office, cable, topic = (
        mosquitto.client("epagent/#", "epagent-link/#"),
        Cable(mosquitto.port),
        "epagent/a/grasp/command",
    )
    cleanup.callback(cable.close)
    local = bridged(make_broker, "a", cable.port, "a")
    agent = make_agent(
        config(port=local.port, more=MQTT_SINK + "commands = true").replace("cell7", "a")
    ).start()
    office.wait_for_status("online")

    def wait_for_refusals(count):
        agent.wait_for_status(
            lambda s: s["health"]["refused"].get("sinks.plant", {}).get("undelivered", 0) >= count
        )

    office.publish(topic, "clear", retain=True)
    wait_for_refusals(1)
    cable.cut()
    wait_for(lambda: office.payloads("epagent-link/a")[-1:] == [b"0"])
    office.publish(topic, "clear", retain=True)
    cable.mend()
    wait_for_refusals(3)  # the one that waited, and its copy for the renewed subscription
    office.publish(topic, {"command": "ack", "id": "plain"})
    office.wait_for_latest("/reply", lambda reply: reply["id"] == "plain")
    assert len(set(office.payloads("/reply"))) == 1


@pytest.mark.parametrize("how", ["on one broker", "cloned", "behind bridges"])
def test_two_agents_with_one_name_are_reported(mosquitto, make_broker, make_agent, how):
    brokers = [
        bridged(make_broker, "cell7", mosquitto.port, g) if how == "behind bridges" else mosquitto
        for g in "ab"
    ]
    office = mosquitto.client("epagent/#")
    first, second = (
        make_agent(config(port=b.port, more=MQTT_SINK), name) for b, name in zip(brokers, "ab", strict=True)
    )
    first.start()
    office.wait_for_status("online")
    if how == "cloned":
        (second.folder / "state").mkdir()
        shutil.copy(first.folder / "state/instance", second.folder / "state")
    second.start()
    assert "named 'cell7'" in first.wait_for_log("sink warning")["problem"]
    wait_for_members(mosquitto, ["cell7"], lambda found: found["cell7"]["health"]["warnings"])
    second.stop()
    if how != "behind bridges":
        wait_for_members(mosquitto, ["cell7"], lambda found: found["cell7"]["status"] == "online")


def test_a_stop_or_a_kill_shows_as_offline_and_a_restart_is_no_namesake(broker, make_agent):
    office, agent = broker.client("epagent/#"), make_agent(config(port=broker.port, more=MQTT_SINK))
    for end in (agent.stop, agent.kill, agent.stop):
        agent.start()
        office.wait_for_status("online")
        end()
        office.wait_for_status("offline")
        assert agent.log("sink warning") == []


@pytest.mark.parametrize("topic", schemas.TYPES)
def test_the_published_schema_is_current(topic):
    assert json.loads((schemas.FOLDER / f"{topic}.json").read_text()) == schemas.schema(topic)


def test_real_payloads_are_strict_json_and_fit_their_schemas(broker, make_agent, cell):
    office, agent = (
        broker.client("epagent/#"),
        make_agent(config(port=broker.port, more=MQTT_SINK + "commands = true")).start(),
    )
    office.wait_for_status("online")
    append(
        agent.folder / "a.in",
        cell.learning() + [r | {"Fz": float("nan")} for r in cell.readings(".")] + cell.readings("X"),
    )
    office.wait_for_latest("/state", lambda state: state["alarm"])
    office.publish("epagent/cell7/grasp/command", {"command": "shelve", "seconds": 60, "id": "1"})
    office.wait_for_latest("/reply", bool), office.wait_for_events("/alarm", 2)
    for topic in schemas.TYPES:
        validator = jsonschema.Draft202012Validator(
            json.loads((schemas.FOLDER / f"{topic}.json").read_text())
        )
        assert office.payloads(f"/{topic}") and not validator.is_valid({"id": 5, "run": 5})
        for payload in office.payloads(f"/{topic}"):
            validator.validate(json.loads(payload, parse_constant=pytest.fail))
