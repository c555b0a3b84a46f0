"""The command `answer`, which takes the results of a later inspection by the parts' ids."""

from collections import defaultdict
from concurrent.futures import Future
from typing import Annotated

import msgspec

from epagent.clock import timestamp
from epagent.commands.context import CommandContext, Label, wait_for
from epagent.commands.replies import Reply
from epagent.commands.teaching import Taught, change_answers, earlier_answer
from epagent.monitor.answers import Edit, draft_of, give, in_force, says_the_same
from epagent.monitor.monitor import Monitor
from epagent.store.exported import FaultName
from epagent.store.history import rows
from epagent.store.history.answers import AnswerReader
from epagent.store.records import Answer, AnswerKind
from epagent.wording import counted

MAX_RESULTS = 100_000
_MOST_LISTED = 10  # ids in a sentence; the reply's fields have them all


class InspectionResult(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """What an inspection found. `cycle` is the part's id, and `name` the fault of a bad part."""

    cycle: Label | int
    good: bool
    name: FaultName | None = None


Results = Annotated[list[InspectionResult], msgspec.Meta(min_length=1, max_length=MAX_RESULTS)]


def answer(context: CommandContext, results: list[InspectionResult], replace: bool | None) -> Future[Reply]:
    monitor = context.monitor(busy_is_fine=True)
    if monitor.job:
        monitor.stop_fit_with({str(result.cycle) for result in results if not result.good})
    wait_for(monitor)
    inspection = _Inspection(context, monitor, results, may_replace=bool(replace))
    return change_answers(context, monitor, inspection.plan, inspection.reply)


class _Inspection:
    """Matches results with verdicts, and keeps the ids of those that cannot be taken."""

    def __init__(
        self, context: CommandContext, monitor: Monitor, results: list[InspectionResult], *, may_replace: bool
    ) -> None:
        self._context, self._monitor = context, monitor
        self._results, self._may_replace = results, may_replace
        self._number = monitor.record.answers_given + 1
        self._lessons_given = {name: recipe.record.lessons_given for name, recipe in monitor.recipes.items()}
        self._unknown: list[str] = []
        self._contradictory: list[str] = []
        self._ambiguous: list[str] = []
        self._disputed: list[Answer] = []
        self._repeated: list[str] = []
        self._without_curves: list[str] = []
        self._withdrawn: list[str] = []
        self._unchanged = 0

    def plan(self, answers: AnswerReader) -> Edit:
        assert answers.connection
        results, verdicts = self._one_for_each_part(), defaultdict(list)
        for found in answers.verdicts_of(results):
            verdicts[found.cycle].append(found)
        earlier = in_force(answers.of_verdicts([each.id for own in verdicts.values() for each in own]))
        time, drafts, replaced = timestamp(), [], []
        for part, result in results.items():
            own = verdicts[part]
            verdict = rows.verdict_at(answers.connection, own[-1].position) if own else None
            if not (verdict and verdict.recipe in self._lessons_given):
                self._unknown.append(part)
                continue
            *older, latest = own
            name = None if result.good else (result.name or "").strip() or None
            kind: AnswerKind = "accept" if result.good else "reject"
            draft = draft_of(verdict, kind, name, "inspection", self._context.origin, time)
            first = earlier.get(verdict.id)
            before = (row for each in older if (row := earlier.get(each.id)) and row.via == "inspection")
            if first and says_the_same(draft, first) and (first.is_binding or not self._may_replace):
                self._unchanged += 1
                self._withdrawn += [part] if first.is_withdrawn and first.teaches else []
            elif first and first.is_binding and not self._may_replace:
                self._disputed.append(first)
            elif not self._may_replace and any(says_the_same(draft, row) for row in before):
                self._ambiguous.append(part)  # it may be the same file again, after the id has come again
            else:
                drafts.append(draft)
                replaced += [first] if first else []
                self._repeated += [part] if older else []
                self._without_curves += [] if latest.has_curves else [part]
        return give(drafts, replaced, self._number, self._lessons_given)

    def _one_for_each_part(self) -> dict[str, InspectionResult]:
        results: dict[str, InspectionResult] = {}
        contradictory: dict[str, None] = {}
        for result in self._results:
            part = str(result.cycle).strip()
            if results.setdefault(part, result).good != result.good:
                contradictory[part] = None
        self._contradictory = list(contradictory)
        return {part: result for part, result in results.items() if part not in contradictory}

    def reply(self, taught: Taught) -> Reply:
        given, is_dry = taught.edit.given, self._context.request.dry_run
        escapes = sum((row.result, row.kind) == ("ok", "reject") for row in given)
        false_alarms = sum((row.result, row.kind) == ("alarm", "accept") for row in given)
        message = f"{self._monitor.name} has no new results."
        if given:
            taken = (
                f"{counted(len(given), 'result')}, {sum(row.kind == 'reject' for row in given)} of them bad"
            )
            took = f"would take {taken}" if is_dry else f"took {taken}, as answer {self._number}"
            message = (
                f"{self._monitor.name} {took}. {counted(escapes, 'bad part')} had passed, "
                f"and {counted(false_alarms, 'good part')} had alarmed."
            )
        if self._unchanged:
            message += f" It had {counted(self._unchanged, 'result')} already."
        return {
            **({"answer": self._number} if given and not is_dry else {}),
            "message": message,
            "answered": len(given),
            "unchanged": self._unchanged,
            "unknown": self._unknown,
            "disputed": [row.cycle for row in self._disputed],
            "contradictory": self._contradictory,
            "ambiguous": self._ambiguous,
            "conflicts": taught.conflicts,
            "warnings": [*self._warnings(given), *taught.warnings],
        }

    def _warnings(self, given: list[Answer]) -> list[str]:
        over_limit = [row.cycle for row in given if row.kind == "accept" and row.fails_limit]
        is_paper = self._monitor.settings.method == "paper"
        remarks = {
            "Left out, as the id is unknown": self._unknown,
            "Left out, as the results say both good and bad": self._contradictory,
            "Left out, as an earlier part with that id has this result (`replace` takes it)": self._ambiguous,
            "Withdrawn by an import, a rollback or a restore (`replace` teaches it again)": self._withdrawn,
            "Several cycles have that id, and the latest was answered": self._repeated,
            "Recorded but not taught, as the curves are not stored": self._without_curves,
            "Recorded as good, but a fixed limit will still reject such parts": over_limit,
            'Recorded but not taught, as the method is "paper"': [
                row.cycle for row in given if is_paper and row.kind == "reject"
            ],
        }
        warnings = [f"{remark}: {_some_of(ids)}." for remark, ids in remarks.items() if ids]
        if self._disputed:
            warnings.append(f"Left out: {earlier_answer(self._disputed)}. `replace` overrules that.")
        return warnings


def _some_of(ids: list[str]) -> str:
    more = len(ids) - _MOST_LISTED
    return ", ".join(ids[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
