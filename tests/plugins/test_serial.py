import os
import socket
import threading

import numpy as np
import pytest
import serial

from tests.support import PATIENCE
from tests.support.cell import LEARN, as_csv, as_lines, config, script_of

SLOW = "baud = 50\n"  # only a pause of 0.6 s is silence, which a busy host does not cause


def wired(port, more=""):
    return config(f'type = "serial"\nport = "{port}"\n{more}')


def source(status):
    return status["health"]["sources"]["arm"]


def test_unplugging_shows_and_replugging_resumes(port, make_agent, cell):
    port.unplug()
    agent = make_agent(wired(port.path)).start()
    assert "is the device plugged in?" in source(agent.status())["problem"]
    port.plug()
    agent.wait_for_status(lambda status: source(status)["up"])
    port.write(as_lines(cell.learning()) + b'{"cycle": 99, "sample": 0, "Fz": 6')
    agent.events(LEARN)
    port.unplug()
    status = agent.wait_for_status(lambda status: status["monitors"]["grasp"]["state"] == "stale")
    assert not source(status)["up"] and not status["monitors"]["grasp"]["ready"]
    assert agent.wait_for_log("source is down", "unplugged")
    port.plug()
    agent.wait_for_status(lambda status: source(status)["up"])
    port.write(as_lines(cell.readings(".X")))
    assert script_of(agent.events(LEARN + 2)[LEARN:]) == ".X"
    assert agent.status()["health"]["refused"] == {"sources.arm": {"unreadable": 1}}  # the cut line


def test_the_port_is_opened_exclusively(port, make_agent):
    with serial.Serial(str(port.path), exclusive=True):
        agent = make_agent(wired(port.path)).start()
        assert "in use by another program" in source(agent.status())["problem"]
    agent.wait_for_status(lambda status: source(status)["up"])


def test_noise_gets_a_hint_and_costs_no_later_reading(port, make_agent, cell):
    agent, data = (
        make_agent(wired(port.path, SLOW + 'format = "csv"')).start(),
        as_csv(cell.learning() + cell.readings("X")),
    )
    port.write(np.random.default_rng(0).bytes(20_000) + b"\n")
    for at in range(0, len(data), 7):
        port.write(data[at : at + 7])
    assert script_of(agent.events(LEARN + 1)) == "L" * LEARN + "X"
    assert "wrong baud rate" in agent.wait_for_log("refused", "noise")["detail"]
    assert len(agent.log("refused")) < 5


def test_a_poll_request(port, make_agent, cell):
    agent = make_agent(wired(port.path, 'poll = "READ?\\r"\npoll_every = 0.002')).start()
    for reading in cell.readings(".."):
        assert b"".join(os.read(port.device, 1) for _ in range(6)) == b"READ?\r"
        port.write(as_lines([reading]))
    assert script_of(agent.events(2)) == "LL"


@pytest.mark.slow
def test_a_device_that_takes_no_requests_is_named_and_its_port_is_let_go(port, make_agent):
    polls = f'baud = 115200\npoll = "{"?" * 1000}"\npoll_every = 0.001'
    agent = make_agent(wired(port.path, polls)).start()
    assert "check `flow_control`" in agent.wait_for_log("source is down")["problem"]
    agent.wait_for_status(lambda status: source(status)["up"] and source(status)["restarts"])


def test_a_serial_server_by_url_whose_line_is_joined_in_mid_reading(make_agent, cell, cleanup):
    server, joined = cleanup.enter_context(socket.create_server(("127.0.0.1", 0))), threading.Event()
    columns = 'format = "csv"\ncolumns = ["cycle", "sample", "Fx", "Fy", "Fz", "Tx", "Ty", "Tz"]'
    agent = make_agent(wired(f"socket://127.0.0.1:{server.getsockname()[1]}", SLOW + columns)).launch()
    server.settimeout(PATIENCE)
    line = cleanup.enter_context(server.accept()[0])

    def chatter():
        while not joined.wait(0.005):
            line.sendall(b"7")

    talker = threading.Thread(target=chatter)
    talker.start()
    try:
        agent.wait_for_log("source is up")
    finally:
        joined.set(), talker.join()
    line.sendall(b",3,1,1,1,1,1,1\n" + as_csv(cell.readings(".."), header=False))
    assert [verdict["cycle"] for verdict in agent.events(2)] == ["1", "2"]
    assert "joined in the middle" in agent.wait_for_log("refused")["detail"]


def test_frames_between_stx_and_etx(port, make_agent, cell):
    agent = make_agent(wired(port.path, 'terminator = "\\u0003"')).start()
    frames = b"".join(b"\x02%b\x03" % line for line in as_lines(cell.readings("..")).splitlines())
    port.write(frames + b"\x02{")
    assert script_of(agent.events(2)) == "LL"
    status = agent.wait_for_status(lambda status: status["health"]["waiting_bytes"] == {"arm": 2})
    assert not status["health"]["refused"]
