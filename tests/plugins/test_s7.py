"""The S7 driver against python-snap7's server and, with EPAGENT_INTEROP, the original in C++."""

import asyncio
import socket
from contextlib import asynccontextmanager

import pytest
from msgspec.structs import force_setattr

from epagent.plugin import BadValue, PluginError
from epagent.plugin.station.buffer import read_buffer
from epagent.plugin.station.plc import Plc
from epagent_plugins.s7 import S7Station
from epagent_plugins.s7.settings import S7Settings
from tests.support import PATIENCE
from tests.support.plcs import INTEROP
from tests.support.plcs.s7 import PythonSnap7, Snap7Cpp
from tests.support.plcs.s7_relay import WRITE, Relay

SERVERS = [PythonSnap7, *([Snap7Cpp] if INTEROP else [])]
POINTS = {
    "u8": "u8",
    "u16": "u16",
    "short": "text[20]",
    "long": "text[254]",
    "curve": "f32[1000]",
    "last": "u16",
}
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


@pytest.mark.parametrize("text", ["x" * 21, "部品"])
def test_nothing_is_written_if_a_text_does_not_fit(plc, text):
    before = plc.writes()
    with pytest.raises(PluginError, match="does not fit DB10"):
        write(plc, {plc.addresses["u8"]: 1, plc.addresses["short"]: text})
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
    assert set(buffer.values["force"]) == {1, 2} and buffer.has_changed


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
    "not an S7 reply": lambda reply: b"\x72" + reply[1:],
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
