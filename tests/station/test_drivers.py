"""The same proofs for every driver, against each of its counterparts."""

import csv
import itertools
import json
from pathlib import Path

import pytest

from epagent.config.reader import load_config
from epagent.plugin.testing import check_station
from tests.support.cell import timeless
from tests.support.line import HANDSHAKES, config, source_table, stroke
from tests.support.plcs import COUNTERPARTS
from tests.support.plcs.program import Program

SENSORS = ("Fx", "Fy", "Fz", "Tx", "Ty", "Tz")
EXAMPLE_STARTS = {"counter": 0, "part": 1, "result": 10, "done": 11} | {
    name: 100 + 30 * at for at, name in enumerate(SENSORS)
}


@pytest.mark.parametrize("handshake", HANDSHAKES)
@pytest.mark.parametrize("kind", COUNTERPARTS)
def test_the_driver_conforms(kind, handshake, make_plc, tmp_path):
    read, write = HANDSHAKES[handshake]
    read = read | {"part": "text[10]", "length": "i16", "travel": "i16[40]", "heat": "f32", "accept": "bool"}
    write = write | {
        "part_out": "text[10]",
        "score": "f32",
        "ready": "bool",
        "alarm": "bool",
        "notice": "u32",
    }
    plc = make_plc(read | write, kind).start()
    (tmp_path / "agent.toml").write_text(config(source_table(plc, read, write)))
    source = load_config(tmp_path / "agent.toml").sources["plc"]
    names = {address: name for name, address in plc.addresses.items()}
    check_station(
        source.plugin,
        source.settings,
        lambda address: plc.get(names[address]),
        lambda address, value: plc.set(**{names[address]: value}),
    )
    assert {name for name, _ in plc.writes()} == set(write)


def links_to(port):
    """The kernel's connections to that port, by their own addresses, with their states."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return {own: state for _, own, peer, state, *_ in rows if peer == f"0100007F:{port:04X}"}


@pytest.mark.parametrize("kind", [kind for kind in COUNTERPARTS if kind != "LibmodbusRtu"])
def test_a_killed_agent_leaves_no_link_on_which_the_kernel_could_deliver_a_late_write(
    kind, make_plc, make_agent
):
    read, write = HANDSHAKES["counter"]
    plc = make_plc(read | write, kind).start()
    agent = make_agent(config(source_table(plc, read, write, rate=1))).start()
    Program(plc, agent.log_path.read_text).run(part=1, force=stroke(1))
    established = {own for own, state in links_to(plc.port).items() if state == "01"}
    agent.kill()
    assert established and established.isdisjoint(links_to(plc.port))


def robot_cases():
    for kind, handshake in itertools.product(COUNTERPARTS, HANDSHAKES):
        is_slow = handshake == "flag" or kind == "LibmodbusRtu"
        yield pytest.param(kind, handshake, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize(("kind", "handshake"), list(robot_cases()))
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
