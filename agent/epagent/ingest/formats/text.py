"""The formats that have one reading on each line of text: "number", "keyvalue" and "text"."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping

from epagent.ingest import capacity
from epagent.ingest.format_settings import compile_pattern
from epagent.ingest.formats.parser import LineParser, ParserContext, register
from epagent.ingest.message import excerpt
from epagent.ingest.values import UnusableValue, looks_numeric

_DIGITS = r"0[xX][0-9a-fA-F]{1,16}\b|(?:\d++(?:[.,']\d++)*+\.?+|\.\d++)(?:[eE][+-]?\d++)?+"
_NUMBER = rf"(?:(?P<sign>[-+\u2212]) *+)?(?P<digits>{_DIGITS})"
_UNIT = r"(?:[^\W\d_]|[%°])(?:[^\W\d_]|[%°/·*²³]|\.(?=[^\W\d])|\^?[23](?![\w.,]))*+"
_QUANTITY = re.compile(rf"{_NUMBER}(?:[ ,]*+\[?(?P<unit>{_UNIT})\]?)?")
_ANY_NUMBER = re.compile(_NUMBER)
_WORD = re.compile(rf"[A-Za-z]++\d++|{_UNIT}|[^\s,;|\[\]()]")
_NUMBERED_WORD = re.compile(r"(?<=[A-Za-z])\d\d?(?: |,(?!\d))[ ,]*+[-+]? *+\d")  # as in `CH1 12.5`
_ADDRESS = re.compile(r"\A\d{1,3}[ ,]*+(?=[A-Z]{2},)")
_SPACED_THOUSANDS = re.compile(r"\D*+\d{1,3} \d{3}(?:[.,]\d++)? *+[^\W\d]\D*+")
_STAMP = re.compile(
    r"\[?((?:\d{1,4}[-./]\d\d?[-./]\d{1,4}[ T,]++)?\d\d?:\d\d:\d\d(?:[.,]\d++)?(?:Z|[+-]\d\d:\d\d| [AP]M\b)?)"
    r"\]?(?: ->|:)?[\s,;]*+"
)
_CLOCK = re.compile(r"(?<=[:= T])\d\d?:\d\d:\d\d(?![\d:])")
_SEPARATOR = re.compile(r"[\t;|&]|(?<!\d),|,(?!\d)")
_COMMON_UNIT = re.compile(
    r"[kmMµμunchd]?(?:g|N|Nm|m|s|V|A|W|Pa|bar|Hz|[lL]|Ω|Ohm)(?:/\w+)?|°?[CFK]|°|%\w*|lbs?|lbf|kgf|oz|psi|rpm|deg|in"
)
_OVERLOAD = re.compile(
    r"(?i)(?!(?:(?<=\d)|(?<=\d ))(?-i:u)l)"  # microlitres
    r"(?<![^\W\d_])(?:[ou][-._]?l|o?ovf|ovld?|ovr|(?:over|under)[ -]?(?:load|range|flow)|over|under)"
    r"(?![^\W\d_]| *+[:=])"
)
_FAULT = re.compile(r"(?i)err(?:or)?|e|hi(?:gh)?|low?|h|l|nan|inf")
_NO_READING = re.compile(r"(?:[A-Z]{1,2}[ ,]++)*+(?:[-+^_*]++|I)(?: *+[a-z]{1,3})?|S I")
_OFF_SCALE = re.compile(r"9{6,}(?:\.9*)?|9*\.?9+[eE]\+?(?:19|3[78])|9\.91[eE]\+?37")
_STATUS = re.compile(r"(?i).{1,2}|(?:un)?stable|steady|motion|dynamic|net|gross|zero")
_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f]")
_LABELS = re.compile(r"[^\W\d] *[:=]")
_TARE = {"t", "ta", "tr", "pt", "tare"}
_BETWEEN = r" \t\xa0\u2000-\u200a\u202f\u3000,;|&"  # \s would take some control characters too
_PAIR = re.compile(
    rf'(?<![^{_BETWEEN}])([^={_BETWEEN}]++)\s*+=[ ]*+(?:"([^"]*+)"|((?:[^={_BETWEEN}]|,(?=\d))*+)(?!=))'
)


class NumberParser(LineParser):
    """Reads one number on each line, as the field `value`."""

    problem = "expected a number"

    def record(self, line: str) -> dict[str, str]:
        word = line.strip(" \t").strip('"')
        readable = looks_numeric(word) or word.lower() in ("true", "false", "on", "off", "nan")
        return {"value": word} if readable else {}


class KeyValueParser(LineParser):
    """Reads lines such as `force=12.5 travel=3`."""

    problem = "expected key=value pairs"

    def record(self, line: str) -> dict[str, str]:
        return {key: quoted or bare for key, quoted, bare in _PAIR.findall(line)}


class InstrumentParser(LineParser):
    """Reads lines as instruments print them: labels, status words, and numbers with a sign and a unit."""

    problem = "expected label:value or a number; for other lines, set `pattern`"
    longest_line = capacity.TEXT_LINE

    def __init__(self, context: ParserContext) -> None:
        super().__init__(context)
        self._lines = TextLines(self._settings.units or {}, self._settings.pattern)
        if self._settings.pattern:
            self.problem = "`pattern` does not match the whole line"

    def record(self, line: str) -> dict[str, str]:
        return self._lines.record(line)

    def is_comment(self, line: str) -> bool:
        return not (self._settings.pattern and self.record(line))


register("number", NumberParser)
register("keyvalue", KeyValueParser)
register("text", InstrumentParser)


def units_in(lines: Iterable[str]) -> dict[str, str]:
    """The commonest unit of each field."""
    reader = TextLines({})
    seen: dict[str, Counter[str]] = {}
    for line in lines:
        for name, cell in reader.record(line).items():
            if (quantity := _QUANTITY.fullmatch(cell)) and quantity["unit"]:
                seen.setdefault(name, Counter())[quantity["unit"]] += 1
    return {name: units.most_common(1)[0][0] for name, units in seen.items()}


class TextLines:
    """Splits an instrument's line into fields.

    It keeps no state. Each unit is compared with the configured one, so no restart or new file can change it.
    """

    def __init__(self, units: Mapping[str, str], pattern: str | None = None) -> None:
        self._units = units
        self._pattern = compile_pattern(pattern) if pattern else None

    def record(self, line: str) -> dict[str, str]:
        """The line's values by field. It is empty if the line cannot be read."""
        line, damages = _CONTROL.subn("\ufffd", line)
        line = line.strip()
        # Only a label or a pattern shows which field a control character has damaged.
        if len(line) > capacity.TEXT_LINE or (damages and not (self._pattern or _LABELS.search(line))):
            return {}
        if self._pattern:
            cells, outside = self._matched(line), line
        else:
            stamp = _STAMP.match(line)
            rest = line[stamp.end() :] if stamp else line
            cells, outside = self._labelled(rest) if ":" in rest or "=" in rest else (_unlabelled(rest), rest)
            if cells and stamp:
                cells.setdefault("time", stamp[1])
        states = (cell for name, cell in cells.items() if name.lower().startswith("stat"))
        overloaded = any(map(_OVERLOAD.search, (outside, *states)))
        return {name: self._checked(name, cell, overloaded) for name, cell in cells.items()}

    def _checked(self, name: str, cell: str, overloaded: bool) -> str:
        """The bare number, if the cell is one in the right unit."""
        quantity = _QUANTITY.fullmatch(cell)
        if not quantity:
            is_overload = not isinstance(cell, UnusableValue) and _OVERLOAD.search(cell)
            return _no_reading(cell) if is_overload else cell
        digits, unit, wanted = quantity["digits"], quantity["unit"], self._units.get(name)
        if overloaded or (_OFF_SCALE.fullmatch(digits) and (quantity["sign"] or not digits.isdigit())):
            return _no_reading(cell)
        if unit and wanted is None:
            return UnusableValue(cell, f'{excerpt(cell)} has a unit; set units = {{ "{name}" = "{unit}" }}')
        if unit and unit != wanted:
            remedy = "set the instrument back, or change `units` and learn again"
            return UnusableValue(cell, f"{excerpt(cell)} is in {unit}, not {wanted}; {remedy}")
        if digits[:2] in ("0x", "0X"):
            digits = str(int(digits, 16))
        return f"-{digits}" if quantity["sign"] in ("-", "\u2212") else digits

    def _matched(self, line: str) -> dict[str, str]:
        """A group named `sign` belongs to the next group, and one named `unit` to the one before."""
        assert self._pattern
        match = self._pattern.fullmatch(line)
        if not match:
            return {}
        cells: dict[str, str] = {}
        sign = last = ""
        for name, number in sorted(self._pattern.groupindex.items(), key=lambda group: group[1]):
            text, role = (match.group(number) or "").strip(), name.rpartition("_")[2]
            if role == "sign":
                sign = text
            elif role == "unit" and last:
                cells[last] = f"{cells[last]} {text}".strip()
            else:
                cells[name], sign, last = sign + text, "", name
        return cells

    def _labelled(self, line: str) -> tuple[dict[str, str], str]:
        """The cells, and the text that belongs to none."""
        # No line holds a NUL, so it can stand in for the colons of a clock time.
        first, *parts = re.split("[:=]", _CLOCK.sub(lambda clock: clock[0].replace(":", "\0"), line))
        *outside, label = _SEPARATOR.split(first.rstrip())
        cells: dict[str, str] = {}
        for at, part in enumerate(parts, 1):
            name = " ".join(label.lstrip("> ").split())
            if at == len(parts):
                cell, *words = _SEPARATOR.split(part.strip())
            elif len(pieces := _SEPARATOR.split(part.strip(" "))) > 1:
                cell, *words, label = pieces
                if not cell and words and part.startswith("\t"):
                    cell, *words = words
            else:
                (cell, label), words = self._cell_and_label(name, part.strip()), []
            if name in cells:
                return {}, ""  # two lines have run together
            if words and looks_numeric(cell) and self._is_unit(name, words[0].strip()):
                cell = f"{cell} {words.pop(0).strip()}"
            elif words and looks_numeric(words[0]):
                cell = ";".join([cell, *words])  # a list, of which no one number is the value
            outside += words
            if name and (cell or at == len(parts) or label):
                cells[name] = cell.strip().strip('"').replace("\0", ":")
        return cells, " ".join(outside)

    def _cell_and_label(self, name: str, text: str) -> tuple[str, str]:
        """Splits `20.5 N Load 2`, where only spaces stand between a value and the next label."""
        words = re.sub(r"^([-+\u2212]) +(?=[\d.])", r"\1", text).split()
        if len(words) < 2:
            return "", text  # a heading, as in `Scale: net: 5`
        length = 2 if len(words) > 2 and looks_numeric(words[0]) and self._is_unit(name, words[1]) else 1
        return " ".join(words[:length]), " ".join(words[length:])

    def _is_unit(self, name: str, word: str) -> bool:
        return word == self._units.get(name) or bool(_COMMON_UNIT.fullmatch(word))


