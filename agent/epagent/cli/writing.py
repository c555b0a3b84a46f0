"""Writes a command's file so that a power cut leaves the old one or the new one, whole."""

import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from epagent.store.folder import sync_folder


def write_file(path: Path, data: bytes, *, for_service: bool = False) -> None:
    """A file that is replaced keeps its owner and mode. One `for_service` is readable whatever the umask."""
    try:
        if path.exists() and not _can_be_replaced(path):
            with path.open("wb") as file:
                file.write(data)
                file.flush()
                if path.is_file():
                    os.fsync(file.fileno())
        else:
            _replace(Path(os.path.realpath(path)), data, for_service)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None  # the user knows no draft


def _can_be_replaced(path: Path) -> bool:
    """Not a pipe or /dev/stdout, a file that is write-protected, or one whose folder is."""
    is_stream = not path.is_file() or path.absolute().parent in (Path("/dev"), Path("/dev/fd"))
    return not is_stream and os.access(path, os.W_OK) and os.access(path.resolve().parent, os.W_OK)


def _replace(path: Path, data: bytes, for_service: bool) -> None:
    draft = path.with_name(f".epagent-{secrets.token_hex(4)}.new")
    try:
        with draft.open("xb") as file:
            if path.exists():
                old = path.stat()
                with suppress(PermissionError):
                    os.fchown(file.fileno(), old.st_uid, old.st_gid)
                with suppress(PermissionError):  # as on a FAT stick
                    draft.chmod(stat.S_IMODE(old.st_mode))
            if for_service:
                folder = path.parent.stat()
                by_group = folder.st_mode & stat.S_ISGID and folder.st_gid == draft.stat().st_gid
                draft.chmod(0o640 if by_group else 0o644)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    sync_folder(path.parent)
