"""The paper's in-control and out-of-control functions, and its kinds of noise."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epagent.core.arrays import Floats

Rng = np.random.Generator
Draw = Callable[[int], Floats]  # a count -> that many profiles


class Process(NamedTuple):
    """A simulated process, which draws good and bad profiles."""

    good: Draw
    bad: Draw


@dataclass(frozen=True)
class Noise:
    """A kind of noise, scaled to unit variance if it has a variance."""

    freedom: float = math.inf  # of a t distribution
    autocorrelation: float = 0.0

    def draw(self, rng: Rng, count: int, length: int) -> Floats:
        if self.freedom < math.inf:
            scale = math.sqrt(1 - 2 / self.freedom) if self.freedom > 2 else 1
            return scale * rng.standard_t(self.freedom, (count, length))
        noise = rng.standard_normal((count, length))
        if self.autocorrelation:
            noise[:, 1:] *= math.sqrt(1 - self.autocorrelation**2)
            for at in range(1, length):
                noise[:, at] += self.autocorrelation * noise[:, at - 1]
        return noise


GAUSSIAN = Noise()


def around(rng: Rng, f: Floats, h: Floats, noise: Noise = GAUSSIAN) -> Process:
    return Process(lambda n: f + noise.draw(rng, n, len(f)), lambda n: h + noise.draw(rng, n, len(h)))


# The paper's weights of f in h, by in-control function, forcing function and SNR.
WEIGHTS = {
    ("linear", "sinusoid"): {3: 0.45676033, 5: 0.29857462},
    ("linear", "rough"): {3: 0.39454966, 5: 0.21840187},
    ("quadratic", "sinusoid"): {3: 0.46154345, 5: 0.30484461},
    ("quadratic", "rough"): {3: 0.5465315, 5: 0.4146351},
}
CHANGES = [(shape, forcing, snr) for (shape, forcing), snr in itertools.product(WEIGHTS, (3, 5))]


def three_predictors(
    rng: Rng, shape: str, forcing: str, snr: int, length: int = 512
) -> tuple[Floats, Floats]:
    """f and h at random design points. The sinusoid's amplitudes are those that give the stated SNR."""
    x1, x2, x3 = rng.random((3, length))
    plane = 3 * x1 + 2 * x2 + x3
    f = 1 + plane if shape == "linear" else 4 / 9 * plane**2
    if forcing == "sinusoid":
        g = (5 if shape == "linear" else 1) * np.sin(2 * np.pi * x1 * x2)
    else:
        g = 25 * np.abs(x1 - 0.5) * np.exp(-x2) * (x3 > 0.5)
    weight = WEIGHTS[shape, forcing][snr]
    return f, weight * f + (1 - weight) * g


@dataclass(frozen=True)
class Target:
    """What a pair of quadratic profiles is calibrated to."""

    variance: float  # of f
    snr: float  # the variance of f - h
    correlation: float
    convex: bool

    def __str__(self) -> str:
        return f"SNR {self.snr:g}, rho {self.correlation:g}, {'convex' if self.convex else 'not convex'}"

    def functions(self, basis: Floats) -> tuple[Floats, Floats]:
        """f and h, from `orthonormal_quadratics`."""
        return math.sqrt(self.variance) * basis[0], np.array(self.weights()) @ basis

    def weights(self) -> tuple[float, float] | None:
        """Of two orthonormal functions in h, the first being f at variance 1. None if unreachable."""
        square = self.correlation**2
        discriminant = square**2 + square * (self.snr / self.variance - 1)
        roots = [square + sign * math.sqrt(discriminant) for sign in (-1, 1)] if discriminant >= 0 else []
        for nu in (nu for nu in roots if (0 < nu < 1 if self.convex else nu > 1)):
            if (rest := self.snr - (1 - nu) ** 2 * self.variance) > 0:
                return nu * math.sqrt(self.variance), math.copysign(math.sqrt(rest), 1 - nu)
        return None


def orthonormal_quadratics(rng: Rng, predictors: int, length: int) -> Floats:
    """Two random quadratics without intercept, at random design points in the unit cube.

    Over that cube they are uncorrelated and of variance 1.
    """
    raw = rng.normal(size=(2, predictors + 1, predictors))
    square, linear = (raw[:, 1:] + raw[:, 1:].transpose(0, 2, 1)) / 2, raw[:, 0]
    # With u = x - 1/2, the terms u_i, u_i^2 and u_i u_j are uncorrelated, with variances 1/12, 1/180, 1/144.
    upper = np.triu_indices(predictors, 1)
    coordinates = np.hstack(
        [
            (linear + square.sum(axis=2)) / math.sqrt(12),
            np.einsum("fii->fi", square) / math.sqrt(180),
            2 * square[:, upper[0], upper[1]] / 12,
        ]
    )
    orthonormal = np.linalg.inv(np.linalg.cholesky(coordinates @ coordinates.T))
    x = rng.random((length, predictors))
    return orthonormal @ (np.einsum("fnj,nj->fn", x @ square, x) + linear @ x.T)


def jittered(rng: Rng, jitter: float, length: int) -> Process:
    """The supplement's example, in which every profile has its design points moved a little."""
    x = rng.random(length)

    def draw(function: Callable[[Floats], Floats]) -> Draw:
        return lambda n: (
            function(x + jitter * rng.standard_normal((n, length))) + rng.standard_normal((n, length))
        )

    return Process(draw(lambda x: 7 * x**2), draw(lambda x: 3 * x**2 - x))
