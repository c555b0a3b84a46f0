"""Tells the user what was not used: real causes first, and repeats folded."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass

from tqdm import tqdm

from epagent.cli.common import printable
from epagent.monitor.refusals import Refusals

_TOLD_OF_A_CAUSE = 3
_CAUSES_OF_A_REASON = 5
_INCIDENTAL = ("noise", "skipped", "repeated")  # sound files have these too, as in a title
_PARTICULARS = re.compile(r"""'[^']*(?:'|$)|"[^"]*(?:"|$)|[-+]?\d[\d.,]*(?:e[-+]?\d+)?""")


@dataclass
class _Cause:
    reason: str
    first: str
    times: int = 0


def _to_stderr(_reason: str, detail: str) -> None:
    tqdm.write(f"epagent: {printable(detail)}", file=sys.stderr)


class Complaints(Refusals):
    """Tells the first few refusals of each cause. Incidental ones wait for `release`."""

    def __init__(self, say: Callable[[str, str], None] = _to_stderr) -> None:
        super().__init__()
        self._say = say
        self._causes: dict[str, dict[str, _Cause]] = {}  # by reason, and by the words around the particulars
        self._held: list[tuple[str, str]] = []

    def _tell(self, where: str, reason: str, detail: str) -> None:
        causes = self._causes.setdefault(reason, {})
        words = _PARTICULARS.sub("", detail.partition(": ")[2][:300] or detail[:300])[:40]
        if words not in causes and len(causes) >= _CAUSES_OF_A_REASON:
            words = ""
        cause = causes.setdefault(words, _Cause(reason, detail))
        cause.times += 1
        if cause.times > _TOLD_OF_A_CAUSE:
            return
        if reason in _INCIDENTAL:
            self._held.append((reason, detail))
        else:
            self._say(reason, detail)

    def release(self) -> None:
        for reason, detail in self._held:
            self._say(reason, detail)
        self._held.clear()

    def _in_order(self) -> list[_Cause]:
        causes = (cause for causes in self._causes.values() for cause in causes.values())
        return sorted(causes, key=lambda cause: cause.reason in _INCIDENTAL)

    def folded(self) -> list[tuple[str, str]]:
        """The reason and a line for each cause that came more often than it was told."""
        return [
            (cause.reason, f"{cause.times - _TOLD_OF_A_CAUSE} more like {cause.first}")
            for cause in self._in_order()
            if cause.times > _TOLD_OF_A_CAUSE
        ]

    def blaming(self, outcome: str) -> str:
        """The outcome, with the first real cause."""
        causes = self._in_order()
        return f"{outcome}: {printable(causes[0].first)}" if causes else outcome

    def summary(self) -> str:
        totals = [total for counts in self.counts.values() for total in counts.items()]
        totals.sort(key=lambda total: total[0] in _INCIDENTAL)
        words = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in totals)
        return f"Not used: {words}." if totals else ""
