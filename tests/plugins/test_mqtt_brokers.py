"""What differs between brokers: access lists, limits, retained messages and QoS 2."""

import asyncio
import re
import socket
import ssl
import subprocess

import pytest
from structlog.testing import capture_logs

from epagent.plugin import PluginError
from epagent_plugins.mqtt.connection import MqttSession, connect
from epagent_plugins.mqtt.publisher import KnownRefusals, Publisher
from epagent_plugins.mqtt.settings import BrokerSettings
from tests.support import PATIENCE, free_port, wait_for
from tests.support.agents import epagent
from tests.support.cell import LEARN, MQTT_SINK, MQTT_SOURCE, append, config, script_of
from tests.support.other_brokers import LOGIN, Mosquitto, RabbitMq

ROOT = "epagent/cell7"


def raise_alarm(agent, cell):
    append(agent.folder / "a.in", cell.learning() + cell.readings(".X"))


def wait_for_warning(agent, pattern):
    return agent.wait_for_status(lambda s: re.search(pattern, " ".join(s["health"]["warnings"])))["health"]


def retained(broker, topic):
    """The marker comes after whatever the subscription brought."""
    client = broker.client(topic, "marker")
    client.publish("marker", "x")
    wait_for(lambda: client.payloads("marker"))
    return client.payloads(topic)


def test_refused_topics_are_counted_and_hold_up_no_alarm(each_broker, make_agent, cell):
    broker = each_broker.restrict(["health", "verdict", "monitors"]).start()
    office = broker.client("epagent/#")
    agent = make_agent(config(port=broker.port, mqtt=LOGIN, more=MQTT_SINK + "commands = true")).start()
    raise_alarm(agent, cell)
    assert office.wait_for_events("/alarm", 1) == agent.events(1, "event")
    agent.wait_for_status(lambda s: s["health"]["refused"] == {"sinks.plant": {"undelivered": LEARN + 2}})
    health = wait_for_warning(agent, f"refuses {ROOT}/health .*{ROOT}/grasp/verdict .*access list")
    assert health["sinks"]["plant"] == {"up": True, "problem": "", "restarts": 0}
    office.wait_for_latest("/state", lambda state: state["alarm"])
    office.wait_for_status("online")
    wait_for(lambda: office.publish(f"{ROOT}/grasp/command", "ack") or office.payloads("/reply"))


def test_an_account_that_may_only_publish_gets_its_alarms_out(each_broker, make_agent, cell):
    broker = each_broker.restrict(subscribe=False).start()
    office = broker.client("epagent/#")
    agent = make_agent(config(port=broker.port, mqtt=LOGIN, more=MQTT_SINK + "commands = true")).start()
    raise_alarm(agent, cell)
    office.wait_for_events("/alarm", 1), office.wait_for_events("/verdict", LEARN + 2)
    office.wait_for_status("online")
    if not isinstance(broker, Mosquitto):  # which grants the subscription, and passes nothing on
        wait_for_warning(agent, "refused the subscription to .*command")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_broker_without_retained_messages_and_qos_1(make_broker, make_agent, cell, version):
    broker = make_broker("retain_available false", "max_qos 0").start()
    office = broker.client("epagent/#")
    agent = make_agent(config(port=broker.port, mqtt=f'version = "{version}"', more=MQTT_SINK)).start()
    raise_alarm(agent, cell)
    office.wait_for_events("/alarm", 1), office.wait_for_events("/verdict", LEARN + 2)
    assert wait_for_warning(agent, "only QoS 0.*retains nothing")["refused"] == {}
    agent.kill()
    office.wait_for_status("offline")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_state_that_outgrows_the_packet_limit_does_not_stay_ok(make_broker, make_agent, cell, version):
    broker = make_broker("max_packet_size 600").start()
    office = broker.client("epagent/#")
    office.publish(f"{ROOT}/grasp/state", {"state": "ok"}, retain=True)
    agent = make_agent(config(port=broker.port, mqtt=f'version = "{version}"', more=MQTT_SINK)).start()
    raise_alarm(agent, cell)
    office.wait_for_events("/alarm", 1), office.wait_for_events("/verdict", LEARN + 2)
    wait_for_warning(agent, "refuses .*grasp/state")
    wait_for(lambda: office.payloads("/state")[-1] == b"")


