"""Turns verdicts into alarms: one lasting fault is one alarm, and another fault asks for attention again."""

import time
from collections.abc import Callable, Collection

from epagent.clock import timestamp
from epagent.config.settings import AlarmSettings
from epagent.monitor.verdicts import Symptoms, broke_a_limit
from epagent.plugin.outputs import ActiveAlarm, AlarmChange, Change, CycleVerdict
from epagent.store.records import AlarmCause, AlarmRecord, AlarmSpan

FAR_WORSE = 3  # times the score of the worst cycle that has been announced


class Alarm:
    """One monitor's alarm.

    Its causes are the cycle that raised it, and each later one that showed a different or a far worse fault.
    Each cause has its own `raised` and `acknowledged` events. They all get `cleared` when the alarm ends, so
    that event always means that the monitor has no alarm.
    """

    def __init__(
        self, settings: AlarmSettings, record: AlarmRecord, announce: Callable[[AlarmChange], None]
    ) -> None:
        self._settings, self._record, self._announce = settings, record, announce
        for cause in record.causes:  # release 0.2.0 and earlier ones stored no symptoms
            cause.symptoms = cause.symptoms or Symptoms.of_verdict(cause.verdict).labels
        # The wall clock is read only at a start. If it is wrong, shelving still lasts no longer than was set.
        left = min(max((record.shelved_until or 0) - time.time(), 0), record.shelved_for)
        self._shelf_ends = time.monotonic() + left

    @property
    def causes(self) -> list[CycleVerdict]:
        """The causes that nobody has accepted. Unacknowledged ones come first, and then the worst."""
        ranked = sorted(
            (cause for cause in self._record.causes if not cause.accepted),
            key=lambda cause: (cause.acknowledged, not broke_a_limit(cause.verdict), -cause.severity),
        )
        return [cause.verdict for cause in ranked]

    @property
    def active(self) -> ActiveAlarm | None:
        shown = self._record.raised_by
        if shown is None:
            return None
        return ActiveAlarm(shown.id, shown.time, shown.reason, self._record.acknowledged, shown.fault)

    @property
    def shelved_until(self) -> str | None:
        return None if self._record.shelved_until is None else timestamp(self._record.shelved_until)

    def is_latest(self, alarm_id: str) -> bool:
        """Whether this id belongs to the latest alarm, which may be active or cleared."""
        span = self._record.latest
        return span is not None and alarm_id in (span.ids or [span.raised_by])

    def observe(self, verdict: CycleVerdict, symptoms: Symptoms) -> None:
        """Takes a cycle that was judged `ok` or `alarm`."""
        record, (needed, among) = self._record, self._settings.confirm
        bad = verdict.result == "alarm"
        record.recent = (record.recent << 1 | int(bad)) & ((1 << among) - 1)
        record.good_run = 0 if bad else record.good_run + 1
        if not bad:
            if record.raised_by and record.good_run >= self._settings.clear_after and not self._latched:
                self.clear(f"{record.good_run} good cycles")
            return
        if record.raised_by and record.latest:
            record.latest.last = verdict.id
        self.expire_shelf()
        # A broken limit is a fact, and needs no second cycle to confirm it.
        is_confirmed = record.recent.bit_count() >= needed
        if record.shelved_until is not None or not (is_confirmed or broke_a_limit(verdict)):
            return
        if record.raised_by is None:
            earlier = record.recent.bit_count() - 1 if is_confirmed else 0
            record.latest = AlarmSpan(verdict.id, verdict.id, earlier)
            self._raise(verdict, symptoms)
        elif self._is_another_fault(symptoms):
            self._raise(verdict, symptoms)

    def observe_unjudged(self, verdict: CycleVerdict) -> None:
        """Takes a cycle that met only the fixed limits. It counts as good if only limits raised the alarm."""
        if self._record.raised_by and all(map(broke_a_limit, self.causes)):
            self.observe(verdict, Symptoms())

    def acknowledge(self, by: str) -> bool:
        record = self._record
        if record.raised_by is None or record.acknowledged:
            return False
        for cause in record.causes:
            if not cause.acknowledged:
                cause.acknowledged = True
                self._change("acknowledged", by, cause.verdict)
        self._show_first_cause()
        if self._settings.latch and record.good_run:
            self.clear(by)
        return True

    def clear(self, by: str) -> bool:
        record = self._record
        causes, record.causes, record.raised_by, record.recent = record.causes, [], None, 0
        for cause in causes:
            self._change("cleared", by, cause.verdict)
        return bool(causes)

    def accept(self, good: Collection[str], still_bad: CycleVerdict | None, by: str) -> None:
        """The causes with these ids were good after all. The alarm ends unless a cycle is still bad."""
        if still_bad is None:
            self.clear(by)
            return
        for cause in self._record.causes:
            cause.accepted = cause.accepted or cause.verdict.id in good
        if self.causes:
            self._show_first_cause()
        else:  # the lesson does not cover this cycle, so it is a different fault
            self._raise(still_bad, Symptoms.of_verdict(still_bad))

    def note_fault_name(self, name: str) -> None:
        """An operator has just named the fault, so the next cycle with this name raises no new alarm."""
        for cause in self._record.causes:
            cause.symptoms = sorted({*cause.symptoms, Symptoms.of_fault(name)})

    def shelve(self, seconds: float, by: str) -> None:
        self.clear(by)
        self._record.shelved_until, self._record.shelved_for = time.time() + seconds, seconds
        self._shelf_ends = time.monotonic() + seconds

    def unshelve(self) -> bool:
        was_shelved, self._record.shelved_until = self._record.shelved_until is not None, None
        return was_shelved

    def expire_shelf(self) -> bool:
        return (
            self._record.shelved_until is not None
            and time.monotonic() >= self._shelf_ends
            and self.unshelve()
        )

    @property
    def _latched(self) -> bool:
        return self._settings.latch and not self._record.acknowledged

    def _is_another_fault(self, symptoms: Symptoms) -> bool:
        announced = [cause for cause in self._record.causes if not cause.accepted]
        known = {symptom for cause in announced for symptom in cause.symptoms}
        worst = max(cause.severity for cause in announced)
        return not known.issuperset(symptoms.main) or symptoms.severity >= FAR_WORSE * worst

    def _raise(self, verdict: CycleVerdict, symptoms: Symptoms) -> None:
        self._record.causes.append(AlarmCause(verdict, symptoms.labels, symptoms.severity))
        self._show_first_cause()
        self._change("raised", "", verdict)

    def _show_first_cause(self) -> None:
        record = self._record
        record.raised_by = self.causes[0]
        record.acknowledged = all(cause.acknowledged or cause.accepted for cause in record.causes)
        assert record.latest
        # The status gives the first of these ids, and the latest `raised` event gave the second.
        record.latest.ids = [record.raised_by.id, record.causes[-1].verdict.id]

    def _change(self, event: Change, by: str, cause: CycleVerdict) -> None:
        self._announce(
            AlarmChange(f"{cause.id}-{event}", cause.monitor, event, timestamp(), cause.id, by, cause)
        )
