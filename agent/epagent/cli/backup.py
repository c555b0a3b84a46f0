"""`backup` and `restore`."""

import argparse
import shutil
from pathlib import Path

from epagent.cli.client import as_owner_of, reading_state, report, send
from epagent.cli.common import add_config, add_json, config_of
from epagent.cli.failure import USAGE, Failure
from epagent.commands.request import Reply, Request
from epagent.config.settings import Config
from epagent.store import backup
from epagent.store.folder import Folder, StateError


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="the backup")
    add_json(parser, "the reply")


def run(options: argparse.Namespace) -> None:
    config = config_of(options)
    carry_out = _back_up if options.command == "backup" else _restore
    report(carry_out(config, options.file), as_json=options.json)


def _back_up(config: Config, path: Path) -> Reply:
    if path.resolve().parent == config.state_dir.resolve() or not path.absolute().parent.is_dir():
        raise Failure(f"{path} must be in a folder that exists, outside the state folder", USAGE)
    with reading_state(config) as connection:
        backup.copy(connection, path)
    return {"ok": True, "message": f"the state is backed up to {path}"}


def _restore(config: Config, path: Path) -> Reply:
    """The service may not be able to read the file where it is, so it gets a copy."""
    folder = Folder(config.state_dir)
    with path.open("rb") as original, as_owner_of(folder):
        folder.path.mkdir(mode=0o750, parents=True, exist_ok=True)
        with folder.restoring.open("wb") as copy:
            shutil.copyfileobj(original, copy)
        try:
            warnings = backup.prepare(folder.restoring)
            if folder.adopt(folder.restoring):
                return {
                    "ok": True,
                    "message": f"the whole state is restored from {path}",
                    "warnings": warnings,
                }
        except StateError as error:
            folder.restoring.unlink()
            raise Failure(f"{path} cannot be restored: {error}") from None
    reply = send(config, Request("restore"), also_when_stopped=True)
    return reply | {"warnings": [*warnings, *reply.get("warnings", ())]}
