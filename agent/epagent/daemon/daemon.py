"""Starts and stops the agent's parts in order, reloads them, and reports to systemd."""

import asyncio
import importlib
import secrets
import signal
import socket
import time
from collections.abc import Awaitable, Mapping
from contextlib import AsyncExitStack, suppress
from typing import TYPE_CHECKING, Any

from epagent import __version__
from epagent.commands.replies import Reply
from epagent.config.reader import ConfigError, load_config
from epagent.config.sandbox import barred_by_sandbox
from epagent.config.settings import Config
from epagent.config.web import WebSettings
from epagent.core.native import KERNEL
from epagent.daemon import memory
from epagent.daemon.board import Board
from epagent.daemon.control import Commands, serve_control
from epagent.daemon.engine import Engine
from epagent.daemon.supervisor import Supervisor
from epagent.daemon.systemd import Notifier, summary
from epagent.logs import configure_daemon_log, log
from epagent.plugin import Health, PluginError
from epagent.remedies import with_remedy
from epagent.store.disk_space import remove_if_abandoned
from epagent.unit import is_service
from epagent.web.snapshot import Snapshot

if TYPE_CHECKING:
    from epagent.web.server import WebServer

_READY_SECONDS = 2.0  # systemd hears READY by then, whether or not a broker answers
_CONNECT_SECONDS = 10.0  # how much longer the status then waits for the sources before it says `started`
_RETRY_WEB_SECONDS = 2.0
_RETRY_SOCKET_SECONDS = 0.1
_FINISH_RELOAD_SECONDS = 5.0
_FINISH_JOBS_SECONDS = 3.0
_MAINTAIN_SECONDS = 2.0


