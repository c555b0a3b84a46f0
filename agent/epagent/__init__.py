"""Cycle monitoring for machines, built on the Eigenvector Perturbation control chart.

What this module and `epagent.plugin` export is public. The other modules may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epagent.core.chart.ep_chart import EPChart
    from epagent.core.detector import Detector, Verdict
    from epagent.core.lessons.teaching import Lesson

__version__ = "0.2.0"
__all__ = ["Detector", "EPChart", "Lesson", "Verdict"]


def __getattr__(name: str) -> object:
    """Imports late, so that the command line can limit NumPy's threads before it loads."""
    if name not in __all__:
        raise AttributeError(f"module 'epagent' has no attribute {name!r}")
    module = "epagent.core.chart.ep_chart" if name == "EPChart" else "epagent.core.detector"
    return getattr(importlib.import_module(module), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
