import numpy as np
import pytest

from epagent import Detector
from epagent.core.checks.model import Recorded
from epagent.core.checks.traits import PARTS, ROWS, Trait
from epagent.core.checks.units import Axis, Units
from epagent.core.detector import scoring_of
from epagent.core.groups import Likeness, describe, group, spanning

STROKE = np.column_stack([50 * np.hanning(64), np.linspace(0, 8, 64)])


@pytest.fixture
def cycle():
    rng = np.random.default_rng(0)

    def make(force=0, travel=0, knock=0):
        values = STROKE + rng.normal(size=STROKE.shape) + [force, travel]
        values[30, 0] += knock
        return values

    return make


@pytest.fixture(params=["full", "paper"])
def likeness(request, cycle):
    good = [cycle() for _ in range(40)]
    detector = Detector.fit(good, method=request.param)
    return Likeness(scoring_of(detector), [Recorded(each, 64) for each in good])


def deviations(likeness, cycles):
    return [likeness.deviation(Recorded(each, 64)) for each in cycles]


def test_cycles_are_grouped_by_sensor_direction_and_size(likeness, cycle):
    kinds = [{"force": 10}, {"force": -10}, {"travel": 10}, {"force": 40}]
    cycles = [cycle(**kind) for _ in range(3) for kind in kinds]
    groups = group(deviations(likeness, cycles), likeness.room)
    assert all(len({at % 4 for at in members}) == 1 for members in groups)
    assert len(groups) <= 5  # noise may set one apart


@pytest.mark.parametrize("extra", [{"travel": 5}, {"knock": 25}])
def test_a_large_shared_offset_hides_no_other_deviation(likeness, cycle, extra):
    cycles = [cycle(200), cycle(200), cycle(200, **extra), cycle(200)]
    assert group(deviations(likeness, cycles), likeness.room) == [[0, 1, 3], [2]]


def test_a_drift_does_not_chain_small_deviations_to_large_ones(likeness, cycle):
    offsets = np.linspace(10, 100, 60)
    groups = group(deviations(likeness, map(cycle, offsets)), likeness.room)
    assert len(groups) <= 15
    assert all(offsets[members].max() < 1.6 * offsets[members].min() for members in groups)


def test_the_odd_one_is_drawn_and_the_shared_deviation_is_told(likeness, cycle):
    found = deviations(likeness, [cycle(travel=-12 if at == 17 else -9) for at in range(30)])
    assert spanning(found, 3)[1] == 17
    assert sorted(spanning(found[:1] * 3, 8)) == [0, 1, 2]
    words, sensor = describe(found, ["force", "travel"], Units())
    assert sensor == "travel"
    assert words.startswith(("travel is low", "travel has a bump"))


def test_a_groups_place_is_given_on_the_real_axis_if_there_is_one():
    deviation = np.zeros(ROWS + 1)
    deviation[PARTS // 2] = 5
    assert Trait.at(PARTS // 2, 1).part == PARTS // 2
    along_travel = Units(axis=Axis("sensor:travel", "travel", "mm", 0, 20, 21))
    assert describe([deviation], ["force"], along_travel)[0].endswith("near travel 11 mm")
    assert describe([deviation], ["force"], Units())[0].endswith("about 53% into the cycle")
