"""The C kernel. Where it was not built, `chart` and `checks` use their NumPy twins."""

import importlib
import os


def _is_usable() -> bool:
    if os.environ.get("EPAGENT_KERNEL") == "numpy":
        return False
    try:
        importlib.import_module("epagent.core.native._compiled")
    except ImportError:
        return False
    return True


KERNEL = "compiled" if _is_usable() else "numpy"
