import csv
import json
import re
from concurrent.futures import Future
from pathlib import Path

import msgspec
import numpy as np
import pytest

from epagent.cli import main
from epagent.config.reader import ConfigError, parse_config
from epagent.ingest.limits import Limit
from epagent.monitor.pipeline import Pipeline
from epagent.monitor.refusals import Refusals
from epagent.monitor.services import Services, at_once
from epagent.monitor.status import describe
from epagent.plugin import Message
from epagent.store.keyvalue import State

PEAK = 'name = "peak", type = "max", sensor = "force", low = 8, high = 12'
MANUAL = (Path(__file__).parents[2] / "docs/limits.md").read_text()


def config(*limits, keys="samples = 21", cut='by = "message", field = "part"'):
    return f"""
[agent]
name = "a"
[sources.arm]
type = "mqtt"
topic = "#"
[sinks.plant]
type = "mqtt"
[monitors.press]
sources = ["arm"]
sensors = ["force", "travel"]
cycle = {{ {cut} }}
learn = 10
{keys}
limits = [{", ".join(f"{{ {limit} }}" for limit in limits)}]
"""


def stroke(part, peak=10.0, **more):
    noise = np.random.default_rng(part).normal(0, 0.05, (2, 21))
    force, travel = peak * np.hanning(21) + noise[0], np.arange(21) + noise[1]
    force[10] = peak + noise[0, 10] * (peak == 10)
    return {"part": part, "force": force.tolist(), "travel": travel.tolist()} | more


def messages(records):
    return [Message(json.dumps(record).encode(), "t") for record in records]


class Press:
    """The pipeline alone."""

    def __init__(self, text, state=None, background=at_once):
        self.verdicts = []
        services = Services(state or State(), self, Refusals(), background)
        self.pipeline = Pipeline(parse_config(text.encode(), Path("a.toml")), services)

    def verdict(self, verdict, _curves):
        self.verdicts.append(verdict)

    def alarm(self, _change):
        pass

    def judge(self, *records):
        self.pipeline.receive("arm", messages(records))
        self.pipeline.finish()
        return self.verdicts[-1]


def send(gateway, *records):
    gateway.deliver(messages(records))
    return [verdict["result"] for verdict in gateway.verdicts[-len(records) :]]


def test_the_manual_shows_every_key_and_a_true_verdict():
    toml, cycle, shown = re.findall(r"```\w+\n(.*?)```", MANUAL, re.DOTALL)
    verdict = msgspec.json.encode(
        Press(toml.replace("plc", "arm").replace("plant/press/curve", "t")).judge(json.loads(cycle))
    )
    shown, verdict = json.loads(shown), json.loads(verdict)
    assert shown.pop("deviation").items() <= verdict["deviation"].items()
    assert shown.items() <= verdict.items()
    assert re.findall(r"^\| `(\w+)` \|", MANUAL, re.MULTILINE) == list(Limit.__struct_encode_fields__)


