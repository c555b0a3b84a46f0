"""The OPC UA driver against asyncua's server, and under `make interop` against node-opcua too."""

import asyncio
import functools
import json
import logging
import math
import re
import socket
import threading
from contextlib import asynccontextmanager, suppress

import pytest
from structlog.testing import capture_logs

from epagent.plugin import BadValue, PluginError, Secret
from epagent.plugin.standalone_context import StandaloneContext
from epagent_plugins.opcua import OpcUaStation, session
from epagent_plugins.opcua.settings import OpcUaSettings
from tests.support import PATIENCE, free_port, wait_for
from tests.support.plcs import INTEROP
from tests.support.plcs.opcua import NAMESPACE, AsyncuaServer, NodeOpcua, write_certificate

KINDS = [AsyncuaServer, *([NodeOpcua] if INTEROP else [])]
NUMBERS = ("bool", "i8", "u8", "i16", "u16", "i32", "u32", "f32")
POINTS = {name: name for name in NUMBERS} | {
    "text": "text[12]",
    "counter": "u16",
    "result": "i16",
    "done": "u16",
    "F": "f32[15]",
    "long": "f64[20000]",
    "steps": "i16[3]",
}
HANDSHAKE = {
    "rate": None,
    "trigger": "counter",
    "read": {"counter": "s=counter", "F": "s=F"},
    "write": {"result": "s=result", "done": "s=done"},
}
LOGIN = {"username": "monitor", "password": Secret("open sésame")}


def in_a_loop(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def plc(kind, tmp_path_factory):
    """Open to all, with little room."""
    server = kind(tmp_path_factory.mktemp("plc"), POINTS, most_nodes=4)
    yield server.start()
    server.kill()


@pytest.fixture(scope="module")
def state_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("state")


@pytest.fixture(scope="module")
def locked(kind, tmp_path_factory):
    """Wants encryption and a password."""
    users = {"monitor": "open sésame"}
    server = kind(tmp_path_factory.mktemp("plc"), POINTS, security=["Basic256Sha256"], users=users)
    yield server.start()
    server.kill()


@pytest.fixture
def make_plc(kind, tmp_path, cleanup):
    def make(**options):
        server = kind(tmp_path, POINTS, **options)
        cleanup.callback(server.kill)
        return server.start()

    return make


def settings_for(plc, **keys):
    usual = {"read": {"counter": "s=counter"}, "rate": 1, "timeout": 20}
    return OpcUaSettings(**{key: value for key, value in (plc.keys | usual | keys).items() if key != "type"})


@asynccontextmanager
async def connected(plc, state_dir=None, **keys):
    context = StandaloneContext("plc", "cell7", print)
    context.state_dir, context.temporary = state_dir, False
    driver = OpcUaStation(settings_for(plc, **keys), context)
    try:
        await driver.connect()
        yield driver
    finally:
        await driver.close()


async def refusal(plc, state_dir=None, **keys):
    with pytest.raises(PluginError) as raised:
        async with connected(plc, state_dir, **keys):
            pass
    return str(raised.value)


@in_a_loop
async def test_requests_keep_to_the_stated_limit_and_ask_for_no_cached_value(plc):
    addresses = [f"s={name}" for name in NUMBERS]
    async with connected(plc) as driver:
        await driver.write(dict.fromkeys(addresses, 1))
        assert await driver.read(addresses) == [1] * len(addresses)
    assert not plc.journal("too many") and not plc.journal("cached")


@in_a_loop
async def test_a_value_takes_the_type_of_its_node(plc):
    async with connected(plc) as driver:
        await driver.write({"s=i16": True, "s=bool": 0, "s=f32": 2, "s=text": 41})
    assert [plc.get(name) for name in ("i16", "bool", "f32", "text")] == [1, False, 2.0, "41"]


@pytest.mark.parametrize(
    ("address", "value", "words"),
    [
        ("s=u8", 256, "256 does not fit its type, Byte"),
        ("s=F", 1.0, "is an array"),
        ("s=Structure", 1, "is a structure"),
        ("s=Gone", 1, "BadNodeIdUnknown"),
    ],
)
@in_a_loop
async def test_nothing_is_written_unless_all_fits(plc, address, value, words):
    before = plc.writes()
    async with connected(plc) as driver:
        with pytest.raises(PluginError, match=f"cannot write {address} at 127.0.0.1:{plc.port}: .*{words}"):
            await driver.write({"s=done": 9, address: value})
    assert plc.writes() == before


@in_a_loop
async def test_a_write_that_the_plc_refuses_raises(plc):
    async with connected(plc) as driver:
        with pytest.raises(PluginError, match=r"s=ReadOnly.*BadNotWritable \(allow writing"):
            await driver.write({"s=ReadOnly": 1})
        with pytest.raises(PluginError, match=r"s=text.*BadOutOfRange"):
            await driver.write({"s=text": "x" * 13})


@in_a_loop
async def test_an_array_is_one_curve_also_when_it_takes_several_chunks(plc):
    curve = [at / 3 for at in range(20000)]
    plc.set(long=curve, steps=[-1, 0, 1])
    async with connected(plc) as driver:
        assert await driver.read(["s=long", "s=steps", "s=Bits"]) == [curve, [-1, 0, 1], [1, 0]]


@in_a_loop
async def test_every_kind_of_node_id_is_found(plc):
    addresses = ["i=70000", "g=12345678-9abc-def0-1234-56789abcdef0", "b=YWJj", f"nsu={NAMESPACE};s=ReadOnly"]
    async with connected(plc, host=None, port=None, url=f"opc.tcp://127.0.0.1:{plc.port}") as driver:
        assert await driver.read([*addresses, "ns=0;i=2259"]) == [7, 7, 7, 7, 0]


@in_a_loop
async def test_an_unusable_node_says_why_and_spoils_no_other(plc):
    expected = {
        "s=Matrix": "a matrix of 2 x 3",
        "s=Structure": "a structure",
        "s=Time": "DateTime",
        "s=Names": "an array of String",
        "s=Folder": "not a variable",
        "s=Gone": "BadNodeIdUnknown",
    }
    async with connected(plc) as driver:
        *values, good = await driver.read([*expected, "s=ReadOnly"])
    assert good == 7
    for (address, words), value in zip(expected.items(), values, strict=True):
        assert value.why.startswith(address) and words in value.why


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (0x00960000, 5),  # GoodLocalOverride
        (0x00300400, 5),  # GoodClamped, with a flag
        (0x40900000, BadValue("s=i32: UncertainLastUsableValue")),
        (0x808C0000, BadValue("s=i32: BadSensorFailure")),
        (0x808C0600, BadValue("s=i32: BadSensorFailure")),
    ],
)
@in_a_loop
async def test_a_status_is_judged_by_its_top_bits(plc, code, expected, cleanup):
    plc.set(i32=5)
    cleanup.callback(plc.set_status, "i32", 0)
    async with connected(plc) as driver:
        assert await driver.read(["s=i32"]) == [5]
        plc.set_status("i32", code)
        assert await driver.read(["s=i32"]) == [expected]
        plc.set_status("i32", 0)
        assert await driver.read(["s=i32"]) == [5]


