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
    from epagent.core.checks.numpy_kernel import (
        Aligner,
        Checks,
        Comparer,
        Deviations,
        Scorer,
        Tracer,
        worst_stretch,
    )

__all__ = ["Aligner", "Checks", "Comparer", "Deviations", "Scorer", "Tracer", "worst_stretch"]
