"""Turns verdicts into alarms: one lasting fault is one alarm."""

import time
from collections.abc import Callable, Collection

from epagent.clock import timestamp
from epagent.config.settings import AlarmSettings
from epagent.monitor.limits import broke_a_limit
from epagent.plugin.outputs import ActiveAlarm, AlarmChange, Change, CycleVerdict
from epagent.store.records import AlarmRecord, AlarmSpan


class Alarm:
    def __init__(
        self, settings: AlarmSettings, record: AlarmRecord, announce: Callable[[AlarmChange], None]
    ) -> None:
        self._settings, self._record, self._announce = settings, record, announce
        # Only a restart asks the wall clock, and a wrong one cannot lengthen the time that was set.
        left = min(max((record.shelved_until or 0) - time.time(), 0), record.shelved_for)
        self._shelf_ends = time.monotonic() + left
        if record.raised_by and not record.latest:  # raised under format 1
            record.latest = AlarmSpan(record.raised_by.id, record.latest_bad)

    @property
    def active(self) -> ActiveAlarm | None:
        cause = self._record.raised_by
        if cause is None:
            return None
        return ActiveAlarm(cause.id, cause.time, cause.reason, self._record.acknowledged)

    @property
    def shelved_until(self) -> str | None:
        return None if self._record.shelved_until is None else timestamp(self._record.shelved_until)

    def observe(self, verdict: CycleVerdict) -> None:
        """Takes a cycle that was judged `ok` or `alarm`."""
        record, (needed, among) = self._record, self._settings.confirm
        bad = verdict.result == "alarm"
        record.recent = (record.recent << 1 | int(bad)) & ((1 << among) - 1)
        record.good_run = 0 if bad else record.good_run + 1
        if bad:
            record.latest_bad = verdict.id
            if record.raised_by and record.latest:
                record.latest.last = verdict.id
            self.expire_shelf()
            # A broken limit is a fact, and needs no second cycle to confirm it.
            is_confirmed = record.recent.bit_count() >= needed
            if (
                record.raised_by is None
                and record.shelved_until is None
                and (is_confirmed or broke_a_limit(verdict))
            ):
                record.raised_by, record.acknowledged = verdict, False
                record.latest = AlarmSpan(
                    verdict.id, verdict.id, record.recent.bit_count() - 1 if is_confirmed else 0
                )
                self._change("raised", "", verdict)
        elif record.raised_by and record.good_run >= self._settings.clear_after and not self._latched:
            self.clear(f"{record.good_run} good cycles")

    def observe_unjudged(self, verdict: CycleVerdict) -> None:
        """It has kept the fixed limits, which counts as good only against an alarm that a limit raised."""
        if broke_a_limit(self._record.raised_by):
            self.observe(verdict)

    @property
    def _latched(self) -> bool:
        return self._settings.latch and not self._record.acknowledged

    def acknowledge(self, by: str) -> bool:
        record = self._record
        if record.raised_by is None or record.acknowledged:
            return False
        record.acknowledged = True
        self._change("acknowledged", by, record.raised_by)
        if self._settings.latch and record.good_run:
            self.clear(by)
        return True

    def clear(self, by: str) -> bool:
        cause, self._record.raised_by, self._record.recent = self._record.raised_by, None, 0
        if cause:
            self._change("cleared", by, cause)
        return cause is not None

    def accept(self, verdict_ids: Collection[str], by: str) -> None:
        """These were good after all, which ends the alarm if the latest bad cycle is among them."""
        if self._record.latest_bad in verdict_ids and not broke_a_limit(self._record.raised_by):
            self.clear(by)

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

    def _change(self, event: Change, by: str, cause: CycleVerdict) -> None:
        self._announce(
            AlarmChange(f"{cause.id}-{event}", cause.monitor, event, timestamp(), cause.id, by, cause)
        )
