"""The chart's inner loops: in C where that was built, and in NumPy otherwise."""

from epagent.core.native import KERNEL

if KERNEL == "compiled":
    from epagent.core.native._compiled import Window, add_grams
else:
    from epagent.core.chart.numpy_window import Window, add_grams

__all__ = ["Window", "add_grams"]
