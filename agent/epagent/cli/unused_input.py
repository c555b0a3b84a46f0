"""Tells the user which input was not used. Real causes come first, and repeats are summed up."""

import re
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from tqdm import tqdm

from epagent.cli.common import printable
from epagent.monitor.refusals import Refusals

_CAUSES_OF_A_REASON = 5
_HARMLESS = ("noise", "skipped", "repeated")  # good files have these too, as in a title
_CONSEQUENCES = ("invalid", "no_header", "missing_field")  # these mostly follow from another refusal
_VALUES = re.compile(r"""'[^']*(?:'|$)|"[^"]*(?:"|$)|[-+]?\d[\d.,]*(?:e[-+]?\d+)?""")


@dataclass
class _Cause:
    """One kind of refusal, with its first message and how often it came."""

    reason: str
    first: str
    times: int = 0


def _rank(reason: str) -> tuple[bool, bool]:
    return reason in _HARMLESS, reason in _CONSEQUENCES


def remark(text: str) -> None:
    """Prints a remark to standard error, above any progress bar."""
    tqdm.write(f"epagent: {printable(text)}", file=sys.stderr)


class UnusedInput(Refusals):
    """Reports each cause of refusal once. Those that good files have too wait for `release`."""

    def __init__(self, say: Callable[[str, str], None] = lambda _reason, detail: remark(detail)) -> None:
        super().__init__()
        self._say = say
        self._causes: dict[str, dict[str, _Cause]] = {}  # by reason, and by the words around the values
        self._held: list[tuple[str, str]] = []

    def _tell(self, where: str, reason: str, detail: str) -> None:
        causes = self._causes.setdefault(reason, {})
        words = _VALUES.sub("", detail.partition(": ")[2][:300] or detail[:300])[:40]
        if words not in causes and len(causes) >= _CAUSES_OF_A_REASON:
            words = ""
        cause = causes.setdefault(words, _Cause(reason, detail))
        cause.times += 1
        if cause.times > 1:
            return
        if reason in _HARMLESS:
            self._held.append((reason, detail))
        else:
            self._say(reason, detail)

    def release(self) -> None:
        """Reports the harmless causes that were held back."""
        for reason, detail in self._held:
            self._say(reason, detail)
        self._held.clear()

    def _in_order(self) -> list[_Cause]:
        causes = (cause for causes in self._causes.values() for cause in causes.values())
        return sorted(causes, key=lambda cause: _rank(cause.reason))

    def repeats(self) -> list[tuple[str, str]]:
        """The reason and a line for each cause that came again."""
        return [
            (cause.reason, f"{cause.times - 1} more like {cause.first}")
            for cause in self._in_order()
            if cause.times > 1
        ]

    def blaming(self, outcome: str, otherwise: str = "") -> str:
        """Adds the first real cause to the message of a failure."""
        causes = self._in_order()
        return ": ".join(filter(None, (outcome, printable(causes[0].first) if causes else otherwise)))

    def summary(self) -> str:
        totals = sum(self.counts.values(), Counter[str]())
        words = ", ".join(
            f"{totals[reason]} {reason.replace('_', ' ')}" for reason in sorted(totals, key=_rank)
        )
        return f"Not used: {words}." if totals else ""
