"""The S7 driver against python-snap7's server and, with EPAGENT_INTEROP, the original in C++."""

import asyncio
import os
import socket
import sys
from contextlib import asynccontextmanager

import pytest
from msgspec.structs import force_setattr

from epagent.plugin import BadValue, PluginError
from epagent.plugin.station.buffer import read_buffer
from epagent.plugin.station.plc import Plc
from epagent.plugin.testing import check_station
from epagent_plugins.s7 import S7Station
from epagent_plugins.s7.settings import S7Settings
from tests.support import PATIENCE, free_port, wait_for
from tests.support.plcs.s7 import PythonSnap7, Snap7Cpp
from tests.support.plcs.s7_relay import WRITE, Relay

SERVERS = [PythonSnap7, *([Snap7Cpp] if os.environ.get("EPAGENT_INTEROP") else [])]
EXTREMES = {
    "u8": 255,
    "u16": 65534,
    "u32": 2**32 - 2,
    "u64": 2**64 - 2,
    "i8": -128,
    "i16": -32767,
    "i32": -(2**31) + 1,
    "i64": -(2**63) + 1,
    "f32": -229.015625,
    "f64": 0.47,
    "bool": True,
    "text[20]": "Gehäuse 7",
}
POINTS = {kind: kind for kind in EXTREMES} | {"long": "text[254]", "curve": "f32[1000]", "last": "u16"}
BOTH_CAUSES = 'switch on "Permit access with PUT/GET.*switch off "Optimized block access"'


@pytest.fixture(scope="module", params=SERVERS)
def plc(request, tmp_path_factory):
    """Shared, so a test sets whatever it reads."""
    server = request.param(tmp_path_factory.mktemp("s7"), POINTS, pdu_size=240).start()
    yield server
    server.kill()


def driver_for(port, **keys):
    keys = {"timeout": 20} | keys
    return S7Station(S7Settings(host="127.0.0.1", port=port, read={"x": "DB10.0:u8"}, rate=1, **keys), None)


@asynccontextmanager
async def connected(plc, **keys):
    relay = await Relay(plc.port).start()
    driver = driver_for(relay.port, **keys)
    try:
        await driver.connect()
        yield driver, relay
    finally:
        await driver.close()
        relay.close()


def call(plc, method, argument, change=None):
    """Gives what one call returned, and the relay that saw it."""

    async def run():
        async with connected(plc) as (driver, relay):
            relay.change = change or relay.change
            return await getattr(driver, method)(argument), relay

    return asyncio.run(run())


def read(plc, *addresses, change=None):
    return call(plc, "read", addresses, change)[0]


def write(plc, values, change=None):
    return call(plc, "write", values, change)[1]


def with_data(reply, data):
    return reply[:8] + len(data).to_bytes(2) + reply[10:14] + data


def test_every_type_is_read(plc):
    plc.set(**EXTREMES)
    values = read(plc, *(plc.addresses[name] for name in EXTREMES))
    assert [(value, type(value)) for value in values] == [(value, type(value)) for value in EXTREMES.values()]


def test_every_type_is_written_and_nothing_else(plc):
    before = len(plc.writes())
    write(plc, {plc.addresses[name]: value for name, value in EXTREMES.items()})
    assert plc.writes()[before:] == list(EXTREMES.items())


def test_the_bytes_are_those_of_a_siemens_plc(plc):
    write(plc, {"MD0:REAL": 1.5, "MW4:INT": -2, "M6:STRING[4]": "AB", "M12:CHAR[3]": "Z"})
    assert plc.peek("M", 0, 15).hex(" ") == "3f c0 00 00 ff fe 04 02 41 42 00 00 5a 00 00"
    assert read(plc, "M12:CHAR[3]", "MW4:WORD") == ["Z", 65534]


def test_the_areas_are_told_apart_in_one_request(plc):
    for number, area in enumerate(["DB10", "M", "I", "Q"], start=1):
        plc.poke(area, 0, bytes([number]))
    values, relay = call(plc, "read", ["QB0:BYTE", "DB10.DBB0:BYTE", "I0.1", "I0.2", "MB0:BYTE", "Q0.2"])
    assert (values, len(relay.requests)) == ([4, 1, True, False, 2, True], 1)


def test_a_poll_of_scattered_signals_is_one_request(plc):
    addresses = ["DB10.0:u16", "DB10.900:u16", "DB10.2000.1", "M3.1", "M200.1", "I0.0", "Q9.7"]
    assert len(call(plc, "read", addresses)[1].requests) == 1


