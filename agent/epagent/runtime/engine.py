"""The thread that owns the pipeline and the database. Nothing leaves it before it is on disk."""

import errno
import os
import queue
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import msgspec

from epagent.plugin import Message
from epagent.plugin.outputs import MonitorState
from epagent.runtime import memory
from epagent.runtime.baseline import Baseline
from epagent.runtime.board import Board
from epagent.runtime.logs import Refusals, log
from epagent.runtime.monitor import HOLDS, Services
from epagent.runtime.pipeline import Pipeline
from epagent.runtime.recorder import Recorder
from epagent.runtime.settings import Config
from epagent.store.database import Database
from epagent.store.folder import Folder, StateError, is_damage

T = TypeVar("T")

_STALLED_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_BATCH_SECONDS = 0.05  # of work, before a commit lets its results out
# One thread runs Python at a time, so acknowledgements and the log would hold up an alarm on its way out.
_HEAD_START_SECONDS = 0.002
_PASSING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EIO)
_UNKNOWN = MonitorState("fault", "starting")


class Engine:
    """`tried` is set after the first try to open the state, `opened` on success, `finished` at the end."""

    database: Database
    pipeline: Pipeline

    def __init__(self, config: Config, board: Board) -> None:
        self.config, self.board = config, board
        self.folder = Folder(config.state_dir)
        self.refusals = Refusals()
        self.tried: Future[None] = Future()
        self.opened: Future[None] = Future()
        self.finished: Future[None] = Future()
        self.last_turn = time.monotonic()
        self.cursors: dict[str, int] = {}  # sinks write here; it is stored with the next commit
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._calibrator = ThreadPoolExecutor(1, "calibration")
        self._stopping = threading.Event()
        self._has_calibrated = False

    @property
    def trouble(self) -> str:
        """Why no cycle can be judged now, if so."""
        stalled = time.monotonic() - self.last_turn > _STALLED_SECONDS
        return self.board.status.health.fault or "the pipeline is stalled" * stalled

    def start(self) -> None:
        for future in (self.tried, self.opened, self.finished):
            future.set_running_or_notify_cancel()  # so that no waiter's cancellation reaches them
        threading.Thread(target=self._main, name="pipeline", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        self.turn()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Runs the job in this thread. Its result comes once what it changed is committed."""
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()
        self._jobs.put((job, future))
        return future

    def turn(self) -> Future[None]:
        """Done once all that was submitted before is."""
        return self.submit(lambda: None)

    def deliver(self, source: str, messages: Sequence[Message], positions: Mapping[str, Any]) -> Future[None]:
        encoded = [(key, None if v is None else msgspec.msgpack.encode(v)) for key, v in positions.items()]

        def job() -> None:
            self.database.state.update(self._positions_owner(source), encoded)
            self.pipeline.take(source, messages)

        return self.submit(job)

    def positions(self, source: str) -> Future[dict[str, Any]]:
        def job() -> dict[str, Any]:
            stored = self.database.state.items(self._positions_owner(source))
            return {key: msgspec.msgpack.decode(value) for key, value in stored.items()}

        return self.submit(job)

    def configure(self, config: Config) -> None:
        """To be submitted."""
        self.commit()
        self.config = config
        self.pipeline.configure(config)
        for source in self.pipeline.outages.keys() - config.sources.keys():
            del self.pipeline.outages[source]
        self._apply_agent_settings()

    def _positions_owner(self, source: str) -> str:
        return f"source/{source}/{self.config.sources[source].type_name}"

    def _in_background(self, work: Callable[[], Baseline]) -> Future[Baseline]:
        future, self._has_calibrated = self._calibrator.submit(work), True
        future.add_done_callback(lambda _: self.turn())
        return future

    def _main(self) -> None:
        try:
            if self._persist(self._open):
                try:
                    self.commit()
                    self.opened.set_result(None)
                    self._mark_tried()
                    self._serve()
                finally:
                    self.database.close()
        except BaseException as error:
            if isinstance(error, Exception) and is_damage(error):
                error = StateError(
                    f"{self.folder.database} is damaged ({error}); the next start sets it aside"
                )
            self.finished.set_exception(error)
        else:
            self.finished.set_result(None)
        finally:
            self._calibrator.shutdown(wait=False, cancel_futures=True)
            self.folder.unlock()

    def _mark_tried(self) -> None:
        if not self.tried.done():
            self.tried.set_result(None)

    def _open(self) -> None:
        folder = self.folder
        self.board.publish([], dict.fromkeys(self.config.monitors, _UNKNOWN), self.config.monitors)
        folder.lock()
        for path in (folder.path, folder.database):
            if path.exists() and not os.access(path, os.R_OK | os.W_OK):
                code = errno.EROFS if os.statvfs(path).f_flag & os.ST_RDONLY else errno.EACCES
                raise OSError(code, os.strerror(code), str(path))
        self.database = database = Database(folder)
        self.board.set_health(instance=folder.instance())
        self._apply_agent_settings()
        self.board.forget_events(database.outbox.newest)
        if aside := folder.damaged_copy():
            reason = (
                f"the state was damaged and is kept as {aside}; restore a backup, import a baseline, "
                "or relearn"
            )
            log.error("state damaged", problem=reason)
            database.state.update(HOLDS, ((group, reason.encode()) for group in self.config.monitors))
            database.commit()
            folder.forget_damage()
        self._recorder = Recorder(database)
        services = Services(database.state, self._recorder, self.refusals, self._in_background)
        self.pipeline = Pipeline(self.config, services)
        for source in self.config.sources:
            self.pipeline.set_outage(source, "")

    def _apply_agent_settings(self) -> None:
        outbox = self.database.outbox
        outbox.limit = self.config.agent.outbox_limit
        outbox.set_sinks(self.config.sinks)
        for sink in self.cursors.keys() - outbox.cursors.keys():
            del self.cursors[sink]
        for sink, number in outbox.cursors.items():
            self.cursors.setdefault(sink, number)
        self.database.history.limit_bytes = int(self.config.agent.history_mb * 1e6)

    def _serve(self) -> None:
        last_wait = time.monotonic()
        while not (self._stopping.is_set() and self._jobs.empty()):
            pace = self.pipeline.pace
            outcomes = self._run_jobs(timeout=max(0.0, last_wait + pace - time.monotonic()))
            self.pipeline.poll()
            self.last_turn = now = time.monotonic()
            if now - last_wait >= pace:
                # Time in which this thread was held up is no silence of the machine's.
                self.pipeline.wait(min(now - last_wait, 1.5 * pace))
                last_wait = now
            if not self.commit():
                return
            if self._recorder.has_new_alarm and self._jobs.empty():
                self._stopping.wait(_HEAD_START_SECONDS)
            for future, result, error in outcomes:
                future.set_exception(error) if error else future.set_result(result)
            self._recorder.write_log()
            self.database.tidy()
            if self._has_calibrated and not outcomes:  # that takes much for a moment, and now it is quiet
                self._has_calibrated = False
                memory.release_free_memory()
        self.commit()

    def _run_jobs(self, timeout: float) -> list[tuple[Future[Any], Any, Exception | None]]:
        outcomes: list[tuple[Future[Any], Any, Exception | None]] = []
        with suppress(queue.Empty):
            job, future = self._jobs.get(timeout=timeout)
            deadline = time.monotonic() + _BATCH_SECONDS
            while True:
                try:
                    outcomes.append((future, job(), None))
                except sqlite3.Error:
                    raise  # the job is half done, so only a restart from the disk is safe
                except Exception as error:
                    outcomes.append((future, None, error))
                if self._jobs.empty() or time.monotonic() > deadline:
                    break
                job, future = self._jobs.get_nowait()
        return outcomes

    def commit(self) -> bool:
        """False if the daemon was stopped before it could."""
        database, states = self.database, self.pipeline.save()
        for sink, number in self.cursors.copy().items():
            if database.outbox.cursors.get(sink, number) != number:
                database.outbox.advance(sink, number)
        events = list(database.outbox.pending)
        if database.changed:
            if not self._persist(database.commit, database.recover):
                return False
            if dropped := database.outbox.dropped_now:
                self.refusals.add(
                    "outbox", "outbox_full", f"outbox_limit is {database.outbox.limit}", dropped
                )
                self.board.forget_events(database.outbox.newest)
                events = []  # some may be among the dropped, so the sinks read from disk
        if events or states or len(self.board.status.monitors) != len(self.pipeline.monitors):
            self.board.publish(events, states, self.pipeline.monitors)
        if self.refusals.changed:
            self.refusals.changed = False
            self.board.set_health(refused={k: dict(v) for k, v in self.refusals.counts.items()}, urgent=False)
        if self.board.status.health.fault:
            log.info("the state can be stored again")
            self.board.set_health(fault="")
        return True

    def _persist(self, action: Callable[[], object], recover: Callable[[], None] = lambda: None) -> bool:
        """Repeats the action, showing a fault, for as long as the disk is full, read-only or failing."""
        failed = False
        while True:
            try:
                if failed:
                    recover()
                action()
                return True
            except sqlite3.OperationalError as error:
                problem = str(error)
            except OSError as error:
                if error.errno not in _PASSING_ERRORS:
                    raise StateError(
                        f"cannot use {error.filename or self.folder.path}: {error.strerror}"
                    ) from None
                problem = str(error.strerror)
            if not self.board.status.health.fault:
                log.error("cannot store the state", folder=str(self.folder.path), problem=problem)
                self.board.set_health(fault=f"cannot store the state in {self.folder.path}: {problem}")
            self._mark_tried()
            failed, self.last_turn = True, time.monotonic()
            if self._stopping.wait(_RETRY_SECONDS):
                return False
