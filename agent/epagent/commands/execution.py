"""Carries out a command, and records who asked and how it went."""

from collections.abc import Callable
from concurrent.futures import Future

import msgspec

from epagent.clock import timestamp
from epagent.commands import alarms, answers, baselines
from epagent.commands.context import CommandContext, Outcome
from epagent.commands.fields import check_fields
from epagent.commands.request import Refused, Reply, Request
from epagent.commands.restore import restore
from epagent.logs import log
from epagent.monitor.stored_pipeline import StoredPipeline
from epagent.plugin import CommandName
from epagent.store.records import Action

# `status` is missing, as the daemon answers that without the pipeline.
_COMMANDS: dict[CommandName, Callable[[CommandContext], Outcome]] = {
    "ack": alarms.acknowledge,
    "clear": alarms.clear,
    "shelve": alarms.shelve,
    "unshelve": alarms.unshelve,
    "accept": answers.accept,
    "reject": answers.reject,
    "dismiss": answers.dismiss,
    "lessons": answers.list_lessons,
    "undo": answers.undo,
    "relearn": baselines.relearn,
    "rollback": baselines.roll_back,
    "export": baselines.export_baseline,
    "import": baselines.import_baseline,
    "forget": baselines.forget,
    "restore": restore,
}


def execute(request: Request, origin: str, stored: StoredPipeline, answer: Callable[[Reply], None]) -> None:
    """Calls `answer` now, or when the pipeline has the result. The reply holds after a commit."""
    order = CommandContext(request, origin, stored)

    def end(fields: Reply) -> None:
        reply: Reply = {"ok": True} | fields
        if order.warnings:
            reply["warnings"] = [*order.warnings, *reply.get("warnings", ())]
        if request.dry_run or request.command == "lessons":  # looking is no action
            answer(reply)
            return
        action = Action(
            timestamp(), order.origin, request.command, request.monitor or "", reply["ok"], reply["message"]
        )
        stored.database.history.add_action(action)
        log.info("command", **{k: v for k, v in msgspec.structs.asdict(action).items() if k != "time"})
        answer(reply)

    try:
        order.warnings += check_fields(request)
        outcome = _COMMANDS[request.command](order)
    except (Refused, ValueError) as error:
        outcome = {"ok": False, "message": str(error)}
    if isinstance(outcome, Future):
        outcome.add_done_callback(lambda done: end(done.result()))
    else:
        end({"message": outcome} if isinstance(outcome, str) else outcome)