@pytest.mark.parametrize(("area", "prefix"), [("DB10", "DB10.DBX"), ("M", "M"), ("Q", "Q")])
def test_a_bit_is_written_alone_without_a_read(plc, area, prefix):
    for before, value, after in [(0b0101_0101, True, 0b0111_0101), (0xFF, False, 0b1101_1111)]:
        plc.poke(area, 20, bytes([0xAA, before, 0xAA]))
        (request,) = write(plc, {f"{prefix}21.5": value}).requests
        assert (request[10], request[15], int.from_bytes(request[21:24])) == (WRITE, 1, 21 * 8 + 5)
        assert plc.peek(area, 20, 3) == bytes([0xAA, after, 0xAA])


def test_neighbours_share_a_write_but_a_gap_is_left_alone(plc):
    plc.poke("M", 40, b"\xaa" * 12)
    relay = write(plc, {"MD42:REAL": 2, "MW40:INT": 1, "MW47:INT": 3.0, "M49.0": True, "MB50:BYTE": True})
    assert plc.peek("M", 40, 12).hex(" ") == "00 01 40 00 00 00 aa 00 03 ab 01 aa"
    assert len(relay.requests) == 4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("u16", 65536), ("u16", -1), ("i16", 1.5), ("u16", "7"), ("u16", float("nan")), ("f32", 1e39)],
        *[("bool", 2), ("bool", "on"), ("text[20]", "x" * 21), ("text[20]", "部品")],
    ],
)
def test_nothing_is_written_if_one_value_does_not_fit(plc, name, value):
    before = plc.writes()
    with pytest.raises(PluginError, match="does not fit DB10"):
        write(plc, {plc.addresses["u8"]: 1, plc.addresses[name]: value})
    assert plc.writes() == before


def test_an_input_is_not_written(plc):
    with pytest.raises(PluginError, match="is an input"):
        write(plc, {"I7.0": True})
    assert plc.peek("I", 7, 1) == b"\0"


@pytest.mark.parametrize("header", [b"\x04\x02", b"\x08\x09", b"AB"])
def test_a_string_of_another_length_or_place_is_neither_read_nor_written(plc, header):
    plc.poke("M", 100, header + b"abcdefgh")
    assert "M100:STRING[8]: no STRING[8] starts there" in read(plc, "M100:STRING[8]")[0].why
    with pytest.raises(PluginError, match="check the offset and the length"):
        write(plc, {"M100:STRING[8]": "12345678"})
    assert plc.peek("M", 100, 10) == header + b"abcdefgh"


def test_a_string_longer_than_the_pdu_goes_both_ways(plc):
    text = "".join(chr(33 + index % 90) for index in range(254))
    assert max(map(len, write(plc, {plc.addresses["long"]: text}).requests)) <= 240
    assert plc.get("long") == text
    assert read(plc, plc.addresses["long"]) == [text]


@pytest.mark.parametrize("kind", SERVERS)
@pytest.mark.parametrize(("pdu_size", "requests"), [(240, 19), (480, 9), (960, 5)])
def test_a_curve_is_split_by_the_negotiated_pdu(tmp_path, cleanup, kind, pdu_size, requests):
    plc = kind(tmp_path, {"part": "u32", "a": "f32[500]", "b": "f32[500]"}, pdu_size).start()
    cleanup.callback(plc.kill)
    plc.set(part=7, a=range(500), b=range(500, 1000))
    values, relay = call(plc, "read", list(plc.addresses.values()))
    assert values == [7, list(range(500)), list(range(500, 1000))]
    assert max(map(len, relay.replies)) <= pdu_size and len(relay.requests) == requests


def test_a_curve_that_changes_between_two_requests_is_found_torn(plc):
    def refill(reply):
        plc.set(curve=[2] * 1000, last=2)
        return [reply]

    async def run():
        async with connected(plc) as (driver, relay):
            relay.change = refill
            at = plc.addresses
            settings = S7Settings(
                host="127.0.0.1",
                trigger="counter",
                read={"counter": at["u16"], "force": at["curve"], "stamp": at["last"]},
                write={"result": "MW0:UINT", "done": "MW2:UINT"},
            )
            return await read_buffer(Plc(driver, settings), 1)

    plc.set(u16=1, curve=[1] * 1000, last=1)
    buffer = asyncio.run(run())
    assert set(buffer.values["force"]) == {1, 2} and "torn" in buffer.problem


