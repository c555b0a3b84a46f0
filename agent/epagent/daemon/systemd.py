"""Tells systemd that the agent is ready and alive, and how it is doing."""

import os
import socket
from collections import Counter
from contextlib import suppress

from epagent.plugin import Status


class Notifier:
    """Sends readiness, status and watchdog messages to systemd, if systemd started the agent."""

    def __init__(self) -> None:
        # Taken out of the environment, so that a program that a sink starts cannot send these messages.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period, owner = os.environ.pop("WATCHDOG_USEC", ""), os.environ.pop("WATCHDOG_PID", "")
        watched = period.isdigit() and int(period) > 0 and owner in ("", str(os.getpid()))
        self.watchdog_seconds = int(period) / 1e6 if watched else None

    def send(self, *lines: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto("\n".join(" ".join(line.split()) for line in lines).encode(), self._address)


def summary(status: Status) -> str:
    """Sums up the status in one line, for `systemctl status`."""
    health = status.health
    states = Counter(monitor.state for monitor in status.monitors.values())
    monitors = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    down = [name for links in (health.sources, health.sinks) for name, link in links.items() if link.problem]
    parts = [health.fault, *health.warnings, monitors or "no machine seen yet"]
    if down:
        parts.append(f"down: {', '.join(down)}")
    return "; ".join(filter(None, parts))
