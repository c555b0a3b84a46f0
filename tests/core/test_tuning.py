"""A model keeps the tuning that it was fitted with."""

import re
from pathlib import Path

import msgspec
from msgspec.structs import replace

from epagent import Detector, core
from epagent.core.checks import model
from epagent.core.tuning import CURRENT, Tuning
from tests.core.press import FORCE, Press, changed


def scores(detector):
    """Fitting, the EP chart and the room around an accepted cycle all have a part in them."""
    press = Press(9)
    odd = [changed(cycle, FORCE, lambda v: v + 200) for cycle in press.cycles(3)]
    detector.accept(odd[0])
    return [detector.judge(cycle).score for cycle in (*press.cycles(3), *odd[1:])]


def test_a_stored_model_judges_by_its_own_tuning():
    baseline = Press().cycles(30)
    tuned = Detector.fit(baseline, _tuning=replace(CURRENT, example_room=0.2, example_own_share=0.0))
    stored, expected = tuned.to_bytes(), scores(tuned)
    assert scores(Detector.from_bytes(stored)) == expected
    assert expected[-1] > 1 > scores(Detector.fit(baseline))[-1]


def test_a_model_that_was_stored_without_a_tuning_gets_the_defaults():
    stored = (Path(__file__).parents[1] / "released/0.2.0/detectors/full.bin").read_bytes()
    assert "tuning" not in msgspec.msgpack.decode(stored)
    assert model.decode(stored).tuning == Tuning()


def test_every_field_is_read_somewhere():
    source = "".join(path.read_text() for path in Path(core.__file__).parent.rglob("*.py"))
    assert set(Tuning.__struct_fields__) <= set(re.findall(r"tuning\.(\w+)", source))
