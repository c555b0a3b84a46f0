"""The Modbus driver against libmodbus. tests/station/test_drivers.py has what all drivers share."""

import asyncio
import io
import itertools
import logging
import os
import re
import select
import socket
import subprocess
import threading
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
import serial

import epagent_plugins.modbus
from epagent.plugin import BadValue, PluginError
from epagent_plugins.modbus import ModbusStation
from tests.support import wait_for
from tests.support.plcs.modbus import SIZE, LibmodbusRtu, LibmodbusTcp
from tests.support.plcs.program import Program

README = Path(epagent_plugins.modbus.__file__).with_name("README.md")
BOTH = pytest.mark.parametrize("kind", [LibmodbusTcp, LibmodbusRtu])
ORDERS = list(itertools.product(["big", "little"], repeat=2))


@pytest.fixture
def make_plc(tmp_path, cleanup):
    folders = itertools.count()

    def make(points=None, kind=LibmodbusTcp, **options):
        plc = kind(tmp_path / str(next(folders)), points or {}, **options).start()
        cleanup.callback(plc.kill)
        return plc

    return make


def settings(**keys):
    keys = {"read": {"x": "0:u16"}, "rate": 1, "timeout": 20} | keys
    return msgspec.convert({k: v for k, v in keys.items() if k != "type"}, ModbusStation.settings_type)


class Link:
    """A driver with blocking calls."""

    def __init__(self, runner, keys):
        self.warnings = []
        log = SimpleNamespace(warning=lambda _event, problem: self.warnings.append(problem))
        self.driver, self.run = ModbusStation(settings(**keys), SimpleNamespace(log=log)), runner.run

    def read(self, *addresses):
        return self.run(self.driver.read(addresses))

    def impatient(self):
        """Only now, as a busy host may take longer to connect."""
        msgspec.structs.force_setattr(self.driver.settings, "timeout", 0.2)
        return self

    def __getattr__(self, name):
        return lambda *arguments: self.run(getattr(self.driver, name)(*arguments))


@pytest.fixture
def connect(cleanup):
    runner = cleanup.enter_context(asyncio.Runner())

    def make(plc=None, **keys):
        link = Link(runner, (plc.keys if plc else {}) | keys)
        cleanup.callback(link.close)
        link.connect()
        return link

    return make


def requests_for(plc, link, *addresses):
    before = plc.memory.requests
    link.read(*addresses)
    return plc.memory.requests - before


