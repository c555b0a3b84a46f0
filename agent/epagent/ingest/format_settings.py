"""The configuration keys that say how a source's bytes become tables."""

import codecs
import re
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct

from epagent.ingest import capacity
from epagent.ingest.settings import Count, Field, Text

_FIELD = re.compile(r"([^:]+):\s*([iu](?:8|16|32|64)|f32|f64)(?:\[([1-9]\d{0,5})\])?")


def compile_pattern(pattern: str) -> Any:
    try:
        import re2
    except ImportError:
        raise ValueError(
            "`pattern` needs the library google-re2, which did not come with epagent on this processor or "
            "Python. Install it with pip, or for the service list it in /opt/epagent/plugins.txt"
        ) from None

    options = re2.Options()
    options.log_errors = False
    try:
        compiled = re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise ValueError(
            f"`pattern` cannot be used ({cause}); its syntax is RE2, with no look-around or back-references"
        ) from None
    if not compiled.groupindex:
        raise ValueError("`pattern` needs a named group for each field, such as (?P<force>[-0-9.]+)")
    return compiled


class Frame(Struct, frozen=True):
    """The key `frame`: the fields of a binary frame, and the bytes that mark its start and end."""

    fields: Annotated[tuple[str, ...], Meta(min_length=1)]
    byte_order: Literal["little", "big"] = "little"
    start: str = ""
    end: str = ""

    def __post_init__(self) -> None:
        self.parts()

    def parts(self) -> tuple[bytes, np.dtype[np.void], bytes]:
        """The start mark, the body and the end mark."""
        parts = []
        for at, field in enumerate(self.fields):
            match = _FIELD.fullmatch(field)
            if not match:
                raise ValueError(
                    f'{field!r} should be like "Fz:i16" or "Fz:f32[15]" (u8..u64, i8..i64, f32, f64)'
                )
            name, kind, count = match.groups()
            code = f"{'<' if self.byte_order == 'little' else '>'}{kind[0]}{int(kind[1:]) // 8}"
            parts.append((f"_{at}" if name == "_" else name, code, (int(count),) if count else ()))
        try:
            start, end = bytes.fromhex(self.start), bytes.fromhex(self.end)
        except ValueError:
            raise ValueError('`start` and `end` are hexadecimal bytes, such as "AA 55"') from None
        body = np.dtype(parts)
        if body.itemsize > capacity.MESSAGE_BYTES:
            raise ValueError(f"a frame can hold at most {capacity.MESSAGE_BYTES} bytes")
        return start, body, end


class Format(Struct, frozen=True, kw_only=True):
    """The keys that every source has, whatever its type. Each `format` has a parser in `formats`."""

    format: Literal["json", "jsonl", "csv", "keyvalue", "number", "text", "binary"] = "json"
    encoding: str | None = None
    delimiter: Annotated[str, Meta(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    columns: tuple[str, ...] = ()
    skip_lines: Count = 0
    data_after: Text | None = None
    curves: dict[str, tuple[int, int]] = {}
    blocks: Text | bool = False
    frame: Frame | None = None
    pattern: Annotated[str, Meta(min_length=1, max_length=2000)] | None = None
    units: dict[str, str] | None = None
    sequence: Field | None = None
    terminator: Annotated[str, Meta(min_length=1, max_length=16)] | None = None

    def __post_init__(self) -> None:
        if (self.format == "binary") != (self.frame is not None):
            raise ValueError('format = "binary" and `frame` must be set together')
        self._check_table()
        if (self.pattern or self.units) and self.format != "text":
            raise ValueError('`pattern` and `units` need format = "text"')
        if self.pattern:
            compile_pattern(self.pattern)
        if self.delimiter in ("\n", "\r", '"'):
            raise ValueError(f"{self.delimiter!r} cannot be the delimiter")
        self._check_terminator()
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                # UTF-16 and UTF-32 raise unless they begin with their mark.
                codecs.getincrementaldecoder(self.encoding)("replace").decode(codecs.BOM_UTF32_LE + b"a\xff")
            except (LookupError, UnicodeError):
                raise ValueError(f'unknown encoding {self.encoding!r}; try "cp1252" or "utf-16"') from None

    def _check_terminator(self) -> None:
        if self.terminator is None:
            return
        if self.format == "binary":
            raise ValueError("`terminator` is for text; a binary frame's end is `frame.end`")
        if not self.terminator.isascii() or re.fullmatch(r"(?i)etx|eot|0x\w+|\\.+|[\d.+-]+", self.terminator):
            raise ValueError(
                '`terminator` is the ASCII text that ends a reading, such as "\\u0003" for ETX, or ";"'
            )
        if self.terminator == self.delimiter:
            raise ValueError("`terminator` and `delimiter` must differ")

    def _check_table(self) -> None:
        given = [key for key in ("data_after", "curves", "blocks") if getattr(self, key)]
        if given and self.format != "csv":
            raise ValueError(f'`{given[0]}` is for format = "csv"')
        if len(given) > 1:
            raise ValueError(f"`{given[0]}` and `{given[1]}` cannot be used together")
        for name, (first, last) in self.curves.items():
            if first < 1 or 0 <= last < first:
                raise ValueError(f"the curve {name!r} needs its first and last column, such as [2, -1]")