@in_a_loop
async def test_an_unknown_namespace_is_answered_with_the_servers_list(plc):
    assert re.search(
        f"no namespace '\\?'; ns=0 is .*ns=2 is '{NAMESPACE}'", await refusal(plc, namespace="?")
    )


@in_a_loop
async def test_a_stall_shorter_than_the_timeout_keeps_the_link(plc, cleanup):
    cleanup.callback(plc.resume)
    async with connected(plc) as driver:
        plc.stall()
        reading = asyncio.create_task(driver.read(["s=ReadOnly"]))
        await asyncio.sleep(2.5)  # the library's own watchdog gives up after 2 s
        assert not reading.done()
        plc.resume()
        assert await reading == await driver.read(["s=ReadOnly"]) == [7]


@in_a_loop
async def test_after_a_timeout_nothing_more_is_sent(plc, cleanup):
    cleanup.callback(plc.resume)
    before = len(plc.writes())
    async with connected(plc, write={"ready": "s=u8"}) as driver:
        driver._session._client.uaclient.protocol.timeout = 0.1  # only now, as a busy machine connects slowly
        plc.stall()
        with pytest.raises(PluginError, match=f"127.0.0.1:{plc.port} did not answer within"):
            await driver.write({"s=u8": 1})
        plc.resume()
        with pytest.raises(PluginError, match="did not answer"):
            await driver.write({"s=u8": 2})
    async with connected(plc) as driver:
        await driver.write({"s=u8": 3})
    assert [value for _, value in plc.writes()[before:]] in ([3], [1, 3])


@in_a_loop
async def test_a_restart_may_move_the_namespace_and_take_a_node_away(make_plc, caplog):
    caplog.set_level(logging.DEBUG)
    plc = make_plc()
    plc.set(counter=4, u8=1)
    async with connected(plc) as driver:
        plc.kill()
        with pytest.raises(PluginError, match=f"connection to 127.0.0.1:{plc.port}"):
            await driver.read(["s=counter"])
    plc.options |= {"namespaces_before": 2, "missing": ["u8"]}
    plc.start()
    async with connected(plc, read={"counter": "s=counter", "level": "s=u8"}) as driver:
        counter, gone = await driver.read(["s=counter", "s=u8"])
    assert counter == 4 and gone.why.startswith("s=u8: BadNodeIdUnknown")
    assert not [record for record in caplog.records if record.name.startswith("asyncua")]


