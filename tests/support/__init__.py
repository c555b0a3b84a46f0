"""Real parts for the tests to run against."""

import os
import time

PATIENCE = float(os.environ.get("EPAGENT_PATIENCE", "60"))


def wait_for(condition, what="a condition", seconds=PATIENCE):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s in vain for {what() if callable(what) else what}")
        time.sleep(0.01)
    return value
