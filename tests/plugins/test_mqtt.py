import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epagent.plugin import MESSAGE_BYTES
from epagent_plugins.mqtt import packets
from tests.support import wait_for
from tests.support.brokers import Cable
from tests.support.cell import BY_ID, LEARN, MQTT_SINK, MQTT_SOURCE, as_lines, config, script_of
from tests.support.other_brokers import Mosquitto, RabbitMq

TOPIC = "plant/arm/ft"


def refused(status):
    return status["health"]["refused"].get("sources.arm", {})


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_readings_published_while_the_agent_is_down_arrive(mosquitto, make_agent, cell, version):
    agent = make_agent(config(MQTT_SOURCE, port=mosquitto.port, mqtt=f'version = "{version}"')).start()
    agent.stop()
    mosquitto.client().publish(TOPIC, cell.learning() + cell.readings("." * 300 + "X"))
    assert script_of(agent.start().events(LEARN + 301)) == "L" * LEARN + "." * 300 + "X"
    assert agent.status()["health"]["refused"] == {}


def test_a_stored_reading_whose_acknowledgement_was_lost_is_not_counted_twice(
    each_broker, make_agent, cell, cleanup
):
    broker = each_broker.start()
    # The others do not send a message again as it was, so only the readings' own ids can tell.
    cycle = '{ by = "count" }' if isinstance(broker, Mosquitto) else BY_ID
    cable, plant = Cable(broker.port), broker.client()
    cleanup.callback(cable.close)
    agent, readings = (
        make_agent(config(MQTT_SOURCE, port=cable.port, cycle=cycle)).start(),
        cell.learning(),
    )
    cable.swallow_from_client = True
    plant.publish(TOPIC, readings[:37])
    agent.events(2)
    agent.kill()
    cable.cut(), cable.mend()
    plant.publish(TOPIC, readings[37:] + cell.readings(".X."))
    assert script_of(agent.start().events(LEARN + 3)) == "L" * LEARN + ".X."


def test_a_lost_session_is_reported_and_the_subscription_renewed(make_broker, make_agent, cell):
    broker = make_broker("persistence false").start()
    agent = make_agent(config(MQTT_SOURCE, port=broker.port)).start()
    broker.stop()
    broker.start()
    agent.wait_for_status(
        lambda status: refused(status) == {"lost": 1} and status["health"]["sources"]["arm"]["up"]
    )
    assert "had no session" in agent.wait_for_log("readings lost")["detail"]
    broker.client().publish(TOPIC, cell.readings("."))
    assert script_of(agent.events(1)) == "L"


def test_an_edited_topic_takes_effect(each_broker, make_agent, cell):
    broker = each_broker.start()
    agent, plant = make_agent(config(MQTT_SOURCE, port=broker.port)).start(), broker.client()
    agent.stop()
    agent.edit(f'"{TOPIC}"', '["new/+", "other"]')
    if isinstance(broker, RabbitMq):  # it does not drop the filters of an earlier connection
        agent.edit('"other"]', '"other"]\nclient_id = "new"')
    agent.start()
    for topic in (TOPIC, "new/arm", "other"):
        plant.publish(topic, cell.readings("."))
    assert [verdict["cycle"] for verdict in agent.events(2)] == ["2", "3"]


def test_a_retained_reading_is_skipped(each_broker, make_agent, cell):
    broker = each_broker.start()
    plant = broker.client()
    plant.publish(TOPIC, {"Fz": 1}, retain=True)
    agent = make_agent(config(MQTT_SOURCE, port=broker.port, cycle='{ by = "count" }')).start()
    plant.publish(TOPIC, cell.readings("."))
    assert agent.events(1)[0]["filled"] == 0


def test_unusable_messages_are_counted_and_acknowledged(each_broker, make_agent, cell):
    broker = each_broker.start()
    agent, plant = (
        make_agent(config(MQTT_SOURCE + "\nreceive_maximum = 5", port=broker.port)).start(),
        broker.client(),
    )
    plant.publish(TOPIC, ["{oops"] * 50 + [b" " * (3 * MESSAGE_BYTES)] + cell.readings("."))
    agent.events(1)
    agent.wait_for_status(lambda status: refused(status) == {"unreadable": 50, "too_large": 1})
    assert len(agent.log("refused")) == 2
    agent.stop()
    plant.publish(TOPIC, cell.readings("."))
    agent.start().events(2)
    assert refused(agent.status()) == {}


def test_states_are_published_again_on_every_connect(make_broker, make_agent):
    broker = make_broker().start()
    make_agent(config(port=broker.port, more=MQTT_SINK)).start()
    broker.client("epagent/#").wait_for_status("online")
    broker.stop()
    plant = broker.start().client("epagent/#")
    plant.wait_for_status("online")
    assert plant.wait_for_latest("/grasp/state", bool)["state"] == "learning"


@pytest.fixture
def guarded(make_broker, tmp_path):
    broker = make_broker("allow_anonymous false", f"password_file {tmp_path}/users")
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "users", "gateway", "hunter2"], check=True)
    (tmp_path / "secret").write_bytes("hunter2\r\n".encode("utf-8-sig"))
    return broker.start()


