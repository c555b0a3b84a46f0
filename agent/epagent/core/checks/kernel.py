"""The checks' inner loops: in C where that was built, and in NumPy otherwise."""

from epagent.core.native import KERNEL

if KERNEL == "compiled":
    from epagent.core.native._compiled import (
        Aligner,
        Checks,
        Comparer,
        Deviations,
        Scorer,
        Tracer,
        worst_stretch,
    )
else:
    from epagent.core.checks.numpy_checks import Aligner, Checks
    from epagent.core.checks.numpy_deviation import Deviations, worst_stretch
    from epagent.core.checks.numpy_examples import Comparer
    from epagent.core.checks.numpy_scorer import Scorer
    from epagent.core.checks.numpy_traits import Tracer

__all__ = ["Aligner", "Checks", "Comparer", "Deviations", "Scorer", "Tracer", "worst_stretch"]
