"""Pieces of messages to the user."""

import difflib
from collections.abc import Collection


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def nearest(word: str, choices: Collection[str]) -> str:
    """The tail of a message about a word that is not among the choices."""
    if not choices:
        return "there is none"
    close = difflib.get_close_matches(word.lower(), choices, 1, 0.6)
    if close:
        return f"did you mean {close[0]!r}?"
    best = difflib.get_close_matches(word.lower(), choices, 1, 0)[0]
    return f"the nearest is {best!r}, of {', '.join(sorted(choices)[:30])}"


def with_fault(reason: str, fault: str | None) -> str:
    """An alarm's reason, and the taught fault that it resembles."""
    return f'{reason}; resembles "{fault}"' if fault else reason