class Daemon:
    """The whole running agent: the pipeline, the plugins, the control socket and the web server."""

    def __init__(self, config: Config) -> None:
        self._board = Board(Health(__version__, socket.gethostname(), run=secrets.token_hex(4)))
        self._engine = Engine(config, self._board)
        self._commands = Commands(self._engine)
        self._supervisor = Supervisor(self._engine, self._commands.run_for_plugin)
        self._notifier = Notifier()
        self._sighup = asyncio.Event()
        self._reading_config = asyncio.Lock()
        self._next_config = config
        self._reload_asked = asyncio.Event()
        self._reload_waiters: list[asyncio.Future[Reply]] = []
        self._reloading = asyncio.Lock()
        self._web: WebServer | None = None
        self._warnings: dict[str, str] = {}  # by subject

    async def run(self) -> None:
        """Returns after SIGTERM or SIGINT. Raises StateError if the state cannot be used."""
        loop, stop, config = asyncio.get_running_loop(), asyncio.Event(), self._engine.config
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, self._sighup.set)
        log.info(
            "starting",
            agent=config.agent.name,
            version=__version__,
            kernel=KERNEL,
            state=str(config.state_dir),
        )
        memory.share_one_heap()
        memory.exempt_from_collection()
        self._engine.start()
        finished = asyncio.wrap_future(self._engine.finished)
        async with AsyncExitStack() as servers:
            duties = (
                self._serve(servers),
                self._watch_health(),
                self._reload_on_sighup(),
                self._maintain_folder(),
            )
            tasks = [asyncio.create_task(work) for work in (stop.wait(), *duties)]
            endings: list[asyncio.Future[Any]] = [finished, *tasks]
            await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
            self._notifier.send("STOPPING=1")
            with suppress(TimeoutError):  # half-way through a reload, no sink would set the exit levels
                await asyncio.wait_for(self._reloading.acquire(), _FINISH_RELOAD_SECONDS)
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        await self._stop(finished)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        log.info("stopped")

    async def _serve(self, servers: AsyncExitStack) -> None:
        await self._start(servers)
        while True:
            await self._wait_for_reload()
            await asyncio.wrap_future(self._engine.flush())  # so that no source is stopped on a full disk
            self._reload_asked.clear()
            self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            waiters, self._reload_waiters = self._reload_waiters, []  # later ones may have a later file
            async with self._reloading:
                reply = await self._reload(self._next_config)
            self._notifier.send("READY=1")
            for waiter in waiters:
                waiter.set_result(reply)

    async def _start(self, servers: AsyncExitStack) -> None:
        """Starts the sinks, the web server, the control socket and the sources, in that order."""
        engine, supervisor = self._engine, self._supervisor
        await asyncio.wrap_future(engine.open_attempted)  # so that outputs start at a stored alarm's level
        for name in engine.config.sinks:
            supervisor.start_sink(name)
        servers.push_async_callback(self._update_web, None)
        await self._update_web(engine.config.web)
        await self._check_sandbox(engine.config)
        # Even if the state cannot be opened, `status` must say why, and a PLC must get its answers.
        is_listening = await self._start_control_socket(servers)
        for name in engine.config.sources:
            supervisor.start_source(name)
        if not engine.opened.done():
            self._board.set_health(started=True)
            self._notifier.send("READY=1")
        while not (is_listening and engine.opened.done()):
            await asyncio.sleep(_RETRY_SOCKET_SECONDS)
            is_listening = is_listening or await self._start_control_socket(servers)
        attempts = [asyncio.wrap_future(runner.start_attempted) for runner in supervisor.sources.values()]
        await asyncio.wait(attempts, timeout=_READY_SECONDS)
        self._notifier.send("READY=1", f"STATUS={summary(self._board.status)}")
        await asyncio.wait(attempts, timeout=_CONNECT_SECONDS)
        await asyncio.wrap_future(engine.flush())  # the monitors now show whether their sources are up
        self._board.set_health(started=True)
        log.info("ready")

    async def _stop(self, engine_finished: asyncio.Future[None]) -> None:
        """Stops the sources first and the sinks later, so that the last verdicts are still sent."""
        await self._supervisor.stop_sources(self._supervisor.sources)
        await asyncio.wait(
            [engine_finished, asyncio.wrap_future(self._engine.flush())],
            timeout=_FINISH_JOBS_SECONDS,
            return_when=asyncio.FIRST_COMPLETED,
        )
        await self._supervisor.stop_sinks(self._supervisor.sinks)
        self._engine.stop()
        await engine_finished

    async def _start_control_socket(self, servers: AsyncExitStack) -> bool:
        """Serves the control socket. Returns False if the disk does not allow that yet."""
        engine = self._engine
        if not engine.folder.is_locked:
            return False
        is_open = engine.opened.done()
        control = serve_control(
            engine.folder.socket,
            self._commands,
            self._reload_on_command,
            lambda: self._board.status.health.fault,
        )
        try:
            await servers.enter_async_context(control)
        except OSError:
            if is_open:
                raise
            return False
        return True

    async def _wait_for_reload(self) -> None:
        """Waits until a reload is asked for. Meanwhile it retries the page's port if that was taken."""
        while self._engine.config.web and not self._web and not self._reload_asked.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_WEB_SECONDS):
                    await self._reload_asked.wait()
            await self._update_web(self._engine.config.web)
        await self._reload_asked.wait()

    async def _reload_on_sighup(self) -> None:
        while await self._sighup.wait():
            self._sighup.clear()
            await self._queue_reload()

    async def _reload_on_command(self) -> Reply:
        return await asyncio.shield(await self._queue_reload())

    async def _queue_reload(self) -> asyncio.Future[Reply]:
        """Queues a reload, and returns its future reply. This part never waits for the pipeline."""
        reply: asyncio.Future[Reply] = asyncio.Future()
        old = self._engine.config
        try:
            async with self._reading_config:  # so that the file that was read last is the one that counts
                new = await asyncio.to_thread(load_config, old.path)
            if (new.agent.name, new.state_dir) != (old.agent.name, old.state_dir):
                raise ConfigError(old.path, ["a new agent.name or agent.state_dir needs a restart"])
        except ConfigError as error:
            self._warn("reload", f"the old configuration keeps running: {error}")
            reply.set_result({"ok": False, "code": "failed", "message": self._warnings["reload"]})
            return reply
        self._warn("reload", "")
        self._next_config, self._engine.history_mb = new, new.agent.history_mb
        self._reload_waiters.append(reply)
        self._reload_asked.set()
        return reply

    async def _reload(self, new: Config) -> Reply:
        """Restarts only what has changed."""
        engine, supervisor, old = self._engine, self._supervisor, self._engine.config
        sources = [
            name for name in old.sources | new.sources if old.connection_of(name) != new.connection_of(name)
        ]
        sinks, monitors = _changed(old.sinks, new.sinks), _changed(old.monitors, new.monitors)
        await supervisor.stop_sources(name for name in sources if name in old.sources)
        successors = [new.sinks[name] for name in sinks if name in new.sinks]
        await supervisor.stop_sinks((name for name in sinks if name in old.sinks), successors)
        await asyncio.wrap_future(engine.configure(new))
        configure_daemon_log(new.agent.log_level)
        for name in sinks:
            if name in new.sinks:
                supervisor.start_sink(name)
            else:
                self._board.set_sink(name, None)
        for name in sources:
            if name in new.sources:
                supervisor.start_source(name)
        await self._update_web(new.web)
        await self._check_sandbox(new)
        log.info("reloaded", sources=sources, monitors=monitors, sinks=sinks)
        warnings = [warning for warning in self._warnings.values() if warning]
        return {"ok": True, "message": f"Reloaded {new.path}.", "warnings": warnings}

    async def _update_web(self, settings: WebSettings | None) -> None:
        """Starts, updates or stops the web server. A failure is a warning, and monitoring goes on."""
        if self._web and self._web.settings != settings:
            await self._web.stop()
            self._web = None
        problem = ""
        if self._web:
            if problem := await _problem_of(self._web.read_certificate()):
                problem = f"the page keeps its old certificate: {problem}"
        elif settings:
            problem = await self._start_web(settings)
        self._warn("web", problem)
        self._warn("web password", await _problem_of(self._web.read_password()) if self._web else "")
        exposure = self._web.settings.exposure() if self._web else ""
        if self._show_warning("exposure", exposure):
            log.warning("actions without TLS", problem=exposure)

    async def _start_web(self, settings: WebSettings) -> str:
        """Starts the web server. Returns the problem, if there is one."""
        # The import is slow, and needs an extra that an agent without a page may lack.
        module = await asyncio.to_thread(importlib.import_module, "epagent.web.server")
        web = module.WebServer(settings, self._snapshot, self._commands.run)
        where = f"{settings.host}:{settings.port}"
        try:
            await web.start()
        except OSError as error:
            return with_remedy(f"the operator's page cannot listen on {where}: {error.strerror or error}")
        except PluginError as error:
            return with_remedy(f"the operator's page is off: {error}")
        self._web = web
        log.info("status page", address=f"{settings.scheme}://{where}/")
        return ""

    def _snapshot(self) -> Snapshot:
        status, counts = self._board.status_and_counts()
        return Snapshot(
            config=self._engine.config,
            status=status,
            trouble=self._engine.trouble(status),
            ages=self._supervisor.ages(),
            readings=counts.readings,
            outbox_depth=counts.outbox_depth,
            history_end=counts.history_end,
        )

    async def _check_sandbox(self, config: Config) -> None:
        """Warns of folders that the sandbox hides, as they give no error and merely look empty."""
        if is_service():
            hidden = await asyncio.to_thread(barred_by_sandbox, config, only_hidden=True)
            self._warn("sandbox check", "; ".join(hidden))

    def _warn(self, subject: str, problem: str) -> None:
        """Shows a problem in the status, and logs it if it is new. Every failed reload is logged."""
        if self._show_warning(subject, problem) or (problem and subject == "reload"):
            log.error(f"{subject} failed", problem=problem)

    def _show_warning(self, subject: str, warning: str) -> bool:
        """Puts the warning in the status. Returns whether it is new."""
        before, self._warnings[subject] = self._warnings.get(subject, ""), warning
        self._board.replace_warning(before, warning)
        return warning not in ("", before)

    async def _maintain_folder(self) -> None:
        """Removes what a restore that was killed has left, and sets space aside for a full disk."""
        folder = self._engine.folder
        await asyncio.wrap_future(self._engine.opened)
        while True:
            await asyncio.to_thread(remove_if_abandoned, folder.restoring)
            await asyncio.to_thread(folder.reserve.top_up)
            await asyncio.sleep(_MAINTAIN_SECONDS)

    async def _watch_health(self) -> None:
        """Feeds systemd's watchdog while the pipeline makes progress, and checks the plugins' threads."""
        period = self._notifier.watchdog_seconds
        pause = min(1.0, period / 4) if period else 1.0
        line, status, checked = "", None, time.monotonic()
        last_fed = 0.0
        while True:
            await asyncio.sleep(pause)
            if period and self._engine.last_progress != last_fed:
                last_fed = self._engine.last_progress
                self._notifier.send("WATCHDOG=1")
                if period < 10:  # an idle pipeline would show progress only once a second
                    self._engine.flush()
            if time.monotonic() - checked >= 0.99:
                checked = time.monotonic()
                self._supervisor.check()
            if status is not self._board.status:
                status = self._board.status
                if summary(status) != line:
                    line = summary(status)
                    self._notifier.send(f"STATUS={line}")


async def _problem_of(work: Awaitable[None]) -> str:
    """Returns the message of the work's PluginError, or an empty text if it succeeds."""
    try:
        await work
    except PluginError as error:
        return with_remedy(str(error))
    return ""


def _changed(old: Mapping[str, object], new: Mapping[str, object]) -> list[str]:
    """Returns the names that were added, removed or given other settings."""
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]