def mbpoll(plc, *arguments):
    command = ["mbpoll", "-1", "-q", "-p", str(plc.port), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_four_tables_and_a_registers_bits_are_kept_apart(make_plc, connect):
    plc = make_plc()
    plc.memory.holding[3], plc.memory.input[3], plc.memory.coil[12], plc.memory.discrete[3] = 0x8002, 7, 1, 1
    link = connect(plc)
    assert link.read("3:u16", "input:3:u16", "input:3:bit2") == [0x8002, 7, True]
    assert link.read("3:bit0", "3:bit1", "3:bit15") == [False, True, True]
    assert link.read("coil:3", "coil:12", "discrete:3", "discrete:12") == [False, True, True, False]


@pytest.mark.parametrize(
    ("word", "byte", "registers"),
    [
        ("big", "big", [0x0102, 0x0304, 0x0506, 0x0708]),
        ("little", "big", [0x0708, 0x0506, 0x0304, 0x0102]),
        ("big", "little", [0x0201, 0x0403, 0x0605, 0x0807]),
        ("little", "little", [0x0807, 0x0605, 0x0403, 0x0201]),
    ],
)
def test_each_order_moves_long_numbers_only(word, byte, registers, make_plc, connect):
    plc = make_plc()
    link = connect(plc, word_order=word, byte_order=byte)
    link.write({"0:u64": 0x0102030405060708, "4:u16": 1, "5:text[2]": "AB"})
    assert plc.memory.holding[:6] == [*registers, 1, 0x4142]
    assert link.read("0:u64", "4:u16", "5:text[2]") == [0x0102030405060708, 1, "AB"]


def test_text_ends_at_a_zero_or_its_length_and_has_its_own_order(make_plc, connect):
    plc = make_plc()
    plc.memory.holding[:3] = [0x4241, 0x4443, 0x5800]
    link = connect(plc, text_order="little")
    assert link.read("0:text[6]", "0:text[3]") == ["ABCD", "ABC"]
    assert link.describe("0:text[4]")[1:] == [
        "text_order = \"big\": 'BADC'",
        "text_order = \"little\": 'ABCD'  <- configured",
    ]
    link.write({"0:text[6]": "Z"})
    assert plc.memory.holding[:3] == [0x005A, 0, 0]


@pytest.mark.parametrize(("order", "flags"), [("big", ["-B"]), ("little", [])])
def test_floats_and_numbering_agree_with_mbpoll(order, flags, make_plc, connect):
    plc = make_plc()
    link = connect(plc, word_order=order)
    link.write({"0:f32": 229.01})
    assert mbpoll(plc, "-t", "4:float", "-r", "1", *flags, "127.0.0.1").split()[-1] == "229.01"
    mbpoll(plc, "-t", "4:float", "-r", "11", *flags, "127.0.0.1", "0.47")
    assert link.read("10:f32") == [np.float32(0.47)]


def test_describe_shows_all_four_orders_with_their_keys(make_plc, connect):
    plc = make_plc()
    plc.memory.holding[:2] = [0x028F, 0x4365]
    assert connect(plc).describe("0:f32") == [
        "holding registers 0 to 1 (40001 to 40002)",
        'ABCD, word_order = "big", byte_order = "big": 2.105064e-37  <- configured',
        'CDAB, word_order = "little", byte_order = "big": 229.01',
        'BADC, word_order = "big", byte_order = "little": -6.428997e-30',
        'DCBA, word_order = "little", byte_order = "little": 5.771872e+22',
    ]


@pytest.mark.parametrize(("word", "byte"), ORDERS[1:])
@pytest.mark.parametrize("curve", [np.arange(1.0, 16), 3 * np.sin(np.arange(1.0, 51))], ids=["whole", "sine"])
def test_a_curve_in_the_wrong_order_is_refused(word, byte, curve, make_plc, connect):
    plc = make_plc({"F": f"f32[{len(curve)}]"})
    plc.set(F=curve)
    (value,) = connect(plc, word_order=word, byte_order=byte).read(plc.addresses["F"])
    assert "`word_order`" in value.why and "epagent tap" in value.why


def test_after_a_refusal_a_flat_curve_in_the_wrong_order_is_refused_too(make_plc, connect):
    plc = make_plc({"F": "f32[15]"})
    link = connect(plc, word_order="little")
    for curve in (np.arange(1, 16), np.ones(15)):
        plc.set(F=curve)
        assert isinstance(link.read("0:f32[15]")[0], BadValue)


def test_one_float_in_the_wrong_order_warns_once(make_plc, connect):
    plc = make_plc({"F": "f32"})
    plc.set(F=0.47)
    link = connect(plc, word_order="little")
    assert link.read("0:f32") == link.read("0:f32") == [pytest.approx(-2.3337e-17, rel=1e-4, abs=0)]
    (warning,) = link.warnings
    assert "40001" in warning and "epagent tap" in warning


@pytest.mark.parametrize(
    "curve",
    [
        np.zeros(50),
        5 * 0.13 ** np.arange(50),
        np.sin(np.pi * np.arange(50)),
        np.linspace(1, 9, 50) * 1e-19,
        [3.4e38] * 25 + [*range(25)],
        [np.nan, np.inf] * 25,
    ],
    ids=["zeros", "decay", "rounding", "tiny", "overrange", "not finite"],
)
def test_odd_but_real_curves_are_not_refused(curve, make_plc, connect):
    plc = make_plc({"F": "f32[50]"})
    plc.set(F=curve)
    np.testing.assert_array_equal(connect(plc).read("0:f32[50]")[0], np.float32(curve))


def test_an_order_that_has_proved_right_is_trusted(make_plc, connect):
    plc = make_plc({"F": "f32[15]"})
    link = connect(plc)
    plc.set(F=np.arange(1, 16))
    link.read("0:f32[15]")
    plc.memory.holding[:30] = [0, *plc.memory.holding[:29]]
    assert isinstance(link.read("0:f32[15]")[0], list)
    assert isinstance(connect(plc).read("0:f32[15]")[0], BadValue)


@BOTH
def test_long_arrays_take_the_fewest_requests(kind, make_plc, connect):
    plc = make_plc({"F": "f32[1000]", "n": "u16[129]", "wide": "f64[40]"}, kind)
    values = {"F": [n / 4 for n in range(1000)], "n": list(range(129)), "wide": [n / 7 for n in range(40)]}
    plc.set(**values)
    link = connect(plc)
    assert link.read(*reversed(plc.addresses.values())) == list(reversed(values.values()))
    assert [requests_for(plc, link, address) for address in plc.addresses.values()] == [17, 2, 2]


def test_no_request_parts_a_number(make_plc, connect):
    plc = make_plc()
    plc.memory.most_registers = 124  # 125 would end inside one
    assert connect(plc).read("0:f32[200]") == [[0.0] * 200]


def test_small_gaps_are_read_across_until_the_plc_refuses_one(make_plc, connect):
    plc = make_plc()
    plc.memory.holding[0], plc.memory.holding[11] = 5, 4
    link = connect(plc)
    assert requests_for(plc, link, "0:u16", "11:u16") == 1
    assert requests_for(plc, link, "0:u16", "100:u16") == 2
    plc.refuse(5, 6)
    assert link.read("0:u16", "11:u16") == [5, 4]
    assert requests_for(plc, link, "0:u16", "11:u16") == 2


def test_a_busy_plc_costs_one_read_and_not_the_plan(make_plc, connect):
    plc = make_plc()
    link = connect(plc)
    plc.refuse(0, 1, code=6)
    assert all("busy" in value.why for value in link.read("0:u16", "11:u16"))
    plc.refuse(0, 0)
    assert requests_for(plc, link, "0:u16", "11:u16") == 1


@BOTH
def test_a_refusal_spoils_only_its_own_address(kind, make_plc, connect):
    plc = make_plc(kind=kind)
    plc.memory.holding[:3] = [7, 8, 9]
    plc.refuse(1, 2)
    link = connect(plc)
    before, refused, after = link.read("0:u16", "1:u16", "2:u16")
    assert (before, after) == (7, 9) and "(40002)" in refused.why and "exception 2" in refused.why
    assert "manual" not in refused.why
    plc.refuse(0, 0)
    assert link.read("0:u16", "1:u16", "2:u16") == [7, 8, 9]


def test_an_array_that_runs_past_the_plcs_memory_is_bad_as_a_whole(make_plc, connect):
    (value,) = connect(make_plc()).read(f"{SIZE - 150}:u16[200]")
    assert "exception 2" in value.why


def test_a_manuals_number_gets_a_hint(make_plc, connect):
    plc = make_plc()
    plc.refuse(30000, 30010)
    link = connect(plc)
    holding, inputs = link.read("40001:u16", "30003:u16")
    assert holding.why.endswith("40001, write 0")
    assert inputs.why.endswith("30003, write input:2")
    with pytest.raises(PluginError, match=rf"127.0.0.1:{plc.port} unit 1: cannot write .* 40011, write 10"):
        link.write({"40011:u16": 1})


@pytest.mark.parametrize("code", [10, 11])
def test_a_gateways_exception_is_a_lost_link(code, make_plc, connect):
    plc = make_plc()
    plc.refuse(0, 1, code)
    with pytest.raises(PluginError, match=rf"unit 9: .*gateway.*exception {code}"):
        connect(plc, unit_id=9).read("0:u16")
    assert plc.memory.last_unit == 9


@BOTH
def test_a_short_reply_is_an_error_that_max_registers_mends(kind, make_plc, connect):
    plc = make_plc({"n": "u16[100]"}, kind)
    plc.set(n=range(100))
    plc.memory.most_registers = 32
    with pytest.raises(PluginError, match=r"64 bytes of data in place of 200.*`max_registers`"):
        connect(plc).read("0:u16[100]")
    assert connect(plc, max_registers=32).read("0:u16[100]") == [list(range(100))]


def test_a_reply_to_an_earlier_request_is_never_taken(make_plc, connect):
    plc = make_plc()
    plc.memory.reply_twice = 1
    link = connect(plc)
    link.read("0:u16")
    with pytest.raises(PluginError, match="the reply to request 2 is marked 1"):
        link.read("100:u16")


def test_a_late_reply_on_a_serial_line_is_never_taken(make_plc, connect):
    plc = make_plc(kind=LibmodbusRtu)
    plc.memory.holding[0], plc.memory.holding[100] = 1, 2
    plc.stall()
    with pytest.raises(PluginError, match="did not answer"):
        connect(plc).impatient().read("0:u16")
    link = connect(plc, baud=300)  # which lengthens the wait for a second reply, for a busy host

    async def read_as_it_wakes():
        asyncio.get_running_loop().call_soon(plc.resume)
        await link.driver.read(["100:u16"])

    with pytest.raises(PluginError, match="two replies came"):
        link.run(read_as_it_wakes())
    assert connect(plc).read("100:u16") == [2]


@BOTH
def test_a_write_to_a_stalled_plc_is_sent_once(kind, make_plc, connect):
    plc = make_plc({"result": "u16"}, kind)
    plc.stall()
    link = connect(plc).impatient()
    with pytest.raises(PluginError, match=rf"{plc.port} unit 1 did not answer within 0.2 s"):
        link.write({"0:u16": 1})
    with pytest.raises(PluginError, match="the link is closed"):
        link.write({"0:u16": 2})
    plc.resume()
    wait_for(lambda: plc.memory.applied)
    if kind is LibmodbusRtu:
        wait_for(lambda: select.select([plc.near_end], [], [], 0)[0])
    connect(plc).read("0:u16")
    assert plc.writes() == [("result", 1)]


def test_a_lost_connection_is_seen_at_once_and_not_made_again(make_plc, connect):
    plc = make_plc()
    link = connect(plc)
    link.read("0:u16")
    plc.kill()
    plc.start()
    with pytest.raises(PluginError, match="the connection was lost"):
        link.write({"0:u16": 1})
    assert plc.writes() == []


def test_writes_share_a_request_only_without_a_gap(make_plc, connect):
    plc = make_plc()
    connect(plc).write({"10:u16": True, "11:u32": 7.0, "14:u16": 3, "coil:15": 1, "coil:16": False})
    assert plc.raw_writes() == [
        ("holding", 10, [1, 0, 7]),
        ("holding", 14, [3]),
        ("coil", 15, [1]),
        ("coil", 16, [0]),
    ]


def test_a_text_that_does_not_fit_and_a_registers_bit_are_not_written(make_plc, connect):
    plc = make_plc()
    link = connect(plc)
    for text in ("ABCD", "€"):
        with pytest.raises(PluginError, match="does not fit"):
            link.write({"50:u16": 1, "0:text[3]": text})
    with pytest.raises(PluginError, match="other bits"):
        link.write({"0:bit1": True})
    assert plc.writes() == []


def test_a_serial_port_that_cannot_be_opened_is_explained(connect, tmp_path):
    with pytest.raises(PluginError, match="does not exist"):
        connect(port=str(tmp_path / "ttyUSB0"))
    (tmp_path / "file").touch()
    with pytest.raises(PluginError, match="as a serial port"):
        connect(port=str(tmp_path / "file"))


def test_another_protocol_is_named_and_the_library_logs_nothing(connect, cleanup):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    link, logged = connect(host="127.0.0.1", port=server.getsockname()[1]), io.StringIO()
    logging.root.addHandler(handler := logging.StreamHandler(logged))
    cleanup.callback(logging.root.removeHandler, handler)
    cleanup.enter_context(server.accept()[0]).sendall(b"HTTP/1.1 400 Bad Request\r\n")
    with pytest.raises(PluginError, match="not Modbus TCP; check `port`"):
        link.read("0:u16")
    assert logged.getvalue() == ""


def test_the_serial_port_is_held_exclusively_until_its_last_source_closes(port, connect):
    path = str(port.path)
    with serial.Serial(path, exclusive=True), pytest.raises(PluginError, match="in use by another program"):
        connect(port=path)
    first, second = connect(port=path), connect(port=os.path.realpath(path), unit_id=2)
    with pytest.raises(PluginError, match="all on one line need the same"):
        connect(port=path, baud=19200, unit_id=3)
    first.close()
    with pytest.raises(serial.SerialException):
        serial.Serial(path, exclusive=True)
    second.close()
    serial.Serial(path, exclusive=True).close()


def test_an_unplugged_adapter_is_a_lost_link_until_it_is_back(port, connect):
    link = connect(port=str(port.path))
    port.unplug()
    with pytest.raises(PluginError, match="unplugged"):
        link.read("0:u16")
    port.plug()
    with pytest.raises(PluginError, match="did not answer"):
        connect(port=str(port.path)).impatient().read("0:u16")


@pytest.fixture
def bus(port, make_plc, cleanup):
    """Units 1 and 2 on the one line at `port`. `bus.noise` changes each reply."""
    units = {unit: make_plc(kind=LibmodbusRtu, unit=unit) for unit in (1, 2)}
    bus, ended = SimpleNamespace(units=units, noise=bytes, path=str(port.path)), threading.Event()

    def carry():
        while not ended.is_set():
            for end in select.select([port.device, *(plc.near_end for plc in units.values())], [], [], 0.05)[
                0
            ]:
                frame = os.read(end, 256)
                if end == port.device:
                    os.write(units[frame[0]].near_end, frame)
                else:
                    os.write(port.device, bus.noise(frame))

    thread = threading.Thread(target=carry)
    thread.start()
    cleanup.callback(thread.join)
    cleanup.callback(ended.set)
    return bus


def test_two_units_share_a_line_and_one_outlives_the_other(bus, connect):
    for unit, plc in bus.units.items():
        plc.memory.holding[0] = 10 * unit
    links = [connect(port=bus.path, unit_id=unit, baud=115200) for unit in (1, 2)]

    async def read_at_once():
        return await asyncio.gather(*(link.driver.read(["0:u16"]) for link in links))

    assert [links[0].run(read_at_once()) for _ in range(5)] == [[[10], [20]]] * 5
    links[1].close()
    bus.units[2].kill()
    with pytest.raises(PluginError, match="unit 2 did not answer"):
        connect(port=bus.path, unit_id=2, baud=115200).impatient().read("0:u16")
    assert links[0].read("0:u16") == [10]


def test_a_glitch_before_a_reply_is_skipped_and_a_damaged_reply_is_not_used(bus, connect):
    link = connect(port=bus.path)
    bus.noise = lambda frame: b"\0" + frame
    assert link.read("0:u16") == [0]
    bus.noise = lambda frame: frame[:4] + b"\1" + frame[5:]
    with pytest.raises(PluginError, match="a reply was damaged"):
        link.read("0:u16")


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"host": ""}, "give `host`"),
        ({"host": "127.0.0.1:502"}, "`port` has its own key"),
        ({"port": "502"}, "`port` is a number"),
        ({"host": "", "port": "COM3"}, "/dev/ttyUSB0"),
        ({"host": "", "port": "/dev/ttyUSB0", "unit_id": 0}, "from 1 to 247"),
        ({"baud": 19200}, "`baud` is for a serial line"),
        ({"read": {"x": "0:f32"}}, "read.x: .* give `word_order`"),
        ({"read": {"x": "%MW0"}}, "not a Modbus address"),
        ({"read": {"x": "0"}}, "needs a type"),
        ({"read": {"x": "0:float"}}, "one of u16, i16"),
        ({"read": {"x": "0:bit16"}}, "bit0 to bit15"),
        ({"read": {"x": "0:bit1[2]"}}, "no arrays of bits"),
        ({"read": {"x": "0:u16[0]"}}, "at least one value"),
        ({"read": {"x": "0:text"}}, "give text a length"),
        ({"read": {"x": "coils:0"}}, "no table 'coils'"),
        ({"read": {"x": "coil:0:u16"}}, "is one bit"),
        ({"read": {"x": "65535:u16[2]"}}, "goes past 65535"),
        ({"read": {"x": "400101:u16"}}, "if the manual says 400101, write 100"),
        ({"read": {"x": "0:u16[3]", "y": "2:bit15"}}, "overlap"),
        ({"write": {"ready": "5:bit0"}}, "other bits; use a coil"),
        ({"write": {"ready": "input:5:u16"}}, "cannot write input registers"),
        ({"write": {"ready": "discrete:5"}}, "cannot write discrete inputs"),
    ],
)
def test_a_mistake_in_the_keys_gets_advice(keys, advice):
    with pytest.raises(msgspec.ValidationError, match=advice):
        settings(**{"host": "127.0.0.1"} | keys)


