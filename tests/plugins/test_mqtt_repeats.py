import struct
import zlib

import pytest

from epagent.plugin.standalone_context import apply_positions
from epagent_plugins.mqtt.packets import Publication
from epagent_plugins.mqtt.source import AcknowledgementWindow, RedeliveryFilter, RetainedFilter, _unshared
from tests.support.cell import MQTT_SOURCE, config, script_of

TOPIC = "plant/arm/ft"


def new(number, payload=b"0", topic="t"):
    return Publication(topic, payload, number.to_bytes(2), False, False, 0.0)


def again(*arguments, **options):
    return new(*arguments, **options)._replace(repeat=True)


def connection(positions, packets, session_present=True):
    """The packet ids that are taken as readings."""
    ledger = RedeliveryFilter(positions, session_present=session_present)
    apply_positions(positions, ledger.pop_changes())
    fresh = ledger.sift(packets)
    apply_positions(positions, ledger.pop_changes())
    return [int.from_bytes(packet.number) for packet in fresh]


def test_stored_messages_are_known_through_several_broken_connections():
    positions = {}
    connection(positions, [new(n) for n in range(1, 101)])
    assert connection(positions, [again(60), again(61)]) == []
    assert connection(positions, [*map(again, range(60, 102)), new(102)]) == [101, 102]
    assert connection(positions, [*map(again, range(60, 104))]) == [103]


@pytest.mark.parametrize("session_present", [True, False])
def test_ids_from_before_a_restart_of_the_broker_hide_no_reading(session_present):
    positions = {}
    connection(positions, [new(n) for n in range(1, 101)])
    connection(positions, [new(1)] if session_present else [], session_present)
    assert connection(positions, [again(2), again(3)]) == [2, 3]


def test_only_the_latest_use_of_an_id_counts_and_the_topic_too():
    positions = {}
    connection(positions, [new(1), new(2), new(1, b"1"), new(1, b"2"), new(3)])
    assert connection(positions, [again(1), again(2), again(3, topic="other")]) == [1, 2, 3]


def test_the_ledger_of_the_first_release_is_read_and_then_removed():
    positions = {"seen/7": struct.pack("<2sI", b"\0\5", zlib.crc32(b"0"))}
    assert connection(positions, [again(5), again(6), new(7)]) == [6, 7]
    assert list(positions) == ["marks/0"]
    assert connection(positions, [again(5), again(6), again(7)]) == []


def test_the_ledger_is_bounded():
    positions = {}
    connection(positions, [new(n) for n in range(1, 20_000)])
    assert len(positions) == 256 and connection(positions, [again(12_000), again(19_999)]) == []


def test_only_a_retained_message_can_be_old_news():
    latest, kept = RetainedFilter({}), new(1)._replace(retained=True)
    packets = [kept, kept, new(2), new(3, b"1"), kept, kept._replace(payload=b"2")]
    assert list(map(latest.is_news, packets)) == [True, False, True, True, False, True]


def test_tap_joins_no_shared_subscription():
    assert _unshared(["$share/g/a/#", "$queue/b", "b", "c/$share/g/d"]) == ["a/#", "b", "c/$share/g/d"]


def test_a_window_that_fills_is_waited_for_ever_more_rarely():
    window = AcknowledgementWindow(1000, is_known=False)
    for held in (1, 2, 3):
        window.note_arrival(held, held / 2)
    assert window.overdue_at(3) == pytest.approx(2.1) and not window.may_be_full(3, 2)
    window.note_pause(3, 2)
    assert window.may_be_full(3, 3.9) and not window.may_be_full(2, 3) and not window.may_be_full(3, 4)
    window.note_pause(3, 4)
    assert window.may_be_full(3, 19)
    window.note_arrival(4, 5)
    assert not window.may_be_full(3, 5) and window.may_be_full(1000, 5)


def test_a_window_of_one_stalls_nothing(make_broker, make_agent, cell):
    broker = make_broker("max_inflight_messages 1").start()
    text = config(MQTT_SOURCE, port=broker.port, mqtt='version = "3.1.1"', agent="commit_within = 15")
    agent, plant = make_agent(text).start(), broker.client()
    for reading in cell.readings("...."):
        plant.publish(TOPIC, reading)
    assert script_of(agent.events(4)) == "LLLL"


def test_a_retained_cycle_is_judged_once(mosquitto, make_agent, cell):
    plant = mosquitto.client()
    text = config(MQTT_SOURCE + "\nretained = true", port=mosquitto.port, cycle='{ by = "count" }')
    agent = make_agent(text).start()
    plant.publish(TOPIC, {"samples": cell.readings(".")}, retain=True)
    agent.events(1)
    agent.stop()
    status = agent.start().wait_for_status(lambda status: status["health"]["refused"])
    assert list(status["health"]["refused"]["sources.arm"]) == ["repeated"]
    assert status["monitors"]["grasp"]["cycles"] == 1


def test_a_skipped_retained_reading_is_counted(mosquitto, make_agent):
    mosquitto.client().publish(TOPIC, {"Fz": 1}, retain=True)
    agent = make_agent(config(MQTT_SOURCE, port=mosquitto.port)).start()
    agent.wait_for_status(lambda status: status["health"]["refused"] == {"sources.arm": {"skipped": 1}})