@in_a_loop
async def test_a_namespace_that_moves_within_a_session_ends_it(plc):
    async with connected(plc) as driver:
        nodes = driver._nodes
        await nodes._require_same_namespaces()
        nodes._namespaces.reverse()  # as neither server can renumber while it runs
        driver._session.repeat(nodes._require_same_namespaces, 0)
        with pytest.raises(PluginError, match="renumbered its namespaces"):
            async with asyncio.timeout(PATIENCE):
                while True:
                    await driver.read(["s=counter"])


@in_a_loop
async def test_a_small_server_is_not_used_up_and_its_hidden_limit_is_found(make_plc):
    plc = make_plc(most_sessions=2, most_nodes=3, states_limits=False)
    for _ in range(3):
        assert "no namespace" in await refusal(plc, namespace="?", timeout=5)
        async with connected(plc, timeout=5) as driver:
            assert await driver.read(["s=ReadOnly"] * 10) == [7] * 10
    assert set(plc.journal("session")) == {10_000} and plc.journal("too many")
    async with connected(plc), connected(plc):
        assert "no place for another client" in await refusal(plc)


@pytest.mark.parametrize("reply", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"ACKF\x09\0\0\0\0"])
@in_a_loop
async def test_another_service_on_the_port_is_named(reply):
    async def answer(reader, writer):
        await reader.read(1)
        writer.write(reply)
        writer.close()

    class Other:
        keys = {"host": "127.0.0.1", "port": free_port(), "namespace": "urn:a", "security": "none"}  # noqa: RUF012

    async with await asyncio.start_server(answer, "127.0.0.1", Other.keys["port"]):
        assert re.search(f":{Other.keys['port']}.*OPC UA server is on", await refusal(Other))


@in_a_loop
async def test_security_is_never_lowered_unasked(plc, locked, state_dir):
    sessions = plc.journal("session")
    problem = await refusal(plc, state_dir, security="encrypt")
    assert "None (None)" in problem and "Basic256Sha256" in problem
    assert plc.journal("session") == sessions
    assert "Basic256Sha256 (SignAndEncrypt); leave out" in await refusal(
        locked, security="none", server_fingerprint=None
    )


@in_a_loop
async def test_an_unchecked_server_gets_no_password_and_the_refusal_has_the_line_to_add(locked, state_dir):
    before = locked.journal("login"), locked.journal("session")
    for pin, words in ((None, "an unknown certificate"), ("0" * 64, "another certificate than the trusted")):
        problem = await refusal(locked, state_dir, server_fingerprint=pin, **LOGIN)
        assert words in problem and problem.endswith(f"server_fingerprint = '{locked.fingerprint}'")
    assert (locked.journal("login"), locked.journal("session")) == before
    with_colons = bytes.fromhex(locked.fingerprint).hex(":").upper()
    async with connected(locked, state_dir, server_fingerprint=with_colons, **LOGIN):
        assert locked.journal("login") == [*before[0], "monitor"]


@in_a_loop
async def test_a_refused_login_is_explained(locked, plc, state_dir):
    problem = await refusal(locked, state_dir, username="monitor", password=Secret("hunter2"))
    assert "login of the user 'monitor'" in problem and "hunter2" not in problem
    assert "no anonymous login" in await refusal(locked, state_dir)


class Wiretap:
    """Passes connections on to a port, and keeps all that the client sends."""

    def __init__(self, port):
        self.port, self.sent, self._target = free_port(), bytearray(), port
        self.listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, server = (
                    self.listener.accept()[0],
                    socket.create_connection(("127.0.0.1", self._target)),
                )
                for ends in ((client, server, self.sent), (server, client, bytearray())):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, record):
        with source, suppress(OSError):
            while data := source.recv(65536):
                record += data
                sink.sendall(data)


@in_a_loop
async def test_an_idle_session_is_kept_alive(plc, cleanup, monkeypatch):
    monkeypatch.setattr(session.OpcUaSession, "idle_limit", 0.1)
    tap = Wiretap(plc.port)
    cleanup.callback(tap.close)
    async with connected(plc, port=tap.port):
        before = tap.sent.count(b"MSGF")
        await asyncio.to_thread(wait_for, lambda: tap.sent.count(b"MSGF") >= before + 3, "requests")


if INTEROP:

    @in_a_loop
    async def test_the_session_outlives_a_long_pause_between_polls(plc):
        async with connected(plc, timeout=5) as driver:
            await asyncio.sleep(25)
            assert await driver.read(["s=ReadOnly"]) == [7]


@in_a_loop
async def test_neither_values_nor_the_user_show_on_the_wire(plc, locked, state_dir, cleanup):
    for server, keys, is_shown in ((plc, {}, True), (locked, LOGIN, False)):
        tap = Wiretap(server.port)
        cleanup.callback(tap.close)
        async with connected(server, state_dir, port=tap.port, **keys) as driver:
            await driver.write({"s=text": "telltale"})
        assert server.get("text") == "telltale" and (b"telltale" in tap.sent) == is_shown
        assert b"monitor" not in tap.sent and b"open s" not in tap.sent