def test_many_small_items_do_not_overrun_the_request(plc):
    plc.set(curve=range(1000))
    start, indexes = plc.points["curve"].start, range(0, 1000, 20)
    values, relay = call(plc, "read", [f"DB10.{start + 4 * index}:REAL" for index in indexes])
    assert values == list(indexes)
    assert max(map(len, relay.requests)) <= 240 and len(relay.requests) == 3


@pytest.mark.parametrize(
    ("address", "words"), [("DB11.0:INT", "no such block"), ("DB10.60000:INT", "out of range")]
)
def test_a_bad_address_is_named_with_its_causes(plc, address, words):
    """Alone in a request, the library reports the C++ server's refusal as "Data item is truncated"."""
    (value,) = read(plc, address)
    assert all(part in value.why for part in (address, words, "PUT/GET", "Optimized block access"))
    with pytest.raises(PluginError, match=f"127.0.0.1:.* refused the write to {address}"):
        write(plc, {address: 1})


def test_a_bad_address_spoils_no_other(plc):
    plc.set(last=9, u8=3)
    plc.poke("M", 0, b"\5")
    beyond = f"DB10.{plc.block_bytes}:INT"
    values = read(plc, plc.addresses["u8"], beyond, plc.addresses["last"], "DB11.0:u8", "MB0:BYTE")
    assert values[::2] == [3, 9, 5]
    assert beyond in values[1].why and "DB11.0:u8" in values[3].why


def test_an_array_that_runs_past_its_block_is_not_cut_short(plc):
    assert isinstance(read(plc, f"DB10.{plc.points['curve'].start}:REAL[1001]")[0], BadValue)


def put_get_is_off(reply):
    return [b"\x32\x02" + reply[2:6] + bytes(4) + b"\x81\x04"]


@pytest.mark.parametrize("change", [put_get_is_off, lambda reply: None], ids=["refuses", "hangs up"])
def test_a_plc_that_forbids_access_gets_the_remedy(plc, change):
    with pytest.raises(PluginError, match=BOTH_CAUSES):
        read(plc, "DB10.0:INT", change=change)


WRONG_REPLIES = {
    "belongs to another request": lambda reply: reply[:5] + bytes([reply[5] - 1]) + reply[6:],
    "is cut short": lambda reply: reply[:11],
    "is no S7 reply": lambda reply: b"\x72" + reply[1:],
    "not what its header says": lambda reply: reply[:-1],
    "another function": lambda reply: reply[:12] + b"\5" + reply[13:],
    "number of items": lambda reply: reply[:13] + b"\2" + reply[14:],
    "an item is missing": lambda reply: with_data(reply, b""),
    "does not have the 4 bytes": lambda reply: with_data(reply, b"\xff\4\0\x10ab"),
    "do not add up": lambda reply: with_data(reply, reply[14:-2]),
}


@pytest.mark.parametrize("words", WRONG_REPLIES)
def test_a_wrong_reply_ends_the_link(plc, words):
    async def run():
        async with connected(plc) as (driver, relay):
            relay.change = lambda reply: [WRONG_REPLIES[words](reply), reply]
            with pytest.raises(PluginError, match=f"wrong reply to a read: .*{words}"):
                await driver.read(["DB10.0:DINT"])
            with pytest.raises(PluginError, match="is closed"):
                await driver.read(["DB10.0:DINT"])

    asyncio.run(run())


def test_a_write_needs_its_confirmation(plc):
    with pytest.raises(PluginError, match="does not confirm"):
        write(plc, {"MW0:INT": 1}, lambda reply: [with_data(reply, b"")])


def test_an_empty_frame_is_no_reply(plc):
    plc.set(last=4)
    assert read(plc, plc.addresses["last"], change=lambda reply: [b"", reply]) == [4]


def test_an_unanswered_write_is_sent_once_and_the_link_is_reset(plc):
    async def run():
        async with connected(plc) as (driver, relay):
            force_setattr(driver.settings, "timeout", 0.1)  # a busy machine needs longer to connect
            relay.change = lambda reply: []
            with pytest.raises(PluginError, match=r"did not answer the write to MW0:INT in 0\.1 s"):
                await driver.write({"MW0:INT": 1})
            assert await asyncio.wait_for(relay.ending, PATIENCE) == "reset"
            assert len(relay.requests) == 1

    asyncio.run(run())


