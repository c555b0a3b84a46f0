"""Sends a command to the agent, or carries it out on the state of one that is stopped."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec

from epagent.cli.common import config_at, print_json, printable
from epagent.cli.failure import NOT_RUNNING, Failure
from epagent.command_table import COMMANDS
from epagent.commands.control_socket import RELOAD, ask, user_name
from epagent.commands.execution import execute_while_stopped
from epagent.commands.replies import Refused, Reply, refusal
from epagent.commands.request import Request, parse_request
from epagent.config.reader import state_dir_in
from epagent.config.sandbox import state_barred_by_sandbox
from epagent.config.settings import Config, default_state_dir
from epagent.logs import configure_logging
from epagent.store.folder import Folder, StateError, connect
from epagent.unit import Unit


def send(config: Config, request: Request) -> Reply:
    """Sends a command. If no agent runs, it carries out the command here, where the table allows that."""
    data = msgspec.json.encode(request)
    if reply := _ask(config.state_dir, data):
        return reply
    folder = Folder(config.state_dir)
    if not COMMANDS[request.command].when_stopped or (folder.disk_trouble() and folder.is_in_use()):
        raise _not_running(config)
    return msgspec.json.decode(_run_while_stopped(config, data), type=Reply)


def send_to_running(path: Path, request: Request | bytes) -> Reply:
    """Reaches the agent even if its configuration file has since been edited and is no longer valid."""
    data = request if isinstance(request, bytes) else msgspec.json.encode(request)
    unit = Unit()
    service_state = unit.state_dir if unit.runs(path) else None
    try:
        config = config_at(path)
    except Failure as mistakes:
        folder = state_dir_in(path) or default_state_dir(path)
        if not (reply := _ask(folder, data) or _ask(service_state, data)):
            raise
        if data != RELOAD:  # the reply to a reload names the mistakes itself
            print(f"epagent: the agent runs on an earlier configuration: {mistakes}", file=sys.stderr)
        return reply
    if reply := _ask(config.state_dir, data) or _ask(service_state, data):
        return reply
    raise _not_running(config)


def _ask(state_dir: Path | None, data: bytes) -> Reply | None:
    """Returns the agent's reply, or None if no agent listens in that folder."""
    if state_dir is None:
        return None
    socket = Folder(state_dir).socket
    try:
        return msgspec.json.decode(ask(socket, data), type=Reply)
    except (FileNotFoundError, ConnectionRefusedError):
        return None
    except PermissionError:
        raise Failure(
            f"no permission for {socket}; use sudo, or join the group that owns it, usually epagent"
        ) from None
    except TimeoutError:
        raise Failure("the agent did not answer; `journalctl -u epagent` shows its log") from None


def _run_while_stopped(config: Config, data: bytes) -> bytes:
    configure_logging("error", readable=True)
    origin = f"user {user_name(os.getuid())} while the agent was stopped"
    with as_owner_of(Folder(config.state_dir)):
        try:
            return msgspec.json.encode(execute_while_stopped(parse_request(data), origin, config))
        except Refused as error:
            return msgspec.json.encode(refusal(error))
        except StateError as error:
            raise Failure(str(error)) from None


def _not_running(config: Config) -> Failure:
    """Explains why nothing answers on the control socket."""
    folder = Folder(config.state_dir)
    socket = folder.socket
    if folder.is_in_use():
        if trouble := folder.disk_trouble():
            remedy = "free some space on it" if trouble == "full" else "`dmesg` shows whether it has failed"
            problem = f"the disk of {folder.path} is {trouble}"
            return Failure(f"the agent is running, but judges nothing, as {problem}; {remedy}")
        return Failure(f"nothing listens on {socket} yet: the agent is starting; try again", NOT_RUNNING)
    if barred := state_barred_by_sandbox(config):
        return Failure(f"nothing listens on {socket}, which the service cannot make: {barred}", NOT_RUNNING)
    start = "`systemctl status epagent` says why" if Unit().runs(config.path) else "`epagent run` starts it"
    return Failure(f"the agent is not running: nothing listens on {socket}; {start}", NOT_RUNNING)


def report(reply: Reply, *, as_json: bool) -> None:
    """Prints a reply, and raises Failure if it is a refusal."""
    if as_json:
        print_json(reply)
    if not reply["ok"]:
        raise Failure("\n".join(map(printable, reply["message"].split("\n"))))
    if not as_json:
        print(printable(reply["message"]))
        for warning in reply.get("warnings", ()):
            print(printable(f"Warning: {warning}"))


@contextmanager
def as_owner_of(folder: Folder) -> Iterator[None]:
    """Makes root act as the folder's owner, so that it leaves no file that the service cannot open."""
    owner = folder.path.stat() if os.geteuid() == 0 and folder.path.exists() else None
    group = os.getegid()
    if owner:
        os.setegid(owner.st_gid)
        os.seteuid(owner.st_uid)
    try:
        yield
    finally:
        if owner:
            os.seteuid(0)
            os.setegid(group)


@contextmanager
def reading_state(config: Config) -> Iterator[sqlite3.Connection]:
    """Opens the database read-only, whether or not an agent runs."""
    folder = Folder(config.state_dir)
    if not folder.database.exists():
        raise Failure(f"there is no state in {folder.path} yet")
    try:
        folder.require_known_version(folder.database)
        with as_owner_of(folder):  # SQLite may create its WAL files, even for reading
            connection = connect(folder.database, "ro")
        with closing(connection):
            yield connection
    except (StateError, sqlite3.Error) as error:
        raise Failure(f"cannot read {folder.database}: {error}") from None
