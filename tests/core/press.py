"""A simulated press, and a fault for each check."""

import numpy as np

SENSORS = ["force", "travel", "leak", "pressure"]
FORCE, TRAVEL, LEAK, PRESSURE = range(4)


class Press:
    """Large and small sensors, with a pressure step whose timing and a length that can vary."""

    def __init__(self, seed=0, jitter=0.0, lengths=(80, 80)):
        self.rng, self._jitter, self._lengths = np.random.default_rng(seed), jitter, lengths

    def cycle(self, length=None, late=0.0):
        phase = np.linspace(0, 1, length or self.rng.integers(*self._lengths, endpoint=True))
        start = 0.4 + late + self.rng.uniform(-self._jitter, self._jitter)
        normal = [5000 * np.sin(np.pi * phase) ** 2, 120 * phase, 0.02 + 0 * phase, 6.0 * (phase > start)]
        return np.column_stack(normal) + self.rng.normal(size=(len(phase), 4)) * [25, 0.5, 0.001, 0.05]

    def cycles(self, count):
        return [self.cycle() for _ in range(count)]


def changed(cycle, sensor, change, samples=slice(None)):
    cycle[samples, sensor] = change(cycle[samples, sensor])
    return cycle


def noisier(values):
    return values + np.random.default_rng(1).normal(0, 0.004, len(values))


# A fault, then the check that is meant for it, the sensor, the samples and the reason.
FAULTS = {
    "offset": (
        lambda c: changed(c, FORCE, lambda v: v + 60),
        "offset",
        "force",
        (0, 79),
        r"force is [56]\d above normal throughout",
    ),
    "gain": (
        lambda c: changed(c, FORCE, lambda v: v * 1.05),
        "gain",
        "force",
        (0, 79),
        r"force swings (4\.\d|5(\.\d)?)% more",
    ),
    "small sensor": (
        lambda c: changed(c, LEAK, lambda v: v - 0.002),
        "offset",
        "leak",
        (0, 79),
        r"leak is 0.00(1[6-9]|2[0-4]?) below",
    ),
    "spike": (
        lambda c: changed(c, TRAVEL, lambda v: v + 9, 33),
        "spike",
        "travel",
        (33, 33),
        r"travel is \S+ above normal at sample 33$",
    ),
    "dip": (
        lambda c: changed(c, PRESSURE, lambda v: v - 0.41, slice(56, 60)),
        "spike",
        "pressure",
        (56, 59),
        r"pressure is 0\.[34]\d? below normal at samples 56-59$",
    ),
    "stuck": (
        lambda c: changed(c, LEAK, lambda v: 0.02),
        "stuck",
        "leak",
        (0, 79),
        r"leak is stuck at 0.02 for samples 0-79",
    ),
    "stuck later": (
        lambda c: changed(c, LEAK, lambda v: v[0], slice(50, None)),
        "stuck",
        "leak",
        (50, 79),
        "samples 50-79",
    ),
    "noise": (
        lambda c: changed(c, LEAK, noisier),
        "noise",
        "leak",
        (0, 79),
        r"leak is [345](\.\d)? times as noisy",
    ),
}