def test_rack_and_slot_reach_the_plc(plc):
    async def run():
        async with connected(plc, rack=1, slot=3) as (_, relay):
            assert b"\xc2\2\1\x23" in relay.connection_request

    asyncio.run(run())


def fails_to_connect(port, words, **keys):
    async def run():
        driver = driver_for(port, **keys)
        with pytest.raises(PluginError, match=words):
            await driver.connect()
        await driver.close()

    asyncio.run(run())


def test_an_absent_plc():
    port = free_port()
    fails_to_connect(port, f"127.0.0.1:{port}: connection refused; check `host` and `port`")


def test_a_stalled_plc(plc, cleanup):
    plc.stall()
    cleanup.callback(plc.resume)
    fails_to_connect(plc.port, "did not answer in time", timeout=0.1)


def test_a_plc_that_hangs_up_as_for_a_wrong_slot():
    async def run():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            hanging_up = asyncio.create_task(asyncio.to_thread(lambda: listener.accept()[0].close()))
            with pytest.raises(PluginError, match="rack 0, slot 1; check `rack` and `slot`"):
                await driver_for(listener.getsockname()[1]).connect()
            await hanging_up

    asyncio.run(run())


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "snap7", None)
    monkeypatch.delitem(sys.modules, "epagent_plugins.s7.link", raising=False)
    fails_to_connect(free_port(), "install epagent with its s7 extra")


@pytest.mark.parametrize("kind", SERVERS)
def test_conformance(tmp_path, cleanup, kind):
    inputs = {"counter": "u16", "part": "text[8]", "force": "f32[200]", "a": "i8", "b": "u64", "c": "i32[3]"}
    outputs = {"result": "i16", "score": "f64", "done": "u16", "alarm": "bool", "notice": "u32"}
    plc = kind(tmp_path, inputs | outputs).start()
    cleanup.callback(plc.kill)
    names = {address: name for name, address in plc.addresses.items()}
    settings = S7Settings(
        host="127.0.0.1",
        port=plc.port,
        timeout=20,
        trigger="counter",
        read={name: plc.addresses[name] for name in inputs},
        write={name: plc.addresses[name] for name in outputs},
    )
    check_station(
        S7Station,
        settings,
        lambda address: plc.get(names[address]),
        lambda address, value: plc.set(**{names[address]: value}),
    )


STATION = """
[agent]
name = "cell7"
state_dir = "state"

[sources.plc]
type = "s7"
host = "127.0.0.1"
port = {port}
timeout = 20
deadline = 60
trigger = "counter"
read = {{ counter = "{counter}", stamp = "{stamp}", part = "{part}", force = "{force}" }}
write = {{ result = "{result}", done = "{done}", part = "{echoed}" }}

[monitors.press]
sources = ["plc"]
sensors = ["force"]
samples = 200
cycle = {{ by = "message", field = "part" }}

[sinks.log]
type = "jsonl"
path = "events.jsonl"
"""


@pytest.mark.parametrize("kind", SERVERS)
def test_a_station_outlasts_an_absent_plc_a_torn_read_and_a_power_cut(tmp_path, cleanup, make_agent, kind):
    points = {"counter": "u16", "part": "text[12]", "force": "f32[200]", "stamp": "u16"}
    plc = kind(tmp_path, points | {"result": "u16", "echoed": "text[12]", "done": "u16"})
    cleanup.callback(plc.kill)

    def answer(number, stamp):
        force = [index * (200 - index) + number * (index % 7) for index in range(200)]
        plc.set(part=f"P{number}", force=force, stamp=stamp, counter=number)
        wait_for(lambda: plc.get("done") == number, agent.log_path.read_text)
        return plc.get("result"), plc.get("echoed")

    agent = make_agent(STATION.format(port=plc.port, **plc.addresses)).start()
    assert f"127.0.0.1:{plc.port}: connection refused" in str(agent.status())
    plc.start()
    assert answer(1, stamp=1) == (4, "P1")
    assert answer(2, stamp=1)[0] == 3
    assert f"127.0.0.1:{plc.port}" not in str(agent.status())
    plc.kill()
    agent.wait_for_status(lambda status: f"127.0.0.1:{plc.port}" in str(status))
    plc.start()
    assert answer(3, stamp=3) == (4, "P3")
    events = agent.events(3)
    assert [event["result"] for event in events] == ["learning", "invalid", "learning"]
    assert "torn" in str(events[1])
    agent.stop()
    assert [value for name, value in plc.writes() if name in ("done", None)] == [1, 2, 3]
