"""Works out what became of a file that no longer begins with what was read of it."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from epagent_plugins.file.checksums import COMPARED_BYTES, LastLine, OpenFile, ReadChecksums

_PROOF_BYTES = 4096  # a common beginning of this length is more than a header
_ENDING_BYTES = 256


class Replaced(NamedTuple):
    """Another file has taken the name."""


class Rewound(NamedTuple):
    """The file is the same up to `mark`, and new from `resume` on. What lies between may be either."""

    mark: int
    resume: int
    harmless: bool = False  # only the last line was overwritten, as an end mark is


class Overwritten(NamedTuple):
    """A ring buffer has these new records in the place of its oldest."""

    records: bytes
    cursor: int


class Unclear(NamedTuple):
    """Old and new lines cannot be told apart before `resume`."""

    resume: int
    cursor: int = 0


Rewrite = Replaced | Rewound | Overwritten | Unclear


def classify_rewrite(
    file: OpenFile, size: int, checksums: ReadChecksums, *, cursor: int, same_inode: bool, is_text: bool
) -> Rewrite:
    """Compares the file with the checksums of what was read. `cursor` is where a ring buffer writes next."""
    same = checksums.compare(file, size)
    first = same.index(False) if False in same else len(same)
    common_bytes = checksums.offsets[first]
    if first == len(same):  # the file only got shorter
        is_known = common_bytes >= _PROOF_BYTES or (same_inode and checksums.lines[first] > 1)
        return Rewound(first, size) if is_known else Replaced()
    if not is_text or not (same_inode or common_bytes >= _PROOF_BYTES):
        return Replaced()
    # In UTF-16 and UTF-32 the marks are not between characters.
    by_line = b"\0" not in file.read(8, 0)
    unchanged_bytes = sum(
        checksums.offsets[at + 1] - checksums.offsets[at] for at in range(first, len(same)) if same[at]
    )
    is_ring = size == checksums.end and cursor > 0
    if is_ring or (
        size >= checksums.end and unchanged_bytes and _is_ring_like(checksums, same, first, unchanged_bytes)
    ):
        ring = by_line and size <= COMPARED_BYTES and _overwritten(file, checksums, same, cursor)
        return ring or Unclear(checksums.end)
    # If the last lines that were read are now elsewhere, lines were inserted or removed before them.
    if by_line and (moved := _find_ending(file, size, checksums)):
        return Unclear(moved)
    # A short common beginning may be only a header.
    if common_bytes < _PROOF_BYTES and checksums.lines[first] < max(2, checksums.lines[-1] // 2):
        return Replaced()
    if not by_line:
        return Unclear(size)
    if not checksums.is_one_line(first):
        return Rewound(first, checksums.offsets[first + 1])
    return Rewound(first, common_bytes, first + 1 == checksums.last and checksums.last_line <= LastLine.WORDS)


def _is_ring_like(
    checksums: ReadChecksums, same: list[bool | None], first: int, unchanged_bytes: int
) -> bool:
    """Whether more has stayed in place after the first change than chance would leave."""
    return (
        bool(same[-1]) and unchanged_bytes >= 16
    ) or 4 * unchanged_bytes >= checksums.end - checksums.offsets[first]


def _overwritten(
    file: OpenFile, checksums: ReadChecksums, same: list[bool | None], cursor: int
) -> Rewrite | None:
    """Returns a ring buffer's new records, or None if the file is no ring buffer.

    The records must all have one width, and continue at the cursor, wrapping around at the file's end.
    """
    changed = [mark for mark, is_same in enumerate(same) if not is_same]
    if checksums.last_line or not all(map(checksums.is_one_line, changed)):
        return None
    data, offsets = file.read(checksums.end, 0), checksums.offsets
    breaks = [at for at, (one, other) in enumerate(pairwise(changed), 1) if other != one + 1]
    wraps = len(breaks) == 1 and changed[-1] + 1 == checksums.last
    order = changed[breaks[0] :] + changed[: breaks[0]] if wraps else changed
    records = [data[offsets[mark] : offsets[mark + 1]] for mark in order]
    width = len(records[0])
    at_top = changed[0] <= 1 or all(offsets[at + 1] - offsets[at] != width for at in range(changed[0]))
    if wraps:
        follows_on = at_top and cursor in (0, offsets[order[0]])
    else:
        follows_on = not breaks and (offsets[order[0]] == cursor or (at_top and cursor in (0, checksums.end)))
    are_lines = all(len(line) == width and line.endswith((b"\n", b"\r")) for line in records)
    replaced_all = at_top and not breaks and changed[-1] + 1 == checksums.last
    after = offsets[order[-1] + 1]
    if follows_on and are_lines and not replaced_all and len(b"".join(records).splitlines()) == len(records):
        return Overwritten(b"".join(records), after)
    return Unclear(checksums.end, after)


def _find_ending(file: OpenFile, size: int, checksums: ReadChecksums) -> int | None:
    """Searches the file for the last lines that were read, and returns where they end now."""
    starts = (
        mark
        for mark in range(checksums.last, 0, -1)
        if checksums.end - checksums.offsets[mark] >= _ENDING_BYTES
    )
    mark = next(starts, 0)
    length = checksums.end - checksums.offsets[mark]
    if not mark or length > 16 * _ENDING_BYTES:
        return None
    start = max(0, size - COMPARED_BYTES)
    data = file.read(size - start, start)
    for end in accumulate(map(len, data.splitlines(keepends=True))):
        if end >= length and checksums.holds(data[end - length : end], mark, checksums.last):
            return start + end
    return None
