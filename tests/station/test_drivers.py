"""The same proofs for every driver, against each of its counterparts."""

import asyncio
import csv
import itertools
import json
import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from epagent.config.reader import parse_config
from epagent.plugin import PluginError
from epagent.plugin.standalone_context import StandaloneContext
from epagent.plugin.testing import check_station
from tests.support import free_port
from tests.support.cell import timeless
from tests.support.line import HANDSHAKES, config, source_table
from tests.support.plcs import COUNTERPARTS, INTEROP, counterpart
from tests.support.plcs.program import Program

SENSORS = ("Fx", "Fy", "Fz", "Tx", "Ty", "Tz")
EXAMPLE_STARTS = {"counter": 0, "part": 1, "result": 10, "done": 11} | {
    name: 100 + 30 * at for at, name in enumerate(SENSORS)
}


# Each value needs all of its type's bytes.
EXTREMES = {
    "u8": 255,
    "i8": -128,
    "u16": 65535,
    "i16": -32768,
    "u32": 2**32 - 2,
    "i32": -(2**31) + 1,
    "u64": 2**64 - 2,
    "i64": -(2**63) + 1,
    "f32": -229.015625,
    "f64": 0.47,
    "bool": True,
    "text[9]": "Größe 7",
}
MISFITS = [
    ("u16", 65536),
    ("u16", -1),
    ("i16", 32768),
    ("i32", 1.5),
    ("i32", math.nan),
    ("u16", "7"),
    ("f32", 1e39),
    ("bool", 2),
    ("bool", "on"),
]
INPUTS = {"part": "text[10]", "length": "i16", "force": "f32[200]", "travel": "i16[40]", "accept": "bool"}
OUTPUTS = {
    "result": "i16",
    "part_out": "text[10]",
    "score": "f32",
    "ready": "bool",
    "alarm": "bool",
    "notice": "u32",
}
ECHOES = {"counter": "done", "flag": "done_bit"}
LIBRARIES = {"modbus": "pymodbus", "opcua": "asyncua", "s7": "snap7"}
ADDRESSES = {"modbus": "0:u16", "opcua": "nsu=urn:a;s=x", "s7": "DB1.0:INT"}
POLLED = '[monitors.m]\nsources = ["plc"]\nsensors = ["x"]\nsamples = 5\ncycle = { by = "count" }'


def extremes_of(kind):
    """By the name of a point. Modbus has no numbers of one byte."""
    types = [each for each in EXTREMES if not (kind.startswith("Libmodbus") and each in ("u8", "i8"))]
    return {each.partition("[")[0]: (each, EXTREMES[each]) for each in types}


@pytest.fixture(scope="module", params=COUNTERPARTS)
def plc(request, tmp_path_factory):
    """Shared, so a test sets whatever it reads."""
    extremes = extremes_of(request.param)
    points = {"counter": "u16", "flag": "bool", "done": "u16", "done_bit": "bool"} | INPUTS | OUTPUTS
    points |= {name: kind for name, (kind, _) in extremes.items()}
    server = counterpart(request.param)(tmp_path_factory.mktemp("plc"), points)
    server.extremes = {name: value for name, (_, value) in extremes.items()}
    yield server.start()
    server.kill()


def source_of(text):
    return parse_config(text.encode(), Path("agent.toml")).sources["plc"]


def station(plc, handshake="counter"):
    read, write = [handshake, *INPUTS, *plc.extremes], [ECHOES[handshake], *OUTPUTS]
    return source_of(config(source_table(plc, read, write, timeout=20)))


def with_driver(source, work=None):
    """Connects, and returns what `work(driver)` gives."""

    async def run():
        driver = source.plugin(source.settings, StandaloneContext("plc", "line1", print))
        try:
            await driver.connect()
            return work and await work(driver)
        finally:
            await driver.close()

    return asyncio.run(run())


@pytest.mark.parametrize("handshake", HANDSHAKES)
def test_the_driver_conforms(plc, handshake):
    source, before = station(plc, handshake), len(plc.writes())
    names = {address: name for name, address in plc.addresses.items()}
    check_station(
        source.plugin,
        source.settings,
        lambda address: plc.get(names[address]),
        lambda address, value: plc.set(**{names[address]: value}),
    )
    assert {name for name, _ in plc.writes()[before:]} == {ECHOES[handshake], *OUTPUTS}


def test_every_type_is_written_and_read_exactly(plc):
    values, before = {plc.addresses[name]: value for name, value in plc.extremes.items()}, len(plc.writes())

    async def write_and_read(driver):
        await driver.write(values)
        return await driver.read(list(values))

    found = with_driver(station(plc), write_and_read)
    assert plc.writes()[before:] == list(plc.extremes.items())
    assert [(type(value), value) for value in found] == [(type(value), value) for value in values.values()]


def test_nothing_is_written_unless_every_value_fits(plc):
    async def write_misfits(driver):
        for name, value in MISFITS:
            with pytest.raises(PluginError, match="does not fit"):
                await driver.write({plc.addresses["result"]: 1, plc.addresses[name]: value})

    before = plc.writes()
    with_driver(station(plc), write_misfits)
    assert plc.writes() == before


