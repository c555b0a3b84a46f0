"""A cycle's whole score in NumPy: the twin of the Scorer in native/_compiled.pyx."""

import numpy as np
from numpy.typing import ArrayLike

from epagent.core.arrays import Floats
from epagent.core.chart.numpy_window import Window
from epagent.core.checks.numpy_checks import Aligner, Checks
from epagent.core.checks.numpy_examples import Comparer
from epagent.core.checks.numpy_traits import Tracer


class Scorer:
    """The window's statistic counts from `centre`, times `scale`.

    After `score`, `example` is the one that the cycle was judged by or -1, `by_rule` says that nothing but a
    taught rule found fault, and `has_news` that the tracer's sums have.
    """

    def __init__(
        self,
        aligner: Aligner,
        checks: Checks,
        window: Window | None,
        centre: float,
        scale: float,
        tracer: Tracer | None = None,
    ) -> None:
        self._aligner, self._checks, self._window, self._tracer = aligner, checks, window, tracer
        self._centre, self._scale = centre, scale
        self.comparer: Comparer | None = None
        self.example, self.by_rule, self.has_news = -1, False, False

    def score(self, cycle: ArrayLike, duration: float) -> float:
        values = self._aligner.align(cycle, duration)
        shape = self._score_shape(self._aligner.curves[0])
        score = max(self._checks.check(), shape)
        is_usual = score <= 1
        self.example, self.by_rule, self.has_news = -1, False, False
        if not is_usual and self.comparer:
            score, self.example = self.comparer.compare(self._checks.scores, shape, self._score_shape_anew)
            if self._window:
                self._window.restart()
        if self._tracer is None:
            return score
        taught = self._tracer.trace(values)
        self.by_rule = score <= 1 < taught
        score = max(score, taught)
        if score <= 1:
            self._tracer.remember()
            self.has_news = is_usual and self._tracer.add_up()
        return score

    def _score_shape(self, curves: Floats) -> float:
        if self._window is None:
            return 0.0
        return (self._window.update(curves.ravel()) - self._centre) * self._scale

    def _score_shape_anew(self, curves: Floats) -> float:
        """In an empty window, and in the place of the step that was just taken."""
        assert self._window
        self._window.resume(self._window.steps - 1, np.empty((0, curves.size)))
        return self._score_shape(curves)
