"""Recognises a packed file by its content, and unpacks all of it or nothing."""

import errno
import gzip
import io
import re
import zipfile
from typing import IO, NamedTuple

from epagent.ingest import capacity
from epagent.ingest.non_data_files import NOTE_BYTES, find_non_data_files, natural_order
from epagent.ingest.packed import tables
from epagent.ingest.packed.members import MissingExtra, UnpackBudget, UnpackedFile, UnpackError
from epagent.ingest.typed_rows import as_csv

_MARKS = {
    b"\x1f\x8b\x08": "gzip",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"TDSm": "TDMS",
    b"PAR1\x15": "Parquet",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "old Office",
}
_LIBRARIES = {"TDMS": "npTDMS", "Parquet": "pyarrow"}  # of the extras
_DEPTH = 3


class Unpacked(NamedTuple):
    """The data files in a packed file, and a note on each other file in it."""

    members: list[UnpackedFile]
    skipped: list[str]  # a sentence for each file that was left out


def is_packed(start: bytes) -> bool:
    """Whether a file must be unpacked. `start` is at least its first 8 bytes."""
    return start.startswith(tuple(_MARKS))


def unpack(file: IO[bytes], name: str, *, typed: bool = False) -> Unpacked:
    """Unpacks a seekable file, or raises UnpackError. It blocks until it is done.

    A table becomes CSV. With `typed`, it is in a form that only the agent reads, and keeps its types.
    """
    unpacker = _Unpacker(name)
    members = unpacker.members(file, name, 1)
    if not members:
        raise UnpackError("; ".join([f"{name} holds no data", *unpacker.skipped[:3]]))
    return Unpacked(
        members if typed else [UnpackedFile(m.name, as_csv(m.data)) for m in members], unpacker.skipped
    )


class _Unpacker:
    """Opens one packed file, and the packed files inside it."""

    def __init__(self, name: str) -> None:
        self._budget = UnpackBudget(name)
        self.skipped: list[str] = []

    def members(self, file: IO[bytes], name: str, depth: int) -> list[UnpackedFile]:
        file.seek(0)
        start = file.read(8)
        file.seek(0)
        kind = next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), "packed")
        if depth > _DEPTH:
            raise UnpackError(
                f"{name} has more than {_DEPTH} levels of archives inside archives; unpack it first"
            )
        try:
            opened = self._open(kind, file, name)
        except (UnpackError, MemoryError):
            raise
        except ImportError as error:
            raise MissingExtra(
                f"{name} is a {kind} file; to read it, pip install {_LIBRARIES.get(kind, error.name)}. "
                "For the service, list that in /opt/epagent/plugins.txt and run install.sh again"
            ) from None
        except Exception as error:  # each library has many ways to fail on damaged input
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # EINVAL is a bad seek
                raise
            raise UnpackError(
                f"{name} is a damaged or unfinished {kind} file ({str(error)[:100]}); copy or export it again"
            ) from None
        members = []
        for member in opened:
            if is_packed(member.data):
                members += self.members(io.BytesIO(member.data), member.name, depth + 1)
            else:
                members.append(member)
        return members

    def _open(self, kind: str, file: IO[bytes], name: str) -> list[UnpackedFile]:
        match kind:
            case "gzip":
                data = self._budget.read(io.BufferedReader(gzip.GzipFile(fileobj=file, mode="rb")))
                if data[257:263] in (b"ustar\0", b"ustar "):
                    raise UnpackError(f"{name} is a tar archive; unpack it, and give the folder")
                return [UnpackedFile(re.sub(r"(?i)\.gz$", "", name), data)]
            case "zip":
                return self._zip(file, name)
            case "TDMS":
                return self._named(name, tables.from_tdms(file, self._budget))
            case "Parquet":
                return [UnpackedFile(name, tables.from_parquet(file, self._budget))]
        raise UnpackError(f"{name} is an .xls or a password-protected Office file; save it as .xlsx or CSV")

    def _zip(self, file: IO[bytes], name: str) -> list[UnpackedFile]:
        with zipfile.ZipFile(file) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            self._budget.count(len(entries))
            # zipfile never gives more of a member than its entry declares.
            self._budget.expect(size := sum(entry.file_size for entry in entries))
            if any(entry.flag_bits & 1 for entry in entries):
                raise UnpackError(f"{name} is protected by a password; unpack it first")
            if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
                # The others are not unpacked piece by piece, so no limit would hold.
                raise UnpackError(f"{name} is packed by a method other than Deflate; unpack it first")
            names = archive.namelist()
            if "xl/workbook.xml" in names:
                if size > capacity.WORKBOOK_BYTES:
                    raise UnpackError(
                        f"{name} is a workbook that unpacks to more than "
                        f"{capacity.WORKBOOK_BYTES / 2**20:g} MiB; save it as CSV"
                    )
                return self._named(name, tables.from_workbook(file, self._budget))
            if "[Content_Types].xml" in names or "META-INF/manifest.xml" in names:
                raise UnpackError(f"{name} is an office document, but not .xlsx; save it as .xlsx or CSV")
            members = []
            for entry in sorted(entries, key=lambda entry: natural_order(entry.filename)):
                with archive.open(entry) as packed:
                    members.append(UnpackedFile(entry.filename, self._budget.read(packed)))
        return [UnpackedFile(f"{name}/{m.name}", m.data) for m in self._only_data_files(name, members)]

    def _named(self, name: str, sheets: list[UnpackedFile]) -> list[UnpackedFile]:
        """A file's only table goes by the file's name, so that `$file` can name its cycle."""
        sheets = self._only_data_files(name, [sheet for sheet in sheets if _has_cells(sheet.data)])
        return [UnpackedFile(name if len(sheets) == 1 else f"{name}/{s.name}", s.data) for s in sheets]

    def _only_data_files(self, name: str, members: list[UnpackedFile]) -> list[UnpackedFile]:
        not_data = find_non_data_files({member.name: _start_of(member.data) for member in members})
        self.skipped += (f"skipping {name}/{file}: {why}" for file, why in not_data.items())
        return [member for member in members if member.name not in not_data]


def _start_of(data: bytes) -> bytes:
    """Enough of a file to tell a note from data. A long table is not converted, so it counts as data."""
    return (as_csv(data) if len(data) <= 2 * NOTE_BYTES else data)[: NOTE_BYTES + 1]


def _has_cells(sheet: bytes) -> bool:
    return bool(sheet.partition(b"\n")[2].strip(b"[]\n"))
