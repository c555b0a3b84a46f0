"""The checks' inner loops: in C where that was built, and in NumPy otherwise."""

from epagent.core.native import KERNEL

if KERNEL == "compiled":
    from epagent.core.native._compiled import Aligner, Checks, Scorer
else:
    from epagent.core.checks.numpy_checks import Aligner, Checks, Scorer

__all__ = ["Aligner", "Checks", "Scorer"]
