"""Phrases that many messages to the user share."""

import difflib
from collections.abc import Collection


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def time_span(seconds: float) -> str:
    """Writes a time in the largest unit that gives a whole number, such as "15 minutes" for 900."""
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1)):
        if seconds >= length and seconds % length == 0:
            return counted(int(seconds // length), unit)
    return f"{seconds:g} seconds"


def nearest(word: str, choices: Collection[str]) -> str:
    """Suggests one of the choices for a word that is not among them. It ends a message."""
    if not choices:
        return "there is none"
    close = difflib.get_close_matches(word.lower(), choices, 1, 0.6)
    if close:
        return f"did you mean {close[0]!r}?"
    best = difflib.get_close_matches(word.lower(), choices, 1, 0)[0]
    return f"the nearest is {best!r}, of {', '.join(sorted(choices)[:30])}"


def with_fault(reason: str, fault: str | None) -> str:
    """Adds the taught fault that an alarm resembles, if any, to its reason."""
    return f'{reason}; resembles "{fault}"' if fault else reason
