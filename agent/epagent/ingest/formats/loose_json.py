"""Mends JSON as firmware prints it, so that one odd value costs no other field of its reading."""

import json
import re

from epagent.ingest.values import looks_numeric

_STRING = r'"(?:[^"\\]++|\\.)*+"?'
_LITERAL = r"true|false|null|NaN|-?Infinity|-?(?:0|[1-9]\d{0,400}+)(?:\.\d++)?(?:[eE][+-]?\d++)?"
_VALUE_END = r"\s*+[,\]}]"
_ODD_VALUE = rf'(?!(?:{_LITERAL}){_VALUE_END})([^\s",:\[\]{{}}]++)(?={_VALUE_END})'
_LAST_COMMA = r",(?=\s*+[\]}])"  # as a loop prints it
_PART = re.compile(
    rf"(?P<string>{_STRING})|(?<=[:,\[])\s*+{_ODD_VALUE}|(?<=:)(?={_VALUE_END})|{_LAST_COMMA}",
    re.DOTALL | re.ASCII,
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NO_NUMBER = re.compile(r"(?i)[+-]?(nan(\(\w*\))?|inf(inity)?|ovf|1\.#\w+)|none|undefined")
_ESCAPE = re.compile(r'\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})|(\\)')


def parse_loosely(text: str) -> object:
    """Takes `nan`, `ovf`, `12.`, `007`, a missing value and a control character, in a sound structure."""
    try:
        return json.loads(text, strict=False)
    except ValueError:
        if not text.lstrip().startswith("{") and "," not in text:  # such as [INFO]
            raise
    return json.loads(_PART.sub(_mended, text), strict=False)


def _mended(part: re.Match[str]) -> str:
    string, word = part.groups()
    if string:  # a lone backslash, as in a Windows path, stands for itself
        return _ESCAPE.sub(lambda escape: r"\\" if escape[1] else escape[0], string)
    if part[0] == ",":
        return ""
    if not word or _NO_NUMBER.fullmatch(word) or (looks_numeric(word) and not _NUMBER.fullmatch(word)):
        value = "NaN"  # also for a word that only resembles a number, such as 5-
    elif _NUMBER.fullmatch(word) and re.fullmatch(_LITERAL, unsigned := word.removeprefix("+")):
        value = unsigned
    else:
        value = json.dumps(word)  # as text, 007 stays 007 in an id, and is 7 in a sensor
    return part[0].removesuffix(word or "") + value
