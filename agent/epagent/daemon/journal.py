"""Plain lines for the journal, which adds the time itself. Elsewhere the log stays as it is."""

import os

import structlog
from structlog.typing import EventDict

from epagent.logs import configure_logging, logs_to_journal, with_priority


def configure_daemon_log(level: str) -> None:
    as_json = os.environ.get("EPAGENT_LOG_FORMAT") == "json"
    configure_logging(level, readable=False if as_json else None)
    if logs_to_journal() and not as_json:
        structlog.configure(processors=[structlog.processors.format_exc_info, plain_lines])


def plain_lines(_logger: object, level: str, event: EventDict) -> str:
    """One line, and those of a traceback. Each starts with its priority."""
    name, problem, traceback = (str(event.pop(key, "")) for key in ("event", "problem", "exception"))
    details = ", ".join(f"{key}={value}" for key, value in event.items() if value not in (None, "", []))
    line = name + (f" ({details})" if details else "") + (f": {problem}" if problem else "")
    return "\n".join(with_priority(level, _escaped(text)) for text in (line, *traceback.splitlines()))


def _escaped(text: str) -> str:
    """Text from readings must not start a line of its own."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
