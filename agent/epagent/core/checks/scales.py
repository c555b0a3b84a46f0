"""Names the checks, and turns limits, sensitivity and the checks that are off into scales for scoring."""

from collections.abc import Collection
from typing import Literal, get_args

import numpy as np

from epagent.core.arrays import Floats
from epagent.core.checks.model import DURATION, Limits, Measure, by_sensor

Check = Literal["shape", "curve", "offset", "gain", "spike", "stuck", "noise", "timing", "duration"]
CHECKS: tuple[Check, ...] = get_args(Check)
CHECK_OF = {
    Measure.CURVE: "curve",
    Measure.OFFSET: "offset",
    Measure.GAIN: "gain",
    Measure.SPIKE: "spike",
    Measure.BUMP: "spike",
    Measure.ROUGHNESS: "noise",
    Measure.FLAT: "stuck",
    Measure.TIMING: "timing",
}


def scales_of(limits: Limits, sensitivity: float, off: Collection[str]) -> Floats:
    """Three rows: each measure's centre, and what its distance above and below that is multiplied by."""
    above, below = sensitivity / limits.above, sensitivity / limits.below
    for measure, check in CHECK_OF.items():
        if check in off:
            by_sensor(above)[measure] = 0
        if ("stuck" if measure == Measure.ROUGHNESS else check) in off:
            by_sensor(below)[measure] = 0
    if "duration" in off:
        above[DURATION] = below[DURATION] = 0
    return np.array([limits.centre, above, below])
