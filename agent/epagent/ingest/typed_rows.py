"""How a table from Excel, Parquet or TDMS travels to the decoder with the type of every cell intact.

It is a byte stream like any other, so it can be cut anywhere and resumed after a restart: MARK, a line of
JSON that describes the table, and a JSON array for each row.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Any

import msgspec

from epagent.ingest.values import Exact

MARK = b"\x89TBL"  # no text begins so, in any encoding that is detected

_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


class Head(msgspec.Struct, omit_defaults=True):
    """Describes a typed table. A sheet has no `names`, since its header is one of its rows.

    `lengths` says how many rows each column reaches over, where they differ. With `aligned`, the rows are
    moments in time, and a column is empty at those between its own samples.
    """

    names: list[str] = []
    units: list[str] = []
    lengths: list[int] = []
    aligned: bool = False


_encode = msgspec.json.Encoder(decimal_format="number").encode
read_row = msgspec.json.Decoder(list, float_hook=Exact).decode
read_head = msgspec.json.Decoder(Head).decode


def is_typed(data: bytes) -> bool:
    return data.startswith(MARK)


def head_line(head: Head) -> bytes:
    return MARK + _encode(head) + b"\n"


def row_line(row: Iterable[object]) -> bytes:
    return _encode([_as_json(cell) for cell in row]) + b"\n"


def _as_json(cell: object) -> object:
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else str(cell)
    if cell is None or isinstance(cell, int | Decimal):
        return cell
    if isinstance(cell, list):
        return [_as_json(item) for item in cell]
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    if isinstance(cell, bytes):  # text from a writer that did not mark it as such, or else a UUID or the like
        text = cell.rstrip(b"\0").decode(errors="surrogateescape")
        return text if text.replace("\x1d", "").isprintable() else cell.hex()
    return str(cell).encode(errors="replace").decode()


def cell_text(cell: Any) -> str:
    if isinstance(cell, list):
        return f"[{', '.join(map(cell_text, cell))}]"
    return cell if isinstance(cell, str) else "" if cell is None else str(cell)


def as_csv(data: bytes) -> bytes:
    """A typed table as CSV, without a last row that is cut off. Other data is returned as it is."""
    if not is_typed(data):
        return data
    first, *lines = data.removeprefix(MARK).split(b"\n")[:-1] or [b"{}"]
    head, text = read_head(first), io.StringIO()
    above: Sequence[list[str]] = head.names, [f"({unit})" if unit else "" for unit in head.units]
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(filter(any, above))
    writer.writerows(map(_csv_cell, read_row(line)) for line in lines)
    return text.getvalue().encode()


def _csv_cell(cell: object) -> str:
    # With decimal = "," the number 1.234 would be taken for over a thousand.
    return f"{cell}0" if isinstance(cell, Exact) and _LIKE_THOUSANDS.fullmatch(cell) else cell_text(cell)
