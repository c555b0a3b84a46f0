import pytest

from epagent.config.reader import ConfigError, load_config
from tests.support.line import COUNTER, FLAG, PRESS, SAMPLES, config

PLC = """
[sources.plc]
type = "modbus"
host = "127.0.0.1"
word_order = "big"
trigger = "counter"
read.counter = "0:u16"
read.part = "1:u32"
read.force = "100:f32[32]"
write.result = "10:u16"
write.done = "11:u16"
"""
DONE = 'write.done = "11:u16"'
SECOND = PLC.replace("plc", "two") + PRESS.replace("plc", "two").replace("press", "other")
SECOND_APART = SECOND.replace('"10:', '"20:').replace('"11:', '"21:')


def beside(line):
    return DONE, f"{DONE}\n{line}"


MISTAKES = {
    "read.part and write.result overlap": ('"10:u16"', '"2:u16"'),
    "read.force and write.done overlap": ('"11:u16"', '"163:u16"'),
    "write.result and write.done overlap": ('"10:u16"', '"10:u32"'),
    "read.counter and read.part overlap": ('"1:u32"', '"0:u32"'),
    "sources.plc.write.result and sources.two.write.result overlap in the same PLC": beside(SECOND),
    "sources.plc.read.part and sources.two.write.done overlap": beside(
        SECOND_APART.replace('"21:', '"2:').replace('"1:u32', '"30:u32')
    ),
    "write.done must be of the same type as read.counter, u16, not i16": ('"11:u16"', '"11:i16"'),
    "write.result must be a whole number, not bool": ('"10:u16"', '"coil:0"'),
    "read.counter must be a whole number or a bit, not f32": ('"0:u16"', '"50:f32"'),
    "read.counter must be one value": ('"0:u16"', '"50:u16[2]"'),
    "write.score must be f32 or f64": beside('write.score = "20:u16"'),
    "read.length must be a whole number": beside('read.length = "20:f32"'),
    "read.stamp must be of the same type": beside('read.stamp = "20:u32"'),
    "read.accept must be a bit or a whole number": beside('read.accept = "20:f32"'),
    "write.part must be of the same type as read.part": beside('write.part = "20:u16"'),
    "write.part is shorter": ('read.part = "1:u32"', 'read.part = "20:text[20]"\nwrite.part = "40:text[10]"'),
    "it holds 11 characters, and an id may have 12": (
        'read.part = "1:u32"',
        'read.part = "20:text[12]"\nwrite.part = "40:text[11]"',
    ),
    "read.part, which is missing": ("read.part", "write.part"),
    "does not go with a flag": beside('handshake = "flag"\nread.stamp = "20:u16"'),
    "no output 'redy'; did you mean 'ready'": beside('write.redy = "20:u16"'),
    "write.done is missing": (DONE, ""),
    "`read` has no 'count'; did you mean 'counter'": ('trigger = "counter"', 'trigger = "count"'),
    "write.result answers a part, which needs `trigger`": ('trigger = "counter"', "rate = 10"),
    "unknown key 'unit'; did you mean 'unit_id'": beside("unit = 2"),
    "unknown key 'encoding'": beside('encoding = "utf-8"'),
    "sources.plc.read.part: expected text in quotes": ('"1:u32"', "1"),
    "monitors.press.fields.force.scale: expected a number": ("learn =", 'fields.force.scale = "2"\nlearn ='),
    "'1:DINT' has an unknown type": ('"1:u32"', '"1:DINT"'),
    "a PLC's values have no format": beside('format = "csv"'),
    'set cycle.by = "message"': ('by = "message"', 'by = "id"'),
    "must be the monitor's only source": ('["plc"]', '["plc", "two"]', *beside(SECOND_APART)),
    "read has no value 'forse'; did you mean 'force'": ('["force"]', '["forse"]'),
    "read has no value 'serial'": ('field = "part"', 'field = "serial"'),
}


def edited(tmp_path, *edits):
    text = config(PLC)
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "agent.toml").write_text(text)
    return tmp_path / "agent.toml"


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(tmp_path, words):
    with pytest.raises(ConfigError) as refusal:
        load_config(edited(tmp_path, *MISTAKES[words]))
    assert words in str(refusal.value)


@pytest.mark.parametrize("second", [SECOND_APART, SECOND.replace("host", "port = 503\nhost")])
def test_two_stations_may_read_the_same_and_two_plcs_may_have_the_same_addresses(tmp_path, second):
    assert load_config(edited(tmp_path, *beside(second))).sources.keys() == {"plc", "two"}


def test_an_address_may_have_capitals_and_spaces(tmp_path):
    plain = load_config(edited(tmp_path)).sources["plc"].settings.places()
    typed = load_config(edited(tmp_path, '"100:f32[32]"', '" Holding: 100 : F32[32] "')).sources["plc"]
    assert typed.settings.places() == plain


def test_a_host_is_the_same_in_capitals(tmp_path):
    edits = "127.0.0.1", "plc.invalid", *beside(SECOND.replace("127.0.0.1", "PLC.invalid"))
    with pytest.raises(ConfigError, match="overlap in the same PLC"):
        load_config(edited(tmp_path, *edits))


def test_a_station_that_no_monitor_listens_to_is_refused(tmp_path):
    with pytest.raises(ConfigError, match=r"sources\.two"):
        load_config(edited(tmp_path, *beside(SECOND_APART.partition("[monitors")[0])))


def test_check_refuses_an_overlap_and_connects_to_nothing(make_line):
    line = make_line()
    line.plc.start()
    line.agent.cli("check")
    line.agent.edit(f'result = "{line.plc.addresses["result"]}"', 'result = "1:u16"')
    assert "read.part and write.result overlap" in line.agent.cli("check", status=2).stderr
    assert line.plc.memory.requests == 0


@pytest.mark.parametrize("points", [COUNTER, FLAG], ids=["counter", "flag"])
def test_tap_shows_a_waiting_part_and_never_writes(make_line, points):
    line = make_line(points, write={"ready": "bool", "beat_out": "bool"})
    line.plc.start()
    line.offer()
    shown = line.agent.cli("tap", "--cycles", 1).stdout
    assert f"cycle 1: {SAMPLES} samples x 1 sensors" in shown and "write.result" in shown
    assert line.plc.writes() == [] and not (line.agent.folder / "state").exists()


def test_tap_polls_and_never_writes_and_ends_with_the_rate(make_line):
    monitor = PRESS.replace('by = "message", field = "part"', 'by = "count"').replace(str(SAMPLES), "4")
    line = make_line(({"force": "f32"}, {"ready": "bool", "beat_out": "bool"}), monitors=monitor, rate=10)
    line.plc.start().set(force=2.5)
    shown = line.agent.cli("tap", "--cycles", 7).stdout  # at least 2.7 s, and a rate is known after 2
    assert "force=2.5" in shown and "of 10" in shown.splitlines()[-1]
    assert line.plc.writes() == []