@pytest.mark.parametrize(
    "how", ['password = "hunter2"', 'password_file = "../secret"', 'password_credential = "secret"']
)
def test_a_password(guarded, make_agent, tmp_path, how):
    text = config(
        MQTT_SOURCE, port=guarded.port, mqtt=f'username = "gateway"\n{how}', agent='log_level = "debug"'
    )
    agent = make_agent(text, env={"CREDENTIALS_DIRECTORY": str(tmp_path)}).start()
    assert agent.log("source is up") and "hunter2" not in agent.log_path.read_text()


def test_a_refused_login_is_named_once(guarded, make_agent):
    agent = make_agent(
        config(MQTT_SOURCE, port=guarded.port, mqtt='username = "gateway"\npassword = "hunter3"')
    ).start()
    broker_log = guarded.folder / f"mosquitto-{guarded.port}.log"
    wait_for(lambda: broker_log.read_text().count("not authori") >= 3)
    (entry,) = agent.log("source is down")
    assert (
        "refused the login as 'gateway'" in entry["problem"] and "hunter3" not in agent.log_path.read_text()
    )


def test_a_refused_subscription_is_named(make_broker, make_agent, tmp_path):
    plugin = next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None) or pytest.skip(
        "no ACL plugin"
    )
    (tmp_path / "acl.json").write_text('{"defaultACLAccess": {"subscribe": false}}')
    broker = make_broker(f"plugin {plugin}", f"plugin_opt_config_file {tmp_path}/acl.json").start()
    agent = make_agent(config(MQTT_SOURCE, port=broker.port)).start()
    assert f"refused the subscription to '{TOPIC}'" in agent.wait_for_log("source is down")["problem"]


@pytest.fixture
def secured(make_broker, tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    for name in ("ca", "stranger", "server", "client"):
        signed = (
            "-CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        )
        own = "-addext keyUsage=keyCertSign"
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        command += f" -keyout {name}.key -out {name}.crt {signed if name in ('server', 'client') else own}"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    files = {"cafile": "ca.crt", "certfile": "server.crt", "keyfile": "server.key"}
    return make_broker(
        *(f"{key} {tmp_path / name}" for key, name in files.items()), "require_certificate true"
    ).start()


def test_tls_with_a_client_certificate(secured, make_agent, cell, tmp_path):
    tls = 'ca_file = "../ca.crt"\ncert_file = "../client.crt"\nkey_file = "../client.key"'
    agent = make_agent(config(MQTT_SOURCE, port=secured.port, mqtt=tls, more=MQTT_SINK)).start()
    publish = (
        f"mosquitto_pub -h 127.0.0.1 -p {secured.port} --cafile ca.crt --cert client.crt --key "
        f"client.key -q 1 -l -t {TOPIC}"
    )
    subprocess.run(publish.split(), cwd=tmp_path, check=True, input=as_lines(cell.readings(".")))
    assert script_of(agent.events(1)) == "L" and agent.wait_for_log("sink is up")


@pytest.mark.parametrize(
    ("tls", "problem"),
    [
        ("", "TLS|`tls`"),
        ('ca_file = "../stranger.crt"', "TLS with .* failed: .*certificate"),
        ('ca_file = "../ca.crt"', "(?i)certificate"),
        ('ca_file = "../none.crt"', "cannot use ca_file .*none.crt"),
    ],
)
def test_a_tls_failure_is_named(secured, make_agent, tls, problem):
    agent = make_agent(config(MQTT_SOURCE, port=secured.port, mqtt=tls)).start()
    assert re.search(problem, agent.wait_for_log("source is down")["problem"])


def packet(body):
    length, encoded = len(body), b""
    while length > 127:
        length, encoded = length >> 7, encoded + bytes([length & 127 | 128])
    return b"\x32" + encoded + bytes([length]) + body


@settings(max_examples=30)  # an example may feed 100,000 single bytes
@given(
    sizes=st.lists(st.sampled_from([0, 1, 127, 128, 200, 201, 20_000]), max_size=6),
    step=st.sampled_from([1, 3, 150, 10**6]),
)
def test_the_splitter_passes_whole_packets_and_cuts_only_oversized_ones(monkeypatch, sizes, step):
    monkeypatch.setattr(packets, "KEPT_BYTES", 200)
    head, pipe = b"\0\1t\0\7\2xx", packets.PacketSplitter(has_properties=True)
    data = b"".join(packet(head + b"\xff" * size) + b"\xd0\0" for size in sizes)
    passed = [found for at in range(0, len(data), step) for found in pipe.feed(data[at : at + step])]
    assert [found[:3] for found in passed[::2]] == [
        ("t", b"\xff" * min(size, 192), b"\0\7") for size in sizes
    ]
    assert passed[1::2] == [b"\xd0\0"] * len(sizes)


@given(
    pieces=st.lists(st.binary(max_size=6) | st.sampled_from([b"\x30\3", b"\x32\5\0\0"])),
    version_5=st.booleans(),
)
def test_the_splitter_meets_any_bytes_with_packets_or_a_refusal(pieces, version_5):
    pipe, taken = packets.PacketSplitter(has_properties=version_5), 0
    with suppress(ValueError):
        for piece in pieces:
            taken += sum(
                len(found if isinstance(found, bytes) else found.payload) for found in pipe.feed(piece)
            )
    assert taken <= sum(map(len, pieces))
