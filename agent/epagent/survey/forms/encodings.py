"""Finds the quality flags and the hexadecimal values in a sheet."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from epagent.ingest.encoded_values import is_good
from epagent.ingest.paths import MISSING, plain
from epagent.survey import field_names
from epagent.survey.sheet import Column, Keys, Sheet

_HEX = re.compile(r"(?:0[xX])?([0-9A-Fa-f]{1,64})")
_WORD_DIGITS = 4
_MOST_FLAGS = 300


def quality_keys(flag: Column) -> Keys:
    """The keys for a quality flag. The sample is of good cycles, so its commonest value means good."""
    usual = Counter(cell for cell in flag.preview if isinstance(cell, str | int)).most_common(1)
    is_known = not usual or flag.present.mean() < 0.5 or is_good(usual[0][0], flag.place, None)
    return {"quality": flag.place} | ({} if is_known else {"good": usual[0][0]})


def without_bad(column: Column, flag: Column, **channel: object) -> Column:
    good = quality_keys(flag).get("good")
    cells = [
        cell if cell is MISSING or is_good(mark, flag.place, good) else "nan"
        for cell, mark in zip(column.cells, flag.cells, strict=True)
    ]
    return column.with_cells(cells, **channel)


def read_quality(sheet: Sheet) -> Sheet:
    """Ties each flag to the column that it is named after or stands beside, or else to all."""
    flags = [c for c in sheet.columns if _is_flag(c)][:_MOST_FLAGS]
    columns, monitor = list(sheet.columns), dict(sheet.monitor)
    for flag in flags:
        readings = [at for at, c in enumerate(columns) if c not in flags and len(c.levels) > 1]
        owners = [at for at in readings if _belongs_to(flag, columns[at])]
        keys = quality_keys(flag)
        if owners:
            monitor |= {key: value for key, value in keys.items() if key == "good"}
            for at in owners:
                columns[at] = without_bad(columns[at], flag, quality=flag.place)
        elif len(flags) == 1 and flag.name in field_names.OF_READING and _marks_single_readings(flag):
            monitor |= keys
    return replace(sheet, columns=columns, monitor=monitor)


def _is_flag(column: Column) -> bool:
    is_called_so = column.name in field_names.QUALITY and not column.is_property
    return is_called_so and bool(column.preview) and len(set(map(str, column.preview))) <= 6


def _belongs_to(flag: Column, column: Column) -> bool:
    if (
        len(flag.path) > 1
        and column.path[:-1] == flag.path[:-1]
        and not field_names.words_of(str(column.path[-1]))
    ):
        return True
    name, whole = plain(column.name), plain(flag.name)
    rest = whole.removeprefix(name) if whole.startswith(name) else whole.removesuffix(name)
    return rest != whole and rest.strip(".-").isalpha() and rest in field_names.QUALITY


def _marks_single_readings(flag: Column) -> bool:
    """Whether a flag marks single readings. A verdict on a part lasts for a whole cycle."""
    odd = np.array([str(cell) for cell in flag.cells]) != Counter(map(str, flag.preview)).most_common(1)[0][0]
    spells = np.count_nonzero(np.diff(odd.astype(int), prepend=0) > 0)
    return bool(0 < odd.sum() <= min(4 * spells, 0.1 * len(odd)))


def read_hexadecimal(sheet: Sheet) -> Sheet:
    columns = []
    for column in sheet.columns:
        digits = _hex_digits(column)
        columns += _words_in(column, digits) if digits else [column]
    return replace(sheet, columns=columns)


def _hex_digits(column: Column) -> list[str] | None:
    """Each cell's digits, if the column is hexadecimal text that changes as a sensor does."""
    some = column.preview
    if not some or not all(isinstance(cell, str) and _HEX.fullmatch(cell.replace(" ", "")) for cell in some):
        return None
    if any(
        column.name in kind
        for kind in (field_names.STATE, field_names.NUMBER, field_names.CYCLE, field_names.RECIPE)
    ):
        return None
    is_marked = all(cell[:2].lower() == "0x" for cell in some)
    if not is_marked and len({len(cell) for cell in some}) > 1:
        return None
    found = [
        _HEX.fullmatch(cell.replace(" ", "")) if isinstance(cell, str) else None for cell in column.cells
    ]
    digits = [match[1] if match else "" for match in found]
    has_letters = not all(cell.isdigit() for cell in digits if cell)
    is_reading = (
        len(set(digits)) > 6 and sum(a != b for a, b in pairwise(digits)) > 0.3 * column.present.sum()
    )
    return digits if (is_marked or has_letters) and is_reading else None


def _words_in(column: Column, digits: list[str]) -> list[Column]:
    """Decodes a number of 16 or 32 bits. Longer text may hold several, which the user must describe."""
    width = max(map(len, digits))
    numbers = [int(cell, 16) if cell else None for cell in digits]
    known = [number for number in numbers if number is not None]
    half = 16**width // 2
    signed = [number - 2 * half if number >= half else number for number in known]
    is_signed = _roughness(signed) < 0.7 * _roughness(known)
    best = signed if is_signed else known
    if width > 2 * _WORD_DIGITS or (width > _WORD_DIGITS and max(map(abs, best)) >= 16 ** (_WORD_DIGITS + 1)):
        column.problem = "several values packed in hexadecimal; give their digits with `hex` under `fields`"
        return [column]
    is_padded = all(len(cell) in (0, width) for cell in digits)
    size: Keys = {"digits": width} if is_padded else {"bits": [0, 4 * width - 1]}
    keys = size | {"signed": True} if is_signed else {}
    if width == _WORD_DIGITS and is_padded:
        swapped = [number >> 8 | (number & 255) << 8 for number in known]
        if _roughness(swapped) < 0.5 * _roughness(best):
            best, keys = swapped, {"byte_order": "little"}
    values = iter(best)
    read = column.with_cells([MISSING if n is None else next(values) for n in numbers], hex=keys or True)
    read.decimal = None
    return [read]


def _roughness(numbers: list[int]) -> float:
    return float(np.abs(np.diff(np.array(numbers, float))).mean())
