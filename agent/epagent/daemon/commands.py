"""Hands operators' commands to the pipeline's thread."""

from concurrent.futures import Future

import msgspec

from epagent.commands.execution import execute
from epagent.commands.fields import check_fields
from epagent.commands.request import Refused, Reply, Request, address, parse_request
from epagent.daemon.engine import Engine
from epagent.daemon.jobs import uncancellable
from epagent.logs import log
from epagent.wording import nearest


class Commands:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def run(self, data: bytes, origin: str, monitor: str | None = None) -> Future[bytes]:
        """The reply comes once the command's effect and its record are on disk."""
        reply: Future[bytes] = uncancellable()
        try:
            request = parse_request(data)
        except Refused as error:
            reply.set_result(msgspec.json.encode({"ok": False, "message": str(error)}))
            return reply

        def answer(fields: Reply) -> None:
            reply.set_result(msgspec.json.encode(fields | ({"id": request.id} if request.id else {})))

        def answer_once_stored(fields: Reply) -> None:
            self._engine.turn().add_done_callback(lambda _: answer(fields))

        def failed(job: Future[None]) -> None:
            if error := job.exception():
                log.error("internal error", command=request.command, exc_info=error)
                answer({"ok": False, "message": f"internal error: {error!r}"})

        try:
            if monitor:
                address(request, monitor)
            if request.command != "status" and (fault := self._engine.board.status.health.fault):
                raise Refused(fault)
        except Refused as error:
            answer({"ok": False, "message": str(error)})
            return reply
        if request.command == "status":
            answer(self._status(request))
        else:
            job = self._engine.submit(
                lambda: execute(request, origin, self._engine.stored, answer_once_stored)
            )
            job.add_done_callback(failed)
        return reply

    def _status(self, request: Request) -> Reply:
        status, wanted = self._engine.board.status, request.monitor
        monitors = {n: m for n, m in status.monitors.items() if wanted in (None, n, n.partition(":")[0])}
        if wanted and not monitors and wanted not in self._engine.config.monitors:
            return {"ok": False, "message": f"no monitor {wanted!r}; {nearest(wanted, status.monitors)}"}
        warnings = check_fields(request)
        return {
            "ok": True,
            **({"warnings": warnings} if warnings else {}),
            "agent": self._engine.config.agent.name,
            "health": status.health,
            "monitors": monitors,
        }
