"""Real parts for the tests to run against."""

import os
import socket
import time

PATIENCE = float(os.environ.get("EPAGENT_PATIENCE", "60"))

_reservations = []


def free_port():
    """A port that stays ours, also before its server starts and while that is down.

    The kernel hands out no port that is bound. A server can still take it with SO_REUSEADDR, since
    nothing listens here.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _reservations.append(holder)
    return holder.getsockname()[1]


def wait_for(condition, what="a condition", seconds=PATIENCE):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s in vain for {what() if callable(what) else what}")
        time.sleep(0.01)
    return value