def polled(driver, host="127.0.0.1"):
    """A configuration whose PLC is absent."""
    keys = (
        f'type = "{driver}"\nhost = "{host}"\nport = {free_port()}\nrate = 1\nread.x = "{ADDRESSES[driver]}"'
    )
    return config(f"[sources.plc]\n{keys}\n" + 'security = "none"' * (driver == "opcua"), POLLED)


@pytest.mark.parametrize("driver", LIBRARIES)
@pytest.mark.parametrize(
    ("addresses", "words"), [(0, "name is not known"), (1, "refused"), (2, "none of its addresses")]
)
def test_a_failed_connection_names_the_plc_and_the_cause(driver, addresses, words, monkeypatch):
    def look_up(*_):
        if not addresses:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", port)) for port in ports]

    ports = [free_port() for _ in range(addresses)]
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    with pytest.raises(PluginError, match=rf"cannot connect to .*localhost:\d+.*{words}"):
        with_driver(source_of(polled(driver, "localhost")))


def test_a_configuration_is_read_without_the_library_and_a_start_names_the_extra(tmp_path):
    """In a new interpreter, as this one has imported the libraries."""
    for driver in LIBRARIES:
        (tmp_path / f"{driver}.toml").write_text(polled(driver))
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({[*LIBRARIES.values(), 'cryptography']}))\n"
        "from epagent.cli import main\n"
        f"for driver in {list(LIBRARIES)}: main(['tap', '-c', driver + '.toml'])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path)
    assert re.findall(r"with its (\w+) extra", done.stderr) == list(LIBRARIES), done.stderr


def links_to(port):
    """The kernel's connections to that port, by their own addresses, with their states."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return {own: state for _, own, peer, state, *_ in rows if peer == f"0100007F:{port:04X}"}


@pytest.mark.parametrize("kind", COUNTERPARTS)
def test_a_plc_may_be_absent_or_lose_power_and_a_killed_agent_leaves_it_no_late_write(kind, make_line):
    line = make_line(kind=kind, rate=20, timeout=1 if kind == "LibmodbusRtu" else 20)
    line.agent.start()
    for _ in range(2):
        line.plc.kill()
        status = line.agent.wait_for_status(lambda status: status["health"]["sources"]["plc"]["problem"])
        assert str(line.plc.port) in status["health"]["sources"]["plc"]["problem"]
        assert "source plc is down" in status["monitors"]["press"]["reason"]
        line.offer()
        line.plc.start()
        assert line.answer() == "L"
    assert line.plc.writes() == [("result", 4), ("done", 1), ("result", 4), ("done", 2)]
    if kind != "LibmodbusRtu":
        # The kernel would go on sending over a connection that it still has.
        established = {own for own, state in links_to(line.plc.port).items() if state == "01"}
        line.agent.kill()
        assert established and established.isdisjoint(links_to(line.plc.port))


@pytest.mark.parametrize(
    ("kind", "handshake"),
    list(itertools.product(COUNTERPARTS, HANDSHAKES)) if INTEROP else [("LibmodbusTcp", "counter")],
)
def test_real_robot_cycles_get_their_usual_verdicts(kind, handshake, data, make_plc, make_agent):
    read, write = HANDSHAKES[handshake]
    read = {handshake: read[handshake], "part": "u32"} | dict.fromkeys(SENSORS, "f32[15]")
    example = (data / "../examples/station-modbus.toml").read_text()
    if (kind, handshake) == ("LibmodbusTcp", "counter"):
        plc = make_plc(read | write, starts=EXAMPLE_STARTS)
        text = example.replace("port = 5020", f"port = {plc.port}")
    else:
        plc = make_plc(read | write, kind)
        monitor = example[example.index("[monitors.grasp]") : example.index("[sinks.log]")]
        text = config(source_table(plc, read, write), monitor)
    plc.start()
    agent = make_agent(text).start()
    program, answers, is_good = Program(plc, agent.log_path.read_text), [], []
    rows = csv.DictReader((data / "robot/lp1.csv").read_text().splitlines())
    for cycle, (*readings,) in itertools.groupby(rows, lambda row: int(row["cycle"])):
        curves = {name: [float(row[name]) for row in readings] for name in SENSORS}
        answers.append(program.run(part=cycle, **curves))
        is_good.append(readings[0]["label"] == "normal")

    usual = make_agent((data / "../examples/robot.toml").read_text(), "usual")
    replayed = list(
        map(json.loads, usual.cli("replay", "--json", data / "robot/lp1.csv").stdout.splitlines())
    )
    assert timeless(agent.events(88)) == timeless(replayed)
    assert answers == [verdict["result"] for verdict in replayed]
    assert [answer for answer, good in zip(answers, is_good, strict=True) if not good] == ["alarm"] * 67
    assert {name for name, _ in plc.writes()} == {"result", "done"}
