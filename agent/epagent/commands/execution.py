"""Carries out a command, in the daemon or without one, and records who asked and how it went."""

import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from functools import partial

import msgspec

from epagent.clock import timestamp
from epagent.command_table import COMMANDS, load
from epagent.commands.context import Busy, CommandContext, Outcome
from epagent.commands.replies import Refused, Reply, internal_error, refusal
from epagent.commands.request import Request, check_fields, handler_arguments
from epagent.config.settings import Config
from epagent.logs import log
from epagent.monitor.refusals import Refusals
from epagent.monitor.services import at_once
from epagent.monitor.stored_pipeline import StoredPipeline
from epagent.store.folder import Folder, StateError, is_damage
from epagent.store.records import Action

# Loaded now, so that no import holds up the pipeline's thread, or reads the files of a later release.
_HANDLERS: dict[str, Callable[..., Outcome]] = {
    name: load(command.handler) for name, command in COMMANDS.items() if command.handler
}


def execute(request: Request, origin: str, stored: StoredPipeline, answer: Callable[[Reply], None]) -> None:
    """Calls `answer` now, or when the pipeline has the result. Send the reply only after the next commit."""
    context = CommandContext(request, origin, stored)

    def end(fields: Reply) -> None:
        reply: Reply = {"ok": True} | fields
        if context.warnings:
            reply["warnings"] = [*context.warnings, *reply.get("warnings", ())]
        if not request.dry_run and COMMANDS[request.command].role != "viewer":
            action = Action(
                timestamp(),
                context.origin,
                request.command,
                request.monitor or "",
                reply["ok"],
                reply["message"],
            )
            stored.database.history.add_action(action)
            log.info("command", **{k: v for k, v in msgspec.structs.asdict(action).items() if k != "time"})
        answer(reply)

    try:
        context.warnings += check_fields(request)
        outcome = _HANDLERS[request.command](context, **handler_arguments(request))
    except Busy as busy:
        if stored.pipeline.when_free(busy.monitor, partial(_execute_later, request, origin, stored, answer)):
            return
        template = "too many commands are waiting for {monitor}; try again in a moment"
        outcome = refusal(Refused("busy", template, monitor=busy.monitor.name))
    except (Refused, ValueError) as error:
        outcome = refusal(error)
    if isinstance(outcome, Future):
        outcome.add_done_callback(lambda done: end(done.result()))
    else:
        end({"message": outcome} if isinstance(outcome, str) else outcome)


def _execute_later(
    request: Request, origin: str, stored: StoredPipeline, answer: Callable[[Reply], None]
) -> None:
    """A bug in a command must not stop the pipeline, which calls this."""
    try:
        execute(request, origin, stored, answer)
    except sqlite3.Error:
        raise
    except Exception as error:
        log.error("internal error", command=request.command, exc_info=error)
        answer(internal_error(error))


def execute_while_stopped(request: Request, origin: str, config: Config) -> Reply:
    """Opens the state of a daemon that is not running. Raises StateError if it cannot be used."""
    folder = Folder(config.state_dir)
    replies: list[Reply] = []
    try:
        stored = StoredPipeline(config, folder, Refusals(), at_once)
        with closing(stored.database):
            execute(request, origin, stored, replies.append)
            stored.pipeline.poll()
            stored.commit()
    except OSError as error:
        raise StateError(f"cannot use {error.filename or folder.path}: {error.strerror}") from None
    except sqlite3.Error as error:
        if is_damage(error):
            folder.suspect_damage()
            raise StateError(f"{folder.database} is damaged ({error}); try again, which repairs it") from None
        raise StateError(f"cannot store the state in {folder.path}: {error}") from None
    finally:
        folder.unlock()
    return replies[0]