def test_a_limit_holds_from_the_first_cycle_and_nothing_loosens_it(make_gateway, capsys):
    keys = 'samples = 21\nsensitivity = 0.1\nchecks_off = ["spike", "gain"]\nalarm = { confirm = [3, 3] }'
    gateway = make_gateway(config(PEAK, keys=keys))
    assert send(gateway, stroke(1, 13)) == ["alarm"] and gateway.alarms == [("raised", "1")]
    assert gateway.state("press")["learning"]["cycles"] == 0
    assert send(gateway, *map(stroke, range(2, 12))) == ["learning"] * 10
    assert [event for event, _ in gateway.alarms] == ["raised", "cleared"]
    assert send(gateway, stroke(12), stroke(13, 7.5)) == ["ok", "alarm"]
    code, details = gateway.refusal("accept", cycle="13")
    assert code == "fixed_limit" and "7.5, below 8" in details["reason"]
    assert gateway.refusal("accept", alarm=True)[0] == "fixed_limit"
    gateway.command("reject", cycle="13", name="soft")
    gateway.restart()
    assert gateway.state("press")["last"]["measured"] == {"peak": 7.5}
    capsys.readouterr()
    assert main(["history", "-c", str(gateway.path)]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [float(row["limit peak"]) for row in rows] == [v["measured"]["peak"] for v in gateway.verdicts]

    gateway.restart("high = 12", "high = 9")
    assert send(gateway, stroke(14)) == ["alarm"]
    gateway.restart("limits =", "# limits =")
    assert send(gateway, stroke(15)) == ["ok"] and "measured" not in gateway.verdicts[-1]


def test_limits_go_by_recipe_and_need_no_baseline():
    keys = 'samples = 21\nrecipe = "type"\nunknown_recipe = "report"'
    press = Press(config(f"{PEAK}, recipe = 7", f'{PEAK.replace("12", "20")}, recipe = ["B"]', keys=keys))
    verdicts = [press.judge(stroke(at, 15, type=name)) for at, name in enumerate([7, "B", "C", None])]
    assert [v.result for v in verdicts] == ["alarm", "invalid", "invalid", "invalid"]
    assert [v.measured or None for v in verdicts] == [{"peak": 15}, {"peak": 15}, None, None]
    alarm = press.pipeline.monitors["press"].alarm
    assert alarm.active
    press.judge(stroke(5, type=7), stroke(6, type=7))
    assert not alarm.active


def test_a_recipe_that_may_be_misspelt_is_warned_of():
    press = Press(config(f'{PEAK}, recipe = "Bush"', keys='samples = 21\nrecipe = "type"'))

    def warnings(part, name):
        press.judge(stroke(part, type=name))
        return describe(press.pipeline.monitors["press"], "").warnings

    assert re.search("'bush'.*'Bush'", warnings(1, "bush")[0])
    assert warnings(2, "Bush") == warnings(3, "pin") == []


def test_a_cycle_that_does_not_keep_the_limits_leaves_no_trace():
    text = config(PEAK.replace("12", "10.3"), keys="samples = 21\nsensitivity = 0.1")
    plain, disturbed = Press(text), Press(text)
    for part in range(40):
        assert plain.judge(stroke(part)).score == disturbed.judge(stroke(part)).score
        holed = stroke(200 + part)
        holed["force"][3] = None
        assert disturbed.judge(stroke(100 + part, 10.31)).result == "alarm"
        assert disturbed.judge(holed).result == "invalid"
    one, other = (press.pipeline.monitors["press"].recipes[""].detector for press in (plain, disturbed))
    assert one.trends() == other.trends() and one.checkpoint()[0] == other.checkpoint()[0] > 0
    assert np.array_equal(one.checkpoint()[1], other.checkpoint()[1])
    crash = holed | {"part": 999, "travel": [0.0] * 21}
    assert disturbed.judge(crash).deviation.check != "limit"


def test_a_cycle_that_waits_for_a_calibration_keeps_its_measurements_over_a_restart():
    text, state = config(PEAK, keys='samples = 5\nresample = "index"'), State()
    records = [*map(stroke, range(10)), stroke(10, 12.5), stroke(11)]
    unbroken, stalled = Press(text), Press(text, state, lambda _work: Future())
    unbroken.judge(*records), stalled.judge(*records), stalled.pipeline.save()
    assert len(stalled.verdicts) == 10
    after = Press(text, state).verdicts
    assert after[0].measured == {"peak": 12.5}
    assert [(v.id, v.score, v.reason) for v in after] == [
        (v.id, v.score, v.reason) for v in unbroken.verdicts[10:]
    ]


@pytest.mark.parametrize("resample", ["index", "time", "travel"])
def test_resampling_shaves_no_peak(resample):
    keys, cut = f'samples = 4\nresample = "{resample}"', 'by = "message", time = "t"'
    record = {"force": [1, 1, 1, 30, 1, 1, 1], "travel": [0, 1, 2, 2, 3, 4, 5], "t": [0, 1, 2, 2.7, 4, 5, 6]}
    assert Press(config(PEAK, keys=keys, cut=cut)).judge(record).measured == {"peak": 30}


@pytest.mark.parametrize("keys", ["samples = 10", 'resample = "index"', 'resample = "time"'])
@pytest.mark.parametrize("how", ["unsent", "null"])
def test_a_filled_value_is_no_measurement(keys, how):
    limits = [
        f'name = "{along}{at}", type = "value", sensor = "force", along = "{along}", at = {at}, low = 0'
        for along, at in [
            ("samples", 4),
            ("samples", 5),
            ("time", 0.35),
            ("time", 0.65),
            ("travel", 9),
            ("travel", 13),
        ]
    ]
    rows = [
        {"part": 1, "i": at + 1, "t": 1.7e9 + at / 10, "force": at * 10, "travel": at * 2} for at in range(10)
    ]
    rows[4:5] = [rows[4] | {"force": None}] if how == "null" else []
    text = config(
        *limits,
        'name = "d", type = "duration", high = 0.9',
        keys=keys,
        cut='by = "id", field = "part", index = "i", time = "t"',
    )
    verdict = Press(text).judge(*rows)
    assert (verdict.result, verdict.score) == ("invalid", None)
    assert list(verdict.measured.values()) == [None, 50, None, 65, None, 65, 0.9]


def test_a_lost_first_sample_shifts_no_position():
    limit = 'name = "a", type = "value", sensor = "force", along = "samples", at = 3, low = 0'
    text = config(limit, PEAK, keys="samples = 10", cut='by = "id", field = "part", index = "i"')
    verdict = Press(text).judge(*({"part": 1, "i": at, "force": at, "travel": at} for at in range(1, 10)))
    assert verdict.measured == {"a": 3, "peak": None}


def test_sensors_at_their_own_rates_and_on_change():
    limits = [
        'name = "a", type = "value", sensor = "force", along = "time", at = 4.5, high = 9',
        'name = "b", type = "value", sensor = "force", along = "travel", at = 15, high = 9',
        'name = "c", type = "window", sensor = "force", along = "travel", from = 30, to = 40, '
        "low = 0, high = 9",
    ]
    keys = 'resample = "time"\nhold = ["force"]\nlong = { name = "tag" }'
    tags = [("travel", t, 2 * t) for t in range(10)] + [("force", 0, 1), ("force", 5, 7)]
    rows = [
        {"part": 1, "tag": tag, "t": t, "value": value}
        for tag, t, value in sorted(tags, key=lambda row: row[1])
    ]
    verdict = Press(config(*limits, keys=keys, cut='by = "id", field = "part", time = "t"')).judge(*rows)
    assert verdict.measured == {"a": 1, "b": 7, "c": None}
    assert verdict.result == "alarm" and "never gets there (travel from 30 to 40)" in verdict.reason


def test_learn_leaves_out_what_breaks_a_limit_and_replay_shows_the_values(tmp_path, capfd):
    (path := tmp_path / "a.toml").write_text(
        config(f'{PEAK}, recipe = "A"', keys='samples = 21\nrecipe = "type"')
    )
    records = [stroke(7, 14), stroke(8, 9), *map(stroke, range(6))]
    (data := tmp_path / "good.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert main(["learn", "-c", str(path), str(data), "--recipe", "A", "-o", str(tmp_path / "b.json")]) == 0
    assert 'cycle 7 is left out: limit "peak"' in capfd.readouterr().err
    assert len(json.loads((tmp_path / "b.json").read_text())["cycles"]) == 7
    path.write_text(config(PEAK))
    assert main(["replay", "-c", str(path), str(data)]) == 0
    assert 'Limit "peak": measured 9 to 14' in capfd.readouterr().out


@pytest.mark.parametrize(
    ("keys", "mistakes"),
    [
        ('type = "max", sensor = "forse", low = 2, high = 1', ["did you mean 'force'", "`low` (2) is above"]),
        ('type = "min", sensor = "force"', ["give `low`, `high` or both"]),
        ('type = "peak", sensor = "force"', ["'peak' is not a choice"]),
        (
            'type = "max", sensor = "force", high = nan, recipe = "A"',
            ["finite", "the monitor's own `recipe`"],
        ),
        ('type = "value", sensor = "force", at = 1, low = 1', ["a position needs `along`"]),
        ('type = "value", sensor = "force", along = "time", at = 1, low = 1', ["have no time"]),
        ('type = "value", sensor = "force", along = "angle", at = 1, low = 1', ["cannot be 'angle'"]),
        ('type = "value", sensor = "force", along = "samples", at = 21, low = 1', ["past the last sample"]),
        (
            'type = "avoid", sensor = "force", along = "force", from = 2, to = 1, low = 1',
            ["needs `high`", "`from` (2) is above", "the sensor itself"],
        ),
        ('type = "duration", sensor = "force", high = 1', ["takes no `sensor`", "have no time"]),
    ],
)
def test_check_names_every_mistake(keys, mistakes):
    with pytest.raises(ConfigError) as error:
        parse_config(config(PEAK, f'name = "b", {keys}').encode(), Path("a.toml"))
    lines = str(error.value).splitlines()
    assert len(lines) == len(mistakes) and all("monitors.press.limits" in line for line in lines)
    assert all(mistake in str(error.value) for mistake in mistakes)


def test_two_limits_of_one_name_are_refused():
    with pytest.raises(ConfigError, match=r"limits\[1\] \('peak'\): another limit has this name"):
        Press(config(PEAK, f'{PEAK}, recipe = "A"', keys='samples = 21\nrecipe = "type"'))
