"""Sets up the log for a terminal, systemd's journal or a file, and limits repeated messages."""

import json
import logging
import os
import sys
import time
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

log: FilteringBoundLogger = structlog.get_logger()

_PRIORITY = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}
_QUIET_SECONDS = 60.0


class _Stderr:
    """Writes log lines and ignores errors, as a full disk under the log must not stop the monitor."""

    def msg(self, line: str) -> None:
        with suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

    debug = info = warning = error = critical = msg


def as_text(words: str) -> str:
    """Escapes the bytes of a file's name that are not UTF-8, so that the name can be stored and sent."""
    try:
        return words.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:
        return words.encode(errors="backslashreplace").decode()


def configure_logging(level: str, *, readable: bool | None = None) -> None:
    """Sends the log to stderr. By default it is readable on a terminal, and JSON elsewhere."""
    terminal = sys.stderr.isatty()
    processors: list[Any] = [structlog.processors.add_log_level, _values_as_text]
    if terminal if readable is None else readable:
        renderer = structlog.dev.ConsoleRenderer(
            colors=terminal, exception_formatter=structlog.dev.plain_traceback, sort_keys=False
        )
        processors += [structlog.processors.TimeStamper("%H:%M:%S", utc=False), renderer]
    else:
        processors += [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
            _json_line,
        ]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: _Stderr(),
    )


def configure_daemon_log(level: str) -> None:
    """Sets up the log of `epagent run`. The journal gets plain lines, unless JSON is asked for."""
    as_json = os.environ.get("EPAGENT_LOG_FORMAT") == "json"
    configure_logging(level, readable=False if as_json else None)
    if _logs_to_journal() and not as_json:
        structlog.configure(processors=[structlog.processors.format_exc_info, plain_lines])


def plain_lines(_logger: object, level: str, event: EventDict) -> str:
    """Formats a log event for the journal: one line and any traceback, each with its priority."""
    name, problem, traceback = (str(event.pop(key, "")) for key in ("event", "problem", "exception"))
    details = ", ".join(f"{key}={value}" for key, value in event.items() if value not in (None, "", []))
    line = name + (f" ({details})" if details else "") + (f": {problem}" if problem else "")
    return "\n".join(_with_priority(level, _escaped(text)) for text in (line, *traceback.splitlines()))


def _escaped(text: str) -> str:
    """Escapes control characters, so that text from readings cannot start a line of its own."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _values_as_text(_logger: object, _level: str, event: EventDict) -> EventDict:
    return {key: as_text(value) if isinstance(value, str) else value for key, value in event.items()}


def _json_line(_logger: object, level: str, event: EventDict) -> str:
    line = json.dumps(event, default=str)
    return _with_priority(level, line) if _logs_to_journal() else line


def _with_priority(level: str, line: str) -> str:
    """Adds the prefix from which the journal takes a line's priority."""
    return f"<{_PRIORITY.get(level, _PRIORITY['error'])}>{line}"


def _logs_to_journal() -> bool:
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class RateLimit:
    """Lets each kind of message through at most once a minute."""

    def __init__(self) -> None:
        self._next: dict[object, float] = {}

    def allows(self, kind: object) -> bool:
        now = time.monotonic()
        if now < self._next.get(kind, 0):
            return False
        self._next[kind] = now + _QUIET_SECONDS
        return True
