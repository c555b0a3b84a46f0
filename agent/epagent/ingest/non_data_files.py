"""Tells the recordings in a folder or an archive from other files, such as notes and lock files."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import PurePosixPath

from epagent.ingest.formats.framing import decode_file

NOTE_BYTES = 2**14  # a longer text is taken for data

_SYSTEM_FILES = {"thumbs.db", "ehthumbs.db", "desktop.ini"}
_DOCUMENT = re.compile(
    r"\.(md|rst|pdf|docx?|odt|rtf|pptx?|html?|png|jpe?g|gif|bmp|svg|lnk|url|toml|ini|py|sh|bat|tdms_index)"
)
_UPLOAD = re.compile(r"\.(filepart|part|partial|te?mp|crdownload|download|uploading|incomplete)")
_DATA = re.compile(r"\.(csv|tsv|jsonl?|ndjson)")
_NOTE_NAME = re.compile(r"(read_?me|notes?|licen[sc]e|changelog|todo)")
_SENTENCE = re.compile(r"[^\W\d_]{2} [^\W\d_]+ [^\W\d_]{2}")
_NUMBER = re.compile(r"[-+ ]*+\d[\d.,]*")
_NOT_PROSE = re.compile(r"[\0-\x08\x0e-\x1f]|\A\s*[{\[]")


def natural_order(name: str) -> tuple[str, str, str]:
    """A sort key by which 9.csv comes before 10.csv."""
    folder, _, file = re.sub(r"\d+", lambda digits: digits[0].zfill(20), name).rpartition("/")
    return folder, file, name


def find_non_data_files(starts: Mapping[str, bytes]) -> dict[str, str]:
    """Names the files that hold no data, each with the reason, which the user must be told.

    `starts` holds the first NOTE_BYTES + 1 bytes of each file.
    """
    not_data = {name: why for name in starts if (why := _by_name(PurePosixPath(name.lower())))}
    others = [name for name in starts if name not in not_data]
    notes = {name: shape for name in others if (shape := _shape_of_note(name, starts[name]))}
    if len(notes) < len(others):
        # Files that are worded alike were written by a machine.
        alike = Counter(notes.values())
        not_data |= {
            name: "it looks like a note, not like data" for name, shape in notes.items() if alike[shape] == 1
        }
    return not_data


def _by_name(path: PurePosixPath) -> str:
    """Why the file's name shows that it is not data. It is empty if the name does not."""
    if path.name.startswith(("~$", ".~lock.")):
        return "it is an office program's lock file"
    if path.name.startswith(".") or path.name in _SYSTEM_FILES or "__macosx" in path.parts:
        return "it is a hidden or system file"
    if _UPLOAD.fullmatch(path.suffix):
        return f"a {path.suffix} file is not finished yet"
    return f"a {path.suffix} file is not a recording" if _DOCUMENT.fullmatch(path.suffix) else ""


def _shape_of_note(name: str, start: bytes) -> str:
    """Returns a note's text without its numbers, or "" if the file may be data."""
    path = PurePosixPath(name.lower())
    if len(start) > NOTE_BYTES or _DATA.fullmatch(path.suffix):
        return ""
    text = decode_file(start)
    if _NOT_PROSE.search(text):
        return ""
    lines = [line for line in text.split("\n") if line.strip()]
    numbered = [line for line in lines if _NUMBER.search(line)]
    if max(Counter(_NUMBER.sub("0", line) for line in numbered).values(), default=0) > 2:
        return ""
    unworded = sum(not _SENTENCE.search(line) for line in numbered)
    is_note = (
        not unworded or _NOTE_NAME.fullmatch(path.stem) or 3 * unworded <= len(lines) - len(numbered) / 2
    )
    return _NUMBER.sub("0", text).strip() if is_note else ""
