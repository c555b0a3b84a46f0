"""Options and steps that several commands share, such as reading the configuration and writing a file."""

import argparse
import os
import secrets
import stat
import sys
from contextlib import suppress
from pathlib import Path

import msgspec

from epagent.cli.failure import USAGE, Failure
from epagent.config.reader import ConfigError, load_config
from epagent.config.settings import Config
from epagent.store.folder import sync_folder
from epagent.unit import Unit
from epagent.wording import nearest

DEFAULT_CONFIG = "/etc/epagent/config.toml"


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        type=Path,
        default=os.environ.get("EPAGENT_CONFIG", DEFAULT_CONFIG),
        metavar="FILE",
        help=f"the configuration (default: $EPAGENT_CONFIG, or {DEFAULT_CONFIG})",
    )


def add_json(parser: argparse.ArgumentParser, what: str = "the result") -> None:
    parser.add_argument("--json", action="store_true", help=f"print {what} as JSON")


def config_of(options: argparse.Namespace) -> Config:
    return config_at(options.config)


def config_at(path: Path) -> Config:
    """Loads a configuration.

    The service's own file gets the service's state folder, unless a run by hand has left one beside the file.
    """
    unit = Unit()
    if unit.state_dir and unit.runs(path) and not os.access(path.parent / "state", os.F_OK):
        os.environ.setdefault("STATE_DIRECTORY", str(unit.state_dir))
    try:
        return load_config(path)
    except ConfigError as error:
        raise Failure(str(error), USAGE) from None


def require_monitor(config: Config, name: str | None) -> None:
    """Fails unless the monitor exists. `name` may be MONITOR, MONITOR:MACHINE or None."""
    if name and name.partition(":")[0] not in config.monitors:
        raise Failure(f"no monitor {name!r}; {nearest(name, config.monitors)}", USAGE)


def print_json(value: object) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")


def printable(text: str) -> str:
    """Escapes control characters, so that text from readings cannot control the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def write_file(path: Path, data: bytes, *, for_service: bool = False) -> None:
    """Writes a file safely. A replaced file keeps its owner and mode.

    With `for_service`, the service can read it whatever the umask.
    """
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
        # The message must name the real file, and not the temporary one.
        raise OSError(error.errno, error.strerror, str(path)) from None


def _can_be_replaced(path: Path) -> bool:
    """False for a pipe, /dev/stdout, and a write-protected file or folder."""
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