def _no_reading(text: str) -> UnusableValue:
    return UnusableValue(text, f"the instrument reports an overload or an error ({excerpt(text)}); check it")


def _unlabelled(line: str) -> dict[str, str]:
    """The fields of a line that has no colon or equals sign."""
    if _SPACED_THOUSANDS.fullmatch(line):
        return {}  # one number or two
    line = _ADDRESS.sub("", line)
    numbers = [n for n in _ANY_NUMBER.finditer(line) if not _NUMBERED_WORD.match(line, n.start())]
    edges = [0, *(edge for number in numbers for edge in number.span()), len(line)]
    gaps = [_WORD.findall(line[start:end]) for start, end in zip(edges[::2], edges[1::2], strict=True)]
    if not numbers:
        is_fault = (
            _NO_READING.fullmatch(line) or _OVERLOAD.search(line) or any(map(_FAULT.fullmatch, gaps[0]))
        )
        return {"value": _no_reading(line)} if is_fault else {}
    if len(numbers) == 1:
        return _single(line, numbers[0][0], *gaps)
    if not all(word[0].isalpha() or word[0] in "%°" for words in gaps for word in words):
        return {}
    cells: dict[str, str] = {}
    has_labels, label = bool(gaps[0]), gaps[0]
    for at, (number, after) in enumerate(zip(numbers, gaps[1:], strict=True), 1):
        has_unit = (
            not has_labels or at == len(numbers) or (len(after) > 1 and _COMMON_UNIT.fullmatch(after[0]))
        )
        unit = after[:1] if has_unit else []
        name = " ".join(label) if has_labels else f"value{at if at > 1 else ''}"
        if not name or name in cells:
            return {}
        cells[name], label = " ".join([number[0], *unit]), after[len(unit) :]
    return cells


def _single(line: str, number: str, before: list[str], after: list[str]) -> dict[str, str]:
    """The fields of a line that has one number, given the words before and after it."""
    unit = after[:1] if after and (after[0][0].isalpha() or after[0][0] in "%°") else []
    words = [*before, *after[len(unit) :]]
    # Beside a unit, HI and LO are a checkweigher's verdicts.
    faults = [word for word in words if _FAULT.fullmatch(word) and (not unit or word[0] in "Ee")]
    if faults or _OVERLOAD.search(line):
        return {"value": _no_reading(line)}
    if any(word in "+-\u2212" for word in after):
        return {}  # a sign, or a dash
    if signs := [word for word in words if word in "+-\u2212"]:
        if len(signs) > 1 or not number[0].isdigit():
            return {}
        number, words = signs[0] + number, [word for word in words if word not in signs]
    label = [word for word in before if not _STATUS.fullmatch(word)]
    name = "tare" if _TARE.intersection(map(str.lower, words)) else " ".join(label) or "value"
    status = " ".join(word for word in words if word not in label)
    return {name: " ".join([number, *unit])} | ({"status": status} if status else {})
