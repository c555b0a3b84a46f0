"""Cuts one machine's readings into cycles, judges each by its recipe, and passes the verdicts on."""

from collections import deque
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import TypeVar

from msgspec import msgpack

from epagent.config.settings import MonitorSettings
from epagent.core.detector import teaching_of
from epagent.ingest.account import RefusalStreak
from epagent.ingest.cycles import pieces
from epagent.ingest.cycles.curves import Cycle
from epagent.ingest.cycles.cutters import make_assembler
from epagent.ingest.cycles.progress import Progress, SavedCycles
from epagent.ingest.cycles.rows import Run
from epagent.ingest.formats.decoder import Ended
from epagent.ingest.message import Reason
from epagent.logs import log
from epagent.monitor import jobs, refusals
from epagent.monitor.alarm import Alarm
from epagent.monitor.answers import Edit
from epagent.monitor.baseline import as_recorded
from epagent.monitor.jobs import Job, Overtaken, WaitingCycles
from epagent.monitor.lessons import AnswerSource, Derived
from epagent.monitor.recipe import Recipe, Recipes, TrendEventWriter
from epagent.monitor.services import Services
from epagent.monitor.verdicts import (
    Judgement,
    conclude,
    fails_a_limit,
    judge_curves,
    judge_objected,
    objections,
)
from epagent.store import records
from epagent.store.history.answers import AnswerChanges, AnswerReader
from epagent.store.records import Design, MonitorRecord, Recording, StoredMonitor, count_answers

T = TypeVar("T")

_MOST_WAITING = 256  # then the pipeline waits for the calibration, which pushes back on the sources
_MOST_RULED_OUT = 1000


