"""Talks to systemd: its notification socket, and plain lines for its journal."""

import os
import socket
from contextlib import suppress

import structlog
from structlog.typing import EventDict

from epagent.logs import configure_logging, logs_to_journal, with_priority


class Notifier:
    """Sends readiness, status and watchdog messages to systemd, if systemd started the daemon."""

    def __init__(self) -> None:
        # Taken out of the environment, so that a hook cannot speak for the daemon.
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


def configure_daemon_log(level: str) -> None:
    as_json = os.environ.get("EPAGENT_LOG_FORMAT") == "json"
    configure_logging(level, readable=False if as_json else None)
    if logs_to_journal() and not as_json:
        structlog.configure(processors=[structlog.processors.format_exc_info, plain_lines])


def plain_lines(_logger: object, level: str, event: EventDict) -> str:
    """Formats a log event for the journal: one line and any traceback, each with its priority."""
    name, problem, traceback = (str(event.pop(key, "")) for key in ("event", "problem", "exception"))
    details = ", ".join(f"{key}={value}" for key, value in event.items() if value not in (None, "", []))
    line = name + (f" ({details})" if details else "") + (f": {problem}" if problem else "")
    return "\n".join(with_priority(level, _escaped(text)) for text in (line, *traceback.splitlines()))


def _escaped(text: str) -> str:
    """Escapes control characters, so that text from readings cannot start a line of its own."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
