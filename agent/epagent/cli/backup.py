"""`epagent backup` and `epagent restore`, which copy the state to a file and back."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from epagent.cli.client import as_owner_of, reading_state, report, send
from epagent.cli.common import add_config, add_json, config_of
from epagent.cli.failure import USAGE, Failure
from epagent.commands.replies import Reply
from epagent.commands.request import Request
from epagent.commands.restore import learning_in
from epagent.config.settings import Config
from epagent.store import backup
from epagent.store.folder import Folder, StateError
from epagent.store.restoring import stage


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="the backup")
    add_json(parser, "the reply")


def run(options: argparse.Namespace) -> None:
    config = config_of(options)
    carry_out = _back_up if options.command == "backup" else _restore
    with _clean_up_on_signals():
        reply = carry_out(config, options.file)
    report(reply, as_json=options.json)


def _back_up(config: Config, path: Path) -> Reply:
    if path.resolve().parent == config.state_dir.resolve() or not path.absolute().parent.is_dir():
        raise Failure(f"{path} must be in a folder that exists, outside the state folder", USAGE)
    with reading_state(config) as connection:
        backup.copy(connection, path)
    return {"ok": True, "message": f"the state is backed up to {path}"}


def _restore(config: Config, path: Path) -> Reply:
    """Prepares the new state in this process, so that the agent can go on judging meanwhile."""
    folder = Folder(config.state_dir)
    with ExitStack() as stack:
        try:
            staged = stack.enter_context(
                stage(folder, path, int(config.agent.history_mb * 1e6), as_owner=as_owner_of(folder))
            )
        except StateError as error:
            raise Failure(f"{path} cannot be restored: {error}") from None
        if staged.is_adopted:
            with reading_state(config) as connection:
                warnings = [*staged.warnings, *learning_in(connection)]
            return {"ok": True, "message": f"the whole state is restored from {path}", "warnings": warnings}
        try:
            reply = send(config, Request("restore"))
        except ConnectionError:
            raise Failure(
                "the agent stopped before it answered, and has either the old state or the restored one; "
                "restore again to be sure"
            ) from None
    return reply | {"warnings": [*staged.warnings, *reply.get("warnings", ())]}


@contextmanager
def _clean_up_on_signals() -> Iterator[None]:
    """Treats SIGTERM and SIGHUP like Ctrl-C, so that unfinished files are removed."""
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    numbers = numbers if threading.current_thread() is threading.main_thread() else []
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