def through_outlet(port, messages, version="auto"):
    async def publish():
        settings = BrokerSettings(port=port, version=version)
        publisher = Publisher(settings, MqttSession("test", print), KnownRefusals(), lambda: None)
        try:
            await publisher.open()
            return await publisher.publish(messages)
        finally:
            publisher.close()

    return asyncio.run(asyncio.wait_for(publish(), PATIENCE))


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize("limit", ["max_packet_size 600", "message_size_limit 600"])
def test_only_what_is_too_large_is_skipped(make_broker, version, limit):
    broker = make_broker(limit).start()
    office, sizes = broker.client("t"), [1, 700, 591, 800, 2]
    answers = through_outlet(broker.port, [("t", bytes(size)) for size in sizes], version)
    if (version, limit) != ("3.1.1", "message_size_limit 600"):  # which confirms what it drops
        assert [bool(why) for why in answers] == [size > 600 for size in sizes]
    wait_for(lambda: set(map(len, office.payloads("t"))) == {1, 591, 2})


class Scripted(asyncio.Protocol):
    """A mock for what no broker here can be set to do. It answers each packet with `answer(packet)`."""

    def __init__(self, answer):
        self._answer = answer

    def connection_made(self, transport):
        self._transport = transport

    def data_received(self, data):
        reply = self._answer(data)
        self._transport.close() if reply is None else self._transport.write(reply)


def with_mock(answer, work):
    async def run():
        async with await asyncio.get_running_loop().create_server(
            lambda: Scripted(answer), "127.0.0.1", 0
        ) as server:
            return await work(BrokerSettings(port=server.sockets[0].getsockname()[1]))

    return asyncio.run(asyncio.wait_for(run(), PATIENCE))


CONNACK = b"\x20\3\0\0\0"


@pytest.mark.parametrize("trouble", ["a link that drops", "a full queue"])
def test_passing_trouble_is_no_refusal(trouble):
    def answer(packet):
        if packet[0] == 0x10:
            return CONNACK
        return b"\x40\3" + packet[-4:-2] + b"\x97" if trouble == "a full queue" else None

    async def work(settings):
        publisher = Publisher(settings, MqttSession("test", print), KnownRefusals(), lambda: None)
        await publisher.open()
        with pytest.raises(PluginError, match=r"was lost|Quota"):
            await publisher.publish([("m/alarm", b"x")])

    with_mock(answer, work)


def test_a_broker_that_was_only_starting_gets_the_best_offer():
    hang_ups = [None] * 3

    async def work(settings):
        connection = await connect(settings, MqttSession("test", print, will=("t", b"offline")))
        connection.close()
        return connection.is_version_5, connection.limits.qos, connection.limits.retain

    def answer(packet):
        return hang_ups.pop() if hang_ups else CONNACK if b"MQTT\5" in packet else b"\x20\2\0\0"

    assert with_mock(answer, work) == (True, 1, True)


def test_the_reason_is_named_when_each_address_of_a_host_fails(monkeypatch):
    addresses = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", free_port())) for _ in range(2)]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: addresses)
    with pytest.raises(PluginError, match=r"cannot connect to localhost:\d+: Connection refused$"):
        asyncio.run(connect(BrokerSettings(host="localhost", port=free_port()), MqttSession("test", print)))


def test_the_keepalive_session_and_filter_limits_of_a_cloud_broker():
    filters, pinged = [], asyncio.Event()

    def answer(packet):
        if packet[0] == 0x10:  # keepalive 1 s, session 3600 s
            return b"\x20\x0b\0\0\x08\x13\0\1\x11\0\0\x0e\x10"
        if packet[0] == 0x82:
            filters.append(count := packet.count(b"t/"))
            return bytes([0x90, 3 + count]) + packet[2:4] + b"\0" + b"\1" * count
        pinged.set()
        return b""

    async def work(settings):
        connection = await connect(settings, MqttSession("test", print, keep_seconds=86400))
        assert await connection.subscribe([f"t/{n}" for n in range(10)]) == [1] * 10
        await asyncio.wait_for(pinged.wait(), settings.keepalive - 5)
        connection.close()

    with capture_logs() as logs:
        with_mock(answer, work)
    assert filters == [8, 2] and [entry["seconds"] for entry in logs] == [3600]


