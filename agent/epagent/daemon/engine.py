"""The thread that owns the pipeline and the database. No result leaves it before it is on disk."""

import errno
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import msgspec

from epagent.config.settings import Config
from epagent.daemon import memory
from epagent.daemon.board import Board, CommitCounts
from epagent.daemon.jobs import Jobs, uncancellable
from epagent.logs import log
from epagent.monitor.refusals import Refusals
from epagent.monitor.stored_pipeline import News, StoredPipeline
from epagent.plugin import Message
from epagent.plugin.outputs import Link, MonitorState, Status
from epagent.plugin.station.contract import LAST_PART, Part, PartResult
from epagent.remedies import with_remedy
from epagent.store import records
from epagent.store.folder import Folder, StateError, is_damage
from epagent.store.keyvalue import RecordMap

T = TypeVar("T")

_TEMPORARY_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG, errno.EIO)

_STALLED_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_CURSOR_SECONDS = 60.0
_STARTING = MonitorState("fault", "starting")


class Engine:
    """Runs jobs on the pipeline in batches, commits each batch, and publishes the new status.

    The future `open_attempted` is done after the first attempt to open the state, `opened` once that has
    succeeded, and `finished` when the thread ends.
    """

    stored: StoredPipeline

    def __init__(self, config: Config, board: Board) -> None:
        self.config, self.board = config, board
        self.folder = Folder(config.state_dir)
        self.refusals = Refusals()
        self.open_attempted: Future[None] = uncancellable()
        self.opened: Future[None] = uncancellable()
        self.finished: Future[None] = uncancellable()
        self.last_progress = time.monotonic()
        self.cursors: dict[str, int] = {}  # each sink's last sent event, which the next commit stores
        # A reload writes here first, as no job runs on a full disk, and a lower limit is the way out.
        self.history_mb = config.agent.history_mb
        self._has_made_room = False
        self._cursors_due = 0.0
        self._sources: dict[str, Link] = {}
        self._jobs = Jobs()
        self._calibrator = Calibrator(self.flush)
        self._stopping = threading.Event()

    def trouble(self, status: Status) -> str:
        """Returns why no cycle can be judged now, or an empty text."""
        if fault := status.health.fault:
            return fault
        return "the pipeline is stalled" if time.monotonic() - self.last_progress > _STALLED_SECONDS else ""

    def start(self) -> None:
        threading.Thread(target=self._main, name="pipeline", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        self.flush()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Runs the job in the pipeline's thread. Its result comes after the commit and the new status."""
        return self._jobs.submit(job)

    def flush(self) -> Future[None]:
        """Returns a future that is done once all earlier jobs are done and committed."""
        return self.submit(lambda: None)

    def deliver(
        self, source: str, messages: Sequence[Message], positions: Mapping[str, Any], *, hurried: bool = True
    ) -> Future[None]:
        """Hands messages to the pipeline. Unless `hurried`, the commit may wait for `commit_within`."""
        encoded = [(key, None if v is None else msgspec.msgpack.encode(v)) for key, v in positions.items()]

        def job() -> None:
            stored = self._positions(source)
            for key, value in encoded:
                stored.put(key, value)
            self.stored.pipeline.receive(source, messages)

        return self._jobs.submit(job, 0.0 if hurried else self.config.agent.commit_within)

    def judge(self, source: str, part: Part, *, can_wait: bool) -> Future[PartResult | None]:
        """Judges a station's part. With `can_wait`, the result is None while a baseline is being fitted."""

        def job() -> PartResult | None:
            pipeline = self.stored.pipeline
            if can_wait and pipeline.is_fitting(source):
                return None
            answer = pipeline.judge_part(source, part)
            record = part.record if part.problem else msgspec.structs.replace(part.record, answer=answer)
            self._positions(source).put(LAST_PART, msgspec.msgpack.encode(record))
            return answer

        return self.submit(job)

    def positions(self, source: str) -> Future[dict[str, Any]]:
        def job() -> dict[str, Any]:
            return {key: msgspec.msgpack.decode(v) for key, v in self._positions(source).items().items()}

        return self.submit(job)

    def report_source(self, source: str, link: Link) -> Future[None]:
        """Records a source's link. The link and its effect on the monitors show in the same status."""

        def job() -> None:
            self._sources = self._sources | {source: link}
            self.stored.pipeline.set_outage(source, None if link.up else link.problem)

        return self.submit(job)

    def report_refusal(self, source: str, reason: str, detail: str, count: int) -> None:
        self.submit(lambda: self.stored.pipeline.refuse(source, reason, detail, count))

    def report_unreadable(self, source: str, problem: str) -> None:
        self.submit(lambda: self.stored.pipeline.set_unreadable(source, problem))

    def configure(self, config: Config) -> Future[None]:
        def job() -> None:
            self._commit()
            self.config = config
            self.stored.configure(config)
            self._update_sources()
            self._update_cursors()

        return self.submit(job)

    def _positions(self, source: str) -> RecordMap[bytes]:
        type_name = self.config.sources[source].type_name
        return records.source_positions(self.stored.database.state, source, type_name)

    def _main(self) -> None:
        try:
            if self._retry_on_disk_trouble(self._open, self._make_room_to_open):
                try:
                    self._commit()
                    self.opened.set_result(None)
                    self._mark_open_attempted()
                    self._serve()
                finally:
                    self.stored.database.close()
        except BaseException as error:
            if isinstance(error, Exception) and is_damage(error):
                self.folder.suspect_damage()
                error = StateError(f"{self.folder.database} is damaged ({error}); the next start repairs it")
            self.finished.set_exception(error)
        else:
            self.finished.set_result(None)
        finally:
            self._calibrator.stop()
            self.folder.unlock()

    def _open(self) -> None:
        self.board.publish(News(states=dict.fromkeys(self.config.monitors, _STARTING)), self.config.monitors)
        self.stored = StoredPipeline(self.config, self.folder, self.refusals, self._calibrator.submit)
        self.board.set_health(instance=self.folder.instance())
        self._update_cursors()
        outbox = self.stored.database.outbox
        self.board.forget_events(outbox.newest - len(outbox.pending))
        self._update_sources()

    def _make_room_to_open(self) -> None:
        """Frees some reserved space, but only once: another program that fills the disk would get it all."""
        if not self._has_made_room and self.folder.disk_trouble() == "full":
            self._has_made_room = True
            self.folder.reserve.release_enough_to_open()

    def _update_sources(self) -> None:
        """Takes the sources from the configuration. A new source is down until it reports."""
        self._sources = {name: self._sources.get(name, Link()) for name in self.config.sources}
        for name, link in self._sources.items():
            if not link.up:
                self.stored.pipeline.set_outage(name, link.problem)

    def _update_cursors(self) -> None:
        """Makes `cursors` list the same sinks as the outbox. Progress that is not stored yet is kept."""
        stored = self.stored.database.outbox.cursors
        for sink in self.cursors.keys() - stored.keys():
            del self.cursors[sink]
        for sink, number in stored.items():
            self.cursors.setdefault(sink, number)

    def _serve(self) -> None:
        """Runs batches of jobs and commits them, until the agent stops."""
        pipeline, last_wait = self.stored.pipeline, time.monotonic()
        while not (self._stopping.is_set() and self._jobs.is_empty):
            pace = pipeline.pace
            until = min(last_wait + pace, self._jobs.due)
            had_work = self._jobs.run_batch(timeout=max(0.0, until - time.monotonic()))
            pipeline.poll()
            self.last_progress = now = time.monotonic()
            if now - last_wait >= pace:
                # Time in which this thread was held up must not count as silence from the machine.
                pipeline.wait(min(now - last_wait, 1.5 * pace))
                last_wait = now
            if self._commit_can_wait():
                continue
            if not self._commit():
                return
            self._jobs.release()
            self.stored.recorder.write_log()
            self.stored.database.tidy()
            if not had_work:
                self._calibrator.release_memory()
        if self._commit():
            self._jobs.release()

    def _commit_can_wait(self) -> bool:
        """Whether only readings of unfinished cycles are unstored. They are not shown until their commit."""
        if not time.monotonic() < self._jobs.due < math.inf or self.refusals.changed:
            return False
        return not (self.stored.has_news(self.board.status.monitors) or self._alarm_was_sent())

    def _alarm_was_sent(self) -> bool:
        """Whether a sink has sent an alarm or other unusual event since its progress was last stored.

        That progress is stored at once, so that a crash does not repeat the event.
        """
        stored = self.stored.database.outbox.cursors
        return any(
            stored.get(sink, number) < min(number, self.stored.newest_unusual_event)
            for sink, number in self.cursors.copy().items()
        )

    def _advance_cursors(self) -> None:
        """Stores the sinks' progress. Routine progress waits for another commit, to spare the flash."""
        stored, now = self.stored, time.monotonic()
        stored.stage()
        is_due = now >= self._cursors_due or self._stopping.is_set() or self._alarm_was_sent()
        if is_due or stored.database.changed:
            self._cursors_due, outbox = now + _CURSOR_SECONDS, stored.database.outbox
            for sink, number in self.cursors.copy().items():
                if outbox.cursors.get(sink, number) != number:
                    outbox.advance(sink, number)

    def _commit(self) -> bool:
        """Stores and publishes all changes. Returns False if the agent was stopped before it could."""
        stored, outbox = self.stored, self.stored.database.outbox
        self._advance_cursors()
        if not self._retry_on_disk_trouble(stored.commit, self._recover):
            return False
        health: dict[str, Any] = {
            "fault": "",
            "sources": self._sources,
            "accounts": stored.pipeline.input_health.accounts(),
            "waiting_bytes": stored.pipeline.input_health.waiting_bytes(),
        }
        if self.refusals.changed:
            self.refusals.changed = False
            health["refused"] = {where: dict(each) for where, each in self.refusals.counts.items()}
        if self.board.status.health.fault:
            log.info("the state can be stored again")
        readings = {name: intake.readings for name, intake in stored.pipeline.intakes.items()}
        unsent = outbox.newest - min(self.cursors.copy().values(), default=outbox.newest)
        counts = CommitCounts(readings, min(outbox.depth, unsent), stored.database.history.end)
        self.board.publish(stored.pop_news(), stored.pipeline.monitors, counts, **health)
        return True

    def _recover(self) -> None:
        self.stored.limit_history(self.history_mb)
        self.stored.database.recover()

    def _retry_on_disk_trouble(self, action: Callable[[], object], recover: Callable[[], None]) -> bool:
        """Repeats the action while the disk is full or failing. Returns False if the agent stops first."""
        folder, has_failed = self.folder, False
        while True:
            try:
                if has_failed:
                    recover()
                action()
                return True
            except sqlite3.OperationalError as error:
                # Where SQLite cannot make the index of its log, it only says "disk I/O error".
                problem = "database or disk is full" if folder.disk_trouble() == "full" else str(error)
            except OSError as error:
                if error.errno not in _TEMPORARY_ERRORS:
                    path = error.filename or folder.path
                    raise StateError(f"cannot use {path}: {error.strerror}") from None
                problem = str(error.strerror)
            has_failed = True
            self._show_disk_trouble(problem)
            if self._stopping.wait(_RETRY_SECONDS):
                return False

    def _show_disk_trouble(self, problem: str) -> None:
        if not self.board.status.health.fault:
            fault = with_remedy(f"cannot store the state in {self.folder.path}: {problem}")
            log.error("cannot store the state", folder=str(self.folder.path), problem=fault)
            self.board.set_health(fault=fault)
        self._mark_open_attempted()
        self.last_progress = time.monotonic()  # or systemd's watchdog would kill the waiting agent

    def _mark_open_attempted(self) -> None:
        if not self.open_attempted.done():
            self.open_attempted.set_result(None)


class Calibrator:
    """Fits baselines and works out lessons in a thread of its own, so that the pipeline is not held up."""

    def __init__(self, on_done: Callable[[], object]) -> None:
        self._on_done = on_done
        self._thread = ThreadPoolExecutor(1, "calibration")
        self._has_worked = False

    def submit(self, work: Callable[[], T]) -> Future[T]:
        future, self._has_worked = self._thread.submit(work), True
        future.add_done_callback(lambda _: self._on_done())
        return future

    def release_memory(self) -> None:
        """Returns the memory that a fit used to the system. Call it when the pipeline is idle."""
        if self._has_worked:
            self._has_worked = False
            memory.release_free_memory()

    def stop(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
