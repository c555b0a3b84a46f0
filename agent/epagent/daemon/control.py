"""Serves the control socket, and hands commands from there, the page and plugins to the pipeline."""

import asyncio
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import msgspec

from epagent.command_table import Transport
from epagent.commands.context import unknown_monitor
from epagent.commands.control_socket import RELOAD, short_address, user_name
from epagent.commands.execution import execute
from epagent.commands.replies import Refused, Reply, internal_error, refusal
from epagent.commands.request import (
    MAX_REQUEST_BYTES,
    Request,
    address,
    check_fields,
    check_transport,
    parse_request,
)
from epagent.daemon.engine import Engine
from epagent.daemon.jobs import uncancellable
from epagent.logs import log

_PEER = struct.Struct("iII")
_READ_SECONDS = 30.0
_FAULT_SECONDS = 4  # how long a command waits for a failing disk before its client is told


class Commands:
    """Takes commands from any thread, and has the pipeline's thread carry them out."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def run(
        self, data: bytes, origin: str, monitor: str | None = None, transport: Transport | None = None
    ) -> Future[bytes]:
        """Runs a command. The JSON reply comes once the command's effect and its record are on disk.

        With `transport`, it refuses a command that the table does not allow there.
        """
        reply: Future[bytes] = uncancellable()
        try:
            request = parse_request(data)
        except Refused as error:
            reply.set_result(msgspec.json.encode(refusal(error)))
            return reply

        def answer(fields: Reply) -> None:
            reply.set_result(msgspec.json.encode(fields | ({"id": request.id} if request.id else {})))

        def answer_once_stored(fields: Reply) -> None:
            self._engine.flush().add_done_callback(lambda _: answer(fields))

        def report_failure(job: Future[None]) -> None:
            if error := job.exception():
                log.error("internal error", command=request.command, exc_info=error)
                answer(internal_error(error))

        try:
            if transport:
                check_transport(request, transport)
            if monitor:
                address(request, monitor)
            if request.command == "status":
                answer(self._status(request))
            elif fault := self._engine.board.status.health.fault:
                raise Refused("unavailable", "{problem}", problem=fault)
            else:
                job = self._engine.submit(
                    lambda: execute(request, origin, self._engine.stored, answer_once_stored)
                )
                job.add_done_callback(report_failure)
        except Refused as error:
            answer(refusal(error))
        return reply

    def run_for_plugin(self, data: bytes, origin: str, monitor: str | None = None) -> Future[bytes]:
        return self.run(data, origin, monitor, "plugin")

    def _status(self, request: Request) -> Reply:
        status, wanted = self._engine.board.status, request.monitor
        monitors = {n: m for n, m in status.monitors.items() if wanted in (None, n, n.partition(":")[0])}
        if wanted and not monitors and wanted not in self._engine.config.monitors:
            raise unknown_monitor(wanted, status.monitors)
        warnings = check_fields(request)
        return {
            "ok": True,
            **({"warnings": warnings} if warnings else {}),
            "agent": self._engine.config.agent.name,
            "health": status.health,
            "monitors": monitors,
        }


@asynccontextmanager
async def serve_control(
    path: Path, commands: Commands, reload: Callable[[], Awaitable[Reply]], fault: Callable[[], str]
) -> AsyncIterator[None]:
    """Listens while the block runs. `fault` says why the state cannot be stored now, or is empty."""

    async def carry_out(line: bytes, origin: str) -> bytes:
        if line.strip() == RELOAD:
            return msgspec.json.encode(await reload())
        return await asyncio.wrap_future(await asyncio.to_thread(commands.run, line, origin))

    async def wait_for_reply(work: asyncio.Task[bytes]) -> bytes:
        """Gives up if the disk stays full. The command then stays in the queue."""
        seconds = 0
        while seconds < _FAULT_SECONDS:
            if (await asyncio.wait([work], timeout=1))[0]:
                return work.result()
            seconds = seconds + 1 if (problem := fault()) else 0
        work.cancel()
        template = "{problem}\nThe command is waiting until the state can be stored."
        return msgspec.json.encode(refusal(Refused("queued", template, problem=problem)))

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size)
        _pid, uid, _gid = _PEER.unpack(peer)
        origin = f"user {user_name(uid)} on the control socket"
        with suppress(OSError, ValueError, asyncio.CancelledError):
            line = await asyncio.wait_for(reader.readline(), _READ_SECONDS)
            reply = await wait_for_reply(asyncio.create_task(carry_out(line, origin)))
            writer.write(reply + b"\n")
            await writer.drain()
        writer.close()

    path.unlink(missing_ok=True)  # left by a crash; the folder's lock shows that nobody listens
    with socket.socket(socket.AF_UNIX) as listener, short_address(path) as address:
        listener.bind(address)
        path.chmod(0o660)  # before listening, so that nobody else gets in first
        server = await asyncio.start_unix_server(answer, sock=listener.dup(), limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        with suppress(OSError):
            path.unlink()
