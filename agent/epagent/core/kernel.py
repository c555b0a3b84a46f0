"""Picks the compiled kernel where it was built, and its NumPy twin otherwise."""

import os

try:
    if os.environ.get("EPAGENT_KERNEL") == "numpy":
        raise ImportError
    from epagent.core._compiled import Aligner, Checks, Scorer, Window, add_grams, fill_normal

    NAME = "compiled"
except ImportError:
    from epagent.core.numpy_checks import Aligner, Checks, Scorer
    from epagent.core.numpy_window import Window, add_grams, fill_normal

    NAME = "numpy"

__all__ = ["NAME", "Aligner", "Checks", "Scorer", "Window", "add_grams", "fill_normal"]