class Monitor:
    """Watches one machine. `group` is its name in the configuration, which many machines may share."""

    def __init__(self, name: str, group: str, settings: MonitorSettings, services: Services) -> None:
        self.name, self.group, self.settings, self._services = name, group, settings, services
        self._stored = stored = StoredMonitor(services.state, name)
        self.record = record = stored.record.get() or MonitorRecord()
        self.alarm = Alarm(settings.alarm, record.alarm, services.output.alarm)
        self.recipes = Recipes(
            group,
            settings,
            stored,
            records.holds(services.state),
            TrendEventWriter(name, services.add_trend_event),
        )
        self.job: Job | None = None
        self.on_failed_limit: Callable[[str], None] = lambda cycle_id: None
        self._ruled_out: deque[str] = deque(maxlen=_MOST_RULED_OUT)  # parts that have yet to come
        record.source_books = {}  # the pipeline has read them, and a backup's counts do not apply here
        if services.state.connection:  # the record may have been lost
            highest = AnswerReader(services.state.connection, name).highest_number()
            record.answers_given = max(record.answers_given, highest)
        self._waiting = WaitingCycles(stored.waiting)
        self._report = partial(services.refusals.add, f"monitors.{group}")
        self._survive = partial(services.refusals.survive, f"monitors.{group}")
        self._latest_repeat = ""
        saved = stored.open_cycles.load()
        if record.cutting not in (b"", _cutting_settings(settings)):
            saved = self._drop_unjudged_cycles(saved)
        record.cutting = _cutting_settings(settings)
        if record.design != Design.of(settings):
            record.design, record.design_since = Design.of(settings), record.cycles
        self.assembler = make_assembler(settings, self._refuse, saved, self._survive)
        self._counts = self.assembler.counts
        self.silent_for = self._counts.silent_for
        for recipe in self.recipes.values():
            if recipe.mismatch:
                log.error("baseline does not fit", monitor=name, recipe=recipe.name, problem=recipe.mismatch)

    def feed(self, run: Run) -> None:
        if self.silent_for and self.assembler.has_new_rows(run) and not self._keeps_being_refused:
            self.silent_for = 0.0
        self.cut(self.assembler.feed, run)

    def cut(self, step: Callable[[T], list[Cycle]], argument: T) -> None:
        """Takes a step of the assembler, and judges the cycles that it closes."""
        between = self._counts.between_cycles
        try:
            cycles = step(argument)
        except Exception as error:
            self._survive(error)
            self._extend_streak("internal_error", repr(error), refusals.MESSAGE)
            cycles = self.assembler.recover()
        if cycles or self._counts.between_cycles != between:
            self._counts.streak = None
            if self.silent_for and isinstance(argument, Run | Ended):  # a timeout is no sign of life
                self.silent_for = 0.0
            self.judge(cycles)

    def pass_time(self, seconds: float) -> bool:
        """Counts time without readings. Returns True if the monitor has just become stale."""
        if self._counts.streak:
            self._counts.streak.seconds += seconds
        before, self.silent_for = self.silent_for, self.silent_for + seconds
        return before < self.settings.stale_after <= self.silent_for

    def judge(self, cycles: Iterable[Cycle]) -> None:
        """Judges each cycle now, or queues it until the baseline that it needs is fitted."""
        for cycle in cycles:
            if self.cycles_must_wait or self._waiting:
                self._waiting.add(cycle)
                if len(self._waiting) >= _MOST_WAITING:
                    self.poll(wait=True)
            else:
                self._judge_now(cycle)
                if (recipe := self.recipes.get(cycle.recipe)) and recipe.has_enough:
                    self.poll()

    def judge_waiting(self) -> None:
        """Judges the queued cycles without waiting for the baseline, as a station must answer now."""
        while self._waiting:
            self._judge_now(self._waiting.pop())

    def judge_unusable(self, cycle_id: str, recipe: str, problem: str) -> None:
        """Gives the verdict `invalid` to a cycle that is known to have run, but sent no usable readings."""
        self.silent_for = 0.0
        for cycle in self.assembler.invalid_cycle(cycle_id, recipe, problem):
            self._judge_now(cycle)

    def poll(self, *, wait: bool = False) -> None:
        """Ends a finished job, starts one that is due, and judges the cycles that have waited."""
        while True:
            if (job := self.job) and (wait or job.result.done()):
                self.job = None
                job.end()
            elif not self.job and (due := self._recipe_with_work()):
                (self._learn if due.has_enough else self._catch_up)(due)
            elif self._waiting and not self.cycles_must_wait:
                self._judge_now(self._waiting.pop())
            else:
                return

    def start(
        self,
        work: Callable[[], T],
        finish: Callable[[T], None],
        fail: Callable[[BaseException], None],
        *,
        holds_cycles: bool = False,
    ) -> None:
        self.job = Job(self._services.background(work), finish, fail, holds_cycles)

    def cancel_command(self, why: str) -> None:
        """Ends a command's job with a refusal. One that the monitor has started would start again anyway."""
        if (job := self.job) and not job.holds_cycles:
            self.job = None
            job.fail(Overtaken(f"{why} meanwhile, so nothing was done; try again"))

    def stop_fit_with(self, cycle_ids: Collection[str]) -> None:
        """Drops a fit that is under way if it has one of these cycles. `poll` starts it again."""
        if self.job and self.job.holds_cycles:
            full = (recipe for recipe in self.recipes.values() if recipe.has_enough)
            if any(cycle.id in cycle_ids for recipe in full for cycle in recipe.collected()):
                self.job = None

    def rule_out(self, cycle_id: str) -> None:
        """Keeps a part from being learned, as it has failed a limit of another monitor."""
        self.stop_fit_with([cycle_id])
        learning = [recipe for recipe in self.recipes.values() if recipe.record.learning]
        for recipe in learning:
            if recipe.uncollect(lambda cycle: cycle.id == cycle_id, 1):
                self.recipes.edit(recipe.name)
                recipe.count_skipped("limit")
        # Ids may repeat, so the part may be still to come even if one with its id was collected.
        if not (self.record.last and self.record.last.cycle == cycle_id):
            self._ruled_out.append(cycle_id)

    def answer_source(self) -> AnswerSource:
        pending = AnswerChanges(self._services.answers)
        return AnswerSource(
            self._services.database, self.name, pending, self.settings, self.record.design_since
        )

    def store_answers(self, edit: Edit, *derived: Derived) -> None:
        """Makes a change of the answers part of the next commit."""
        for changes in (edit.changes, *(each.changes for each in derived)):
            self._services.answers.rows |= changes.rows
        if edit.changes.rows:
            self.record.answers = count_answers(self.record.answers, edit.changes.counted)
        for row in edit.given:
            if row.lesson and (recipe := self.recipes.get(row.recipe)):
                recipe.record.lessons_given = max(recipe.record.lessons_given, row.lesson)

    def install(self, recipe: Recipe, derived: Derived) -> None:
        """Puts a new baseline in force."""
        self.recipes.edit(recipe.name)
        recipe.stop_learning()
        recipe.install(derived.learned, self.record.answers_given + 1)
        self.record.unjudged, report = "", derived.detector.report
        where = {"monitor": self.name} | ({"recipe": recipe.name} if recipe.name else {})
        log.info("baseline ready", **where, summary=report.summary)
        for warning in filter(None, (*report.warnings, recipe.doubt)):
            log.warning("baseline warning", **where, warning=warning)

    def revise(self, recipe: Recipe, derived: Derived) -> None:
        """Puts other lessons in force."""
        self.recipes.edit(recipe.name)
        doubt = recipe.doubt
        recipe.revise(derived.learned, derived.detector)
        if doubt and not recipe.doubt and doubt in self.record.unjudged:
            self.record.unjudged = ""

    def _learn(self, recipe: Recipe) -> None:
        def finish(derived: Derived) -> None:
            report = derived.detector.report
            if derived.learned.doubt(report) and recipe.active_detector and not recipe.doubt:
                keep_baseline(
                    f"The earlier baseline stays, as the relearn failed. {report.doubt} Relearn from good "
                    "parts, or use `relearn --pause` to take such a baseline and answer its questions."
                )
            else:
                self.store_answers(Edit(), derived)
                self.install(recipe, derived)

        def keep_baseline(why: str) -> None:
            self.recipes.edit(recipe.name)
            recipe.stop_learning()
            recipe.record.failure = why
            log.error("calibration failed", monitor=self.name, recipe=recipe.name, problem=why)

        earlier = recipe.learned() if self.record.answers_given else None  # a verdict waits for this read
        source, spare = self.answer_source(), recipe.spare_lessons()
        work = partial(jobs.learn, source, recipe.name, recipe.collected(), earlier, spare)
        self.start(
            work,
            finish,
            lambda error: keep_baseline(f"learning failed: {error}; relearn to try again"),
            holds_cycles=True,
        )

    def _catch_up(self, recipe: Recipe) -> None:
        def finish(derived: Derived) -> None:
            self.store_answers(Edit(), derived)
            self.revise(recipe, derived)

        def fail(error: BaseException) -> None:
            log.error("lessons failed", monitor=self.name, recipe=recipe.name, exc_info=error)
            recipe.give_up(f"its lessons could not be calculated ({error}); restart the agent, or relearn")

        if learned := recipe.learned():
            work = partial(jobs.catch_up, self.answer_source(), recipe.name, learned, recipe.spare_lessons())
            self.start(work, finish, fail, holds_cycles=True)

    def save(self) -> None:
        self._counts.silent_for = self.silent_for
        self._stored.open_cycles.save(self.assembler.save())
        self.recipes.save()
        self._stored.record.put(self.record)

    def forget(self, recipe: Recipe) -> None:
        """Deletes a recipe with its answers."""
        edit = Edit()
        with self.answer_source().reading() as answers:
            for row in answers.of_recipe(recipe.name):
                edit.changes.exchange(row, None)
        self.store_answers(edit)
        self.recipes.forget(recipe)

    def erase(self) -> None:
        for recipe in list(self.recipes.values()):
            self.forget(recipe)
        self._stored.open_cycles.clear()
        self._stored.waiting.clear()
        self._stored.record.put(None)

    @property
    def _keeps_being_refused(self) -> bool:
        return bool(self._counts.streak and self._counts.streak.problem)

    def _refuse(self, reason: Reason, detail: str, count: int = 1) -> None:
        self._report(reason, detail, count)
        if reason not in ("too_many", "unusable_id"):  # these refuse no reading
            # The same refusal again adds no weight. It may be one cycle that is polled many times.
            is_another, self._latest_repeat = detail != self._latest_repeat, detail
            self._extend_streak(reason, detail, refusals.REPEAT if is_another else 0)

    def _extend_streak(self, reason: str, detail: str, weight: int) -> None:
        self._counts.streak = streak = self._counts.streak or RefusalStreak()
        refusals.extend_streak(streak, reason, detail, weight, self.settings.stale_after)

    @property
    def cycles_must_wait(self) -> bool:
        """Whether cycles wait for a baseline or for lessons, which are being calculated or are next."""
        return self.job is not None and (self.job.holds_cycles or self._recipe_with_work() is not None)

    def _recipe_with_work(self) -> Recipe | None:
        return next(
            (recipe for recipe in self.recipes.values() if recipe.has_enough or recipe.is_stale), None
        )

    def _judge_now(self, cycle: Cycle) -> None:
        try:
            judgement = self._judgement(cycle)
        except Exception as error:
            self._survive(error)
            judgement = Judgement("invalid", f"internal error: {error!r}")
        verdict = conclude(self.name, self.record, cycle, judgement)
        self._services.output.verdict(verdict, cycle.curves)
        if verdict.measured and fails_a_limit(verdict):
            self.on_failed_limit(cycle.id)
        if verdict.result in ("ok", "alarm"):
            self.alarm.observe(verdict, judgement.symptoms)
        elif verdict.result == "learning" or (
            verdict.measured and not objections(cycle.findings_for(cycle.recipe))
        ):
            self.alarm.observe_unjudged(verdict)

    def _judgement(self, cycle: Cycle) -> Judgement:
        if (
            cycle.problem == pieces.SPLIT
            and (known := self.recipes.get(cycle.recipe))
            and known.record.learning
        ):
            self.recipes.edit(known.name)
            known.uncollect(lambda each: each.id == cycle.id, 1)  # its first piece looked like a whole cycle
        if cycle.curves is None:
            return Judgement("invalid", cycle.problem)
        recipe = self.recipes.for_cycle(cycle.recipe)
        if cycle.findings and objections(findings := cycle.findings_for(cycle.recipe)):
            if not isinstance(recipe, str) and recipe.record.learning:
                recipe.count_skipped("limit")
            return judge_objected(
                findings,
                None if isinstance(recipe, str) else recipe.active_detector,
                cycle.curves,
                self.settings,
            )
        if isinstance(recipe, str):
            return Judgement("invalid", recipe)
        if recipe.record.learning and not recipe.has_enough:
            self._collect(recipe, Recording.of(cycle.id, cycle.curves))
        if detector := recipe.active_detector:
            judgement = judge_curves(detector, cycle.curves, self.settings)
            # Only a station's part gets here while the lessons are stale, as it cannot wait.
            unsure = recipe.doubt or ("the lessons are being calculated" if recipe.is_stale else "")
            if judgement.result == "alarm" or not unsure:
                return judgement
            if not recipe.record.learning:
                return Judgement("invalid", unsure)
        return Judgement("learning", f"learning: {recipe.record.collected} of {self.settings.learn}")

    def _collect(self, recipe: Recipe, cycle: Recording) -> None:
        if cycle.id in self._ruled_out:
            self._ruled_out.remove(cycle.id)
            recipe.count_skipped("limit")
        elif (
            recipe.detector
            and recipe.lessons.has_faults
            and teaching_of(recipe.detector).resembling([as_recorded(cycle)])[0]
        ):
            recipe.count_skipped("taught_fault")
        else:
            recipe.collect(cycle)

    def _drop_unjudged_cycles(self, saved: SavedCycles) -> SavedCycles:
        """Drops the open and the waiting cycles, and returns only the counters."""
        if saved.pieces:
            self._report("lost", f"{self.name}: an unfinished cycle was dropped, as the settings changed")
        if counts := saved.progress.counts:
            counts.refuse_unexplained("lost", pending=0)
        self._stored.open_cycles.clear()
        self._waiting.invalidate("the monitor's settings changed before it was judged")
        return SavedCycles(Progress(counts=counts), {}, [])


def _cutting_settings(settings: MonitorSettings) -> bytes:
    """All the settings that an open cycle's rows depend on."""
    cut, channels = settings.cycle, map(settings.channel, settings.channels)
    scaling = [(channel.scale, channel.offset) for channel in channels]
    positions = cut.index is None, cut.time is None, cut.before, cut.length
    hexadecimal = [(name, form) for name in settings.channels if (form := settings.channel(name).hex)]
    return msgpack.encode(
        (settings.channels, settings.samples, settings.resample, scaling, cut.by, positions, *hexadecimal)
    )