def test_neighbouring_bits_and_other_tables_do_not_overlap():
    addresses = ["0:bit0", "0:bit1", "input:0:u16", "coil:0", "discrete:0", "1:text[3]", "3:u16"]
    assert len(settings(host="127.0.0.1", read=dict(zip("abcdefg", addresses, strict=True))).places()) == 7


def test_the_readmes_sample_runs_once_tap_has_shown_the_word_order(make_plc, make_agent):
    points = {"counter": "u16", "part": "u32", "result": "u16", "done": "u16"}
    plc = make_plc(points | {"force": "f32[50]", "travel": "f32[50]"}, starts={"result": 10, "force": 100})
    sample = re.search(r"```toml\n(.*?)```", README.read_text(), re.DOTALL)[1]
    sample, count = re.subn(r"host = .*\nport = 502", f'host = "127.0.0.1"\nport = {plc.port}', sample)
    assert count == 1
    agent, ramp = make_agent(sample), np.linspace(1.47, 10, 50)
    program = Program(plc, lambda: agent.log_path.read_text())

    agent.edit('word_order = "big"', 'word_order = "little"')
    program.offer(force=ramp**2, travel=ramp, part=70_001)
    shown = agent.cli("tap", "--source", "plc", "--seconds", 1).stdout
    assert 'ABCD, word_order = "big", byte_order = "big": 70001\n' in shown and plc.writes() == []
    agent.start()
    assert program.answer() == "invalid" and "`epagent tap`" in agent.log_path.read_text()

    agent.edit('word_order = "little"', 'word_order = "big"')
    agent.cli("reload")
    assert program.run(force=ramp**2 + 1, travel=ramp + 1, part=70_002) == "learning"
    assert {name for name, _ in plc.writes()} == {"result", "done"}
