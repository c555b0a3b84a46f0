"""Readings that end in something else than a line end, and bytes that wait for one."""

import msgspec
import pytest

from epagent.cli import main
from epagent.cli.init.template import SOURCE
from epagent.config.reader import load_config
from epagent.ingest.format_settings import Format
from epagent.plugin import Message

VALUE = 'sensors = ["value"]'
ETX = 'terminator = "\\u0003"'
CONFIG = """
[agent]
name = "a"
[sources.arm]
type = "serial"
port = "loop://"
{}
[monitors.grasp]
sources = ["arm"]
sensors = ["value"]
samples = 3
cycle = {{ by = "count" }}
"""


@pytest.mark.parametrize("step", [1, 1000])
@pytest.mark.parametrize(
    ("source", "text"),
    [
        (f'format = "number"\n{ETX}', "\x021.5\x03\x022\x03\x0230\x03"),
        (f'format = "number"\n{ETX}', "\x021.5\r\n\x03\x022\r\n\x03\x0230\r\n\x03"),
        (f'format = "number"\n{ETX}', "\x021.5\x037\x022\x03\x02\x0230\x03\x03"),  # a checksum byte
        (f'format = "number"\n{ETX}', "\x021.5\x0341\r\n\x022\x034A\r\n\x0230\x0317\r\n"),
        ('format = "number"\nterminator = ";"', "1.5;2;30"),
        ('format = "csv"\nterminator = "<END>"', "n,value<END>1,1.5<END>2,2<END>3,30<END>"),
        ('terminator = "\\u0000"', '{"value": 1.5}\0{"value":\n2}\0{"value": 30}\0'),
    ],
)
def test_frames_read_alike_however_they_are_cut_and_restarted(line, source, text, step):
    found = line(VALUE, source)
    for at in range(0, len(text), step):
        found.stream(text[at : at + step]).stream("", ending="idle").restart()
    assert (found.read("").results, found.details) == ([[[1.5, 2, 30]]], "")


@pytest.mark.parametrize(("damaged", "count"), [("\x0299", 1), ("9\x03", 1), ("\x028\x029", 2)])
def test_a_frame_that_lacks_an_end_or_a_start_is_refused(line, damaged, count):
    found = line(VALUE, f'format = "number"\n{ETX}').read(f"\x021\x03{damaged}\x022\x03\x023\x03\x024")
    assert (found.results, found.refused) == ([[[1, 2, 3]]], {"unreadable": count + 1})


@pytest.mark.parametrize("terminator", ["ETX", "0x03", "\\x03", "3", "§"])
def test_a_terminator_that_is_only_named_is_refused(terminator):
    with pytest.raises(msgspec.ValidationError, match="for ETX"):
        msgspec.convert({"terminator": terminator}, Format)


def test_json_with_pauses_and_no_line_ends_is_read(line):
    found = line(VALUE)
    for value in (1, 2, 3):
        found.stream(f'{{"value": {value}}}').stream("", ending="idle")
    assert (found.results, found.details) == ([[[1, 2, 3]]], "")


def test_a_row_that_runs_into_one_that_was_taken_is_counted(line):
    found = line(VALUE, 'format = "csv"').stream("value,state\n1,ok\n2,ok").stream("", ending="idle")
    assert found.stream("9,ok\n3,ok\n").refused == {"unreadable": 1}


def port(*pieces, **fields):
    return [Message(piece, "tty", "port", **fields) for piece in pieces]


def test_frames_with_no_terminator_set_are_counted_and_a_fault(make_gateway):
    gateway = make_gateway(CONFIG.format('format = "number"'))
    gateway.deliver(port(b"", opening="quiet") + port(*[b"\x0212.5\x03" * 10] * 300))
    assert gateway.command("status")["health"]["accounts"]["arm"]["refused"] == {"unreadable": 3000}
    assert gateway.state()["state"] == "fault" and f"set {ETX}" in gateway.state()["reason"]
    gateway.restart('"number"', f'"number"\n{ETX}')
    gateway.deliver(port(b"", opening="quiet") + port(b"\x0212.5\x03" * 3))
    assert (gateway.state()["state"], gateway.state()["cycles"]) == ("learning", 1)


@pytest.mark.parametrize(
    ("keys", "data", "remedy"),
    [
        ('format = "number"', b"12.5;13;", "set the source's `terminator`"),
        ('format = "number"', b"\x0212.5\x03", f"set {ETX}"),
        (f'format = "number"\n{ETX}', b"12.5\n13\n", "check `terminator`"),
        ("", b'[\n{"value": 1},\n', "closing bracket"),
    ],
)
def test_bytes_that_wait_are_seen_and_after_long_are_a_fault(make_gateway, keys, data, remedy):
    gateway = make_gateway(CONFIG.format(keys))
    gateway.deliver(port(b"", opening="quiet") + port(data))
    gateway.wait(100)
    gateway.deliver(port(data))
    assert gateway.command("status")["health"]["waiting_bytes"] == {"arm": 2 * len(data)}
    assert gateway.state()["state"] == "learning"
    gateway.wait(51)
    assert gateway.state()["state"] == "fault" and remedy in gateway.state()["reason"]
    gateway.deliver(port(b"", opening="quiet"))
    assert gateway.state()["state"] == "stale"
    assert gateway.command("status")["health"]["accounts"]["arm"]["refused"] == {"unreadable": 1}


def test_a_prompt_a_checksum_or_a_files_last_line_may_wait_for_ever(make_gateway):
    gateway = make_gateway(CONFIG.format('format = "number"'))
    gateway.deliver([*port(b"1\n> ", opening="quiet"), Message(b"2\n3\n4", "log", "log")])
    gateway.wait(200)
    assert gateway.state()["state"] == "stale"
    gateway.restart('"number"', f'"number"\n{ETX}')
    gateway.deliver(port(b"\x021\x037" * 3, opening="quiet"))
    gateway.wait(200)
    assert gateway.state()["state"] == "stale"


def test_a_files_waiting_frames_are_read_once_the_terminator_is_set(make_gateway):
    gateway = make_gateway(CONFIG.format('format = "number"'))
    gateway.deliver([Message(b"1;2;3;", "log", "log")])
    gateway.wait(200)
    assert gateway.state()["state"] == "fault"
    gateway.path.write_text(CONFIG.format('format = "number"\nterminator = ";"'))
    gateway.do(lambda: gateway.engine.stored.pipeline.configure(load_config(gateway.path)))
    assert gateway.state()["state"] == "stale"
    assert gateway.command("status")["health"]["waiting_bytes"] == {"arm": 6}
    gateway.deliver([Message(b"4;", "log", "log")])
    assert (gateway.state()["cycles"], gateway.command("status")["health"]["waiting_bytes"]) == (1, {})


def test_init_finds_the_terminator(tmp_path):
    rows = (
        f"\x02{part},{v + part * at % 7 / 10}\x03"
        for part in range(12)
        for at, v in enumerate([0, 3, 9, 14, 6, 1])
    )
    (tmp_path / "sample").write_text("\x02part,force\x03" + "".join(rows))
    assert main(["init", str(tmp_path / "sample"), "-o", str(tmp_path / "c.toml")]) == 0
    assert load_config(tmp_path / "c.toml").sources[SOURCE].keys.terminator == "\x03"
