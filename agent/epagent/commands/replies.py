"""Replies to commands, and the codes and details that say why one was refused."""

from typing import Any, Literal, Self

import msgspec

from epagent.monitor.jobs import Overtaken
from epagent.store.records import Answer

Reply = dict[str, Any]


class LessonNote(msgspec.Struct, frozen=True):
    """Who said that a cycle was good or bad. `after` is the id of the last verdict without this lesson.

    `answer` is the number of the answer that gave it, which had `cycles` cycles.
    """

    number: int
    kind: Literal["accept", "reject"]
    cycle: str
    name: str | None = None
    verdict: str = ""
    by: str = ""
    time: str = ""
    after: str = ""
    recipe: str = ""
    answer: int = 0
    cycles: int = 1

    @classmethod
    def of(cls, row: Answer) -> Self:
        kind: Literal["accept", "reject"] = "accept" if row.kind == "accept" else "reject"
        verdict = "" if row.verdict.startswith(f"{row.monitor}-0-") else row.verdict
        said = row.cycle, row.name, verdict, row.by, row.time, row.after
        return cls(row.lesson or 0, kind, *said, row.recipe, row.number, row.size)


class Refused(Exception):
    """A command cannot be carried out.

    Programs go by `code` and `details`, which stay compatible. The words may change. They are made by filling
    `template` with the details, and with `title` for the details `monitor` and `recipe` together.
    `advice` is added as it is. Users' text goes into the details or the advice, and never into the template.
    """

    def __init__(self, code: str, template: str, advice: str = "", /, **details: Any) -> None:
        words = {name: _in_words(value) for name, value in details.items()}
        message = template.format(title=title(details.get("monitor", ""), details.get("recipe", "")), **words)
        super().__init__(f"{message}; {advice}" if advice else message)
        self.code = code
        self.details = {name: value for name, value in details.items() if value not in ("", None)}


def refusal(error: BaseException) -> Reply:
    """The reply to a command that ended with this error. A ValueError has words that are meant for users."""
    if isinstance(error, Refused):
        details = {"details": error.details} if error.details else {}
        return {"ok": False, "message": str(error), "code": error.code, **details}
    if isinstance(error, Overtaken):
        return {"ok": False, "message": str(error), "code": "changed"}
    if isinstance(error, ValueError):
        return {"ok": False, "message": str(error), "code": "failed"}
    return internal_error(error)


def internal_error(error: BaseException) -> Reply:
    return {"ok": False, "message": f"internal error: {error!r}", "code": "internal_error"}


def title(monitor: str, recipe: str) -> str:
    """How a reply names a monitor's recipe."""
    return f"{monitor} (recipe {recipe})" if recipe else monitor


def _in_words(value: object) -> object:
    return ", ".join(map(str, value)) if isinstance(value, list) else value