@in_a_loop
async def test_the_channels_keys_are_renewed_between_reads(locked, state_dir, monkeypatch):
    monkeypatch.setattr(session, "_RENEW_AFTER", 0)
    async with connected(locked, state_dir, **LOGIN) as driver, asyncio.timeout(PATIENCE):
        channel, tokens = driver._session._client.uaclient.protocol._connection, set()
        while len(tokens) < 4:
            assert await driver.read(["s=ReadOnly"]) == [7]
            tokens.add(channel.security_token.TokenId)


@in_a_loop
async def test_a_given_certificate_is_used_with_its_own_uri(locked, tmp_path):
    write_certificate(tmp_path / "mine", "urn:example:mine")
    files = {"cert_file": tmp_path / "mine.pem", "key_file": tmp_path / "mine.key"}
    async with connected(locked, tmp_path, **files, **LOGIN) as driver:
        assert await driver.read(["s=ReadOnly"]) == [7]
    assert not (tmp_path / "opcua").exists()


@pytest.mark.parametrize(
    ("policy", "years"), [("Aes128_Sha256_RsaOaep", (2001, 2002)), ("Aes256_Sha256_RsaPss", (2090, 2091))]
)
@in_a_loop
async def test_a_pinned_certificate_is_trusted_whatever_its_dates(make_plc, state_dir, policy, years):
    plc = make_plc(security=["none", policy], years=years)
    with capture_logs() as log:
        async with connected(plc, state_dir) as driver:
            assert await driver.read(["s=ReadOnly"]) == [7]
            assert driver._session._client.security_policy.URI.endswith(policy)
    assert [entry["valid_until"] for entry in log if "out of date" in entry["event"]] == [f"{years[1]}-01-01"]


@in_a_loop
async def test_a_withdrawn_policy_is_refused(make_plc, state_dir):
    assert "only this security: Basic256 (SignAndEncrypt)" in await refusal(
        make_plc(security=["Basic256"]), state_dir
    )


@pytest.mark.parametrize(
    ("write", "words"),
    [
        ({"result": "s=result", "done": "s=u8"}, "write.done must be of the same type as read.counter, u16"),
        ({"result": "s=bool", "done": "s=done"}, "write.result must be a whole number, not bool"),
        ({"result": "s=Gone", "done": "s=done"}, "cannot write s=Gone"),
    ],
)
@in_a_loop
async def test_outputs_that_would_fail_some_day_are_refused_at_once(plc, write, words):
    assert words in await refusal(plc, **HANDSHAKE | {"write": write})


def test_a_station_is_commissioned_under_the_daemon(make_plc, make_agent):
    """As an engineer goes about it: each step follows from what the log said."""
    plc = make_plc(security=["Basic256Sha256"], picky=True, users={"monitor": "hunter2"})
    keys = {key: value for key, value in plc.keys.items() if key != "server_fingerprint"}
    lines = "\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
    agent = make_agent(f"""
        [agent]
        name = "cell7"
        log_level = "debug"
        [sources.plc]
        {lines}
        username = "monitor"
        password = "hunter2"
        timeout = 20
        trigger = "counter"
        read = {{ counter = "s=counter", F = "s=F" }}
        write = {{ result = "s=result", done = "s=done" }}
        [monitors.press]
        sources = ["plc"]
        sensors = ["F"]
        samples = 15
        cycle = {{ by = "message" }}
    """).start()

    def make_part(number):
        plc.set(F=[math.sin(at + number / 10) for at in range(15)], counter=number)
        wait_for(lambda: plc.get("done") == number, agent.log_path.read_text)
        return plc.get("result")

    line = agent.wait_for_log("source is down", "unknown certificate")["problem"].rpartition("line: ")[2]
    agent.edit("timeout = 20", f"timeout = 20\n{line}")
    agent.cli("reload")
    certificate = agent.folder / "state/opcua/epagent.der"
    agent.wait_for_log("source is down", f"must have {certificate} among its trusted clients")
    plc.kill()
    plc.trust(certificate)
    plc.start()
    agent.wait_for_log("source is up")
    assert make_part(1) == 4

    plc.set_status("F", 0x808C0000)
    assert make_part(2) == 3
    plc.set_status("F", 0)
    assert make_part(3) == 4
    agent.stop()
    assert "hunter2" not in agent.log_path.read_text()

    before = plc.writes()
    shown = agent.cli("tap", "--cycles", "1").stdout
    assert "read.counter (s=counter): 3 [UInt16]" in shown and "CYCLE" in shown
    assert plc.writes() == before