def test_an_authority_without_key_usage_and_alpn(tmp_path, monkeypatch):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -x509 {key} -subj /CN=ca -keyout ca.key -out ca.crt",
        f"req {key} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    serving, usual, agreed = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context, []
    serving.load_cert_chain(tmp_path / "server.crt", tmp_path / "server.key")
    serving.set_alpn_protocols(["x-amzn-mqtt-ca"])

    def as_from_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    async def serve(reader, writer):
        agreed.append(writer.get_extra_info("ssl_object").selected_alpn_protocol())
        await reader.read(1000)
        writer.write(CONNACK)
        await reader.read(1000)
        writer.close()

    async def run():
        async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=serving) as server:
            port, ca_file = server.sockets[0].getsockname()[1], tmp_path / "ca.crt"
            settings = BrokerSettings(host="localhost", port=port, ca_file=ca_file, alpn="x-amzn-mqtt-ca")
            (await connect(settings, MqttSession("test", print))).close()

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    asyncio.run(run())
    assert agreed == ["x-amzn-mqtt-ca"]


def test_readings_at_qos_2_are_taken_once(each_broker, make_agent, cell):
    broker = each_broker.start()
    agent, plant = make_agent(config(MQTT_SOURCE, port=broker.port)).start(), broker.client()
    qos = 1 if isinstance(broker, RabbitMq) else 2  # it has no QoS 2
    for count, script in ((LEARN, None), (LEARN + 2, ".X")):
        agent.stop()
        plant.publish("plant/arm/ft", cell.readings(script) if script else cell.learning(), qos=qos)
        agent.start().events(count)
    assert script_of(agent.events()) == "L" * LEARN + ".X"
    health = agent.status()["health"]
    assert health["sources"]["arm"] == {"up": True, "problem": "", "restarts": 0}


def test_a_message_at_qos_2_is_acknowledged_and_completed():
    heard, completed = [], asyncio.Event()

    def answer(packet):
        if packet == b"\x70\2\0\7":
            completed.set()
        return {b"\x50\2\0\7": b"\x62\2\0\7", b"\xc0\0": b"\x34\7\0\1t\0\7\0x\xd0\0"}.get(
            packet, CONNACK if packet[0] == 0x10 else b""
        )

    async def work(settings):
        connection = await connect(settings, MqttSession("test", heard.append))
        await connection.ping()
        connection.acknowledge(heard)
        await completed.wait()
        connection.close()

    with_mock(answer, work)
    assert [message.payload for message in heard] == [b"x"]


def test_a_command_that_is_published_retained_is_not_run(mosquitto, make_agent):
    office = mosquitto.client("epagent/#")
    agent = make_agent(
        config(port=mosquitto.port, more=MQTT_SINK + 'commands = true\nclient_id = "own-id"')
    ).start()
    office.wait_for_status("online")
    office.publish(f"{ROOT}/grasp/command", {"command": "ack", "id": "retained"}, retain=True)
    office.publish(f"{ROOT}/grasp/command", {"command": "ack", "id": "plain"})
    office.wait_for_latest("/reply", lambda reply: reply["id"] == "plain")
    assert len(office.payloads("/reply")) == 1
    agent.wait_for_status(lambda status: status["health"]["refused"] == {"sinks.plant": {"undelivered": 1}})
    assert " as own-id " in mosquitto.log_path.read_text()


def test_a_monitor_renamed_during_a_stop_is_cleared_and_fleet_sees_the_alarm(each_broker, make_agent, cell):
    broker = each_broker.start()
    office, agent = broker.client("epagent/#"), make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    office.wait_for_status("online")
    agent.stop()
    assert office.payloads("/grasp/state")[-1]
    agent.edit("monitors.grasp", "monitors.lift")
    raise_alarm(agent.start(), cell)
    office.wait_for_latest("/lift/state", lambda state: state["alarm"])
    wait_for(lambda: office.payloads("/grasp/state")[-1] == b"")
    assert retained(broker, f"{ROOT}/grasp/state") == []
    wait_for(lambda: "1 agent, 1 online, 1 alarm" in agent.cli("fleet", "--wait", 0.2).stdout)


def test_a_state_left_by_a_release_without_the_list_of_monitors_is_cleared(broker, make_agent):
    office = broker.client("epagent/#")
    office.publish(f"{ROOT}/gone/state", {"state": "ok"}, retain=True)
    make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    wait_for(lambda: office.payloads("/gone/state")[-1:] == [b""])
    assert office.wait_for_latest("/monitors", bool) == ["grasp"]


def test_fleet_does_not_call_silence_no_alarms(broker):
    done = epagent("fleet", "--port", broker.port, "--wait", 0.05)
    assert "0 alarms" not in done.stdout and "--agent" in done.stderr
    shown = epagent("fleet", "--port", broker.port, "--wait", 0.05, "--agent", "cell9").stdout
    assert "cell9: unknown" in shown and "0 alarms" in shown and shown.endswith("seen\n")
