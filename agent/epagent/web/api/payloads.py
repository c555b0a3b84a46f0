"""The JSON API's queries and replies, other than the MQTT payloads. They are public, and stay compatible."""

import sqlite3
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Annotated, Any

from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import astuple

from epagent.commands.replies import LessonNote
from epagent.plugin.outputs import Conflict, CycleVerdict, Result
from epagent.store import history
from epagent.store.history import answers
from epagent.store.records import AnswerKind
from epagent.web.filters import Cursor, Filters, Text

_BATCH = 500  # verdicts whose answers are read with one query


class NoParameters(Struct, frozen=True):
    """The query of a route that takes no parameters."""


class VerdictsQuery(Filters, frozen=True):
    """The parameters of /api/v1/verdicts."""

    limit: Annotated[int, Meta(ge=1, le=1000, description="The most verdicts in one reply")] = 100
    cursor: Annotated[Cursor, Meta(description="The `next` of the reply before")] | None = None


class CurvesQuery(Struct, frozen=True):
    """The parameters of /api/v1/curves."""

    monitor: Text
    cycle: Annotated[Text, Meta(description="A verdict's id, or a part's id for the latest cycle with it")]


class TrendsQuery(Struct, frozen=True):
    """The parameters of /api/v1/trends."""

    monitor: Annotated[Text, Meta(description="A name from the status")]
    span: Annotated[history.Span, Meta(description="The last 8 hours, 7 days or 31 days")] = "shift"
    recipe: Annotated[Text, Meta(description="Without it, all recipes together")] | None = None


class CycleAnswer(Struct, frozen=True):
    """What a person or an inspection said about a cycle. `name` is the fault's, and `undo` takes `number`."""

    number: int
    kind: AnswerKind
    name: str | None
    by: str
    time: str


class AnsweredVerdict(CycleVerdict, frozen=True):
    """A verdict as it was sent over MQTT, with its cycle's `answer`, if it has one."""

    answer: CycleAnswer | UnsetType = UNSET


def with_answers(
    connection: sqlite3.Connection, verdicts: Iterable[CycleVerdict]
) -> Iterator[AnsweredVerdict]:
    remaining = iter(verdicts)
    while batch := list(islice(remaining, _BATCH)):
        known = answers.of_verdicts(connection, (verdict.id for verdict in batch))
        shown = {key: CycleAnswer(a.number, a.kind, a.name, a.by, a.time) for key, a in known.items()}
        for verdict in batch:
            yield AnsweredVerdict(*astuple(verdict), shown.get(verdict.id, UNSET))  # type: ignore[call-arg]


class Verdicts(Struct):
    """One page of verdicts, newest first.

    `next` is absent from the last page. `warnings` lists the filters that have unknown names.
    """

    verdicts: list[AnsweredVerdict]
    next: int | UnsetType = UNSET
    warnings: list[str] | UnsetType = UNSET


class Series(Struct):
    """The values of a sensor, or of the axis, in one cycle.

    `unit` is empty where none is configured. `filled` lists the samples that were filled in, if any.
    """

    name: str
    unit: str
    values: list[float]
    filled: list[int] | UnsetType = UNSET


class CycleCurves(Struct):
    """A cycle as it was judged: scaled, and on an even grid. Each sensor has a value for each of `axis`."""

    verdict: AnsweredVerdict
    axis: Series
    sensors: list[Series]


class Spread(Struct):
    """The mean and the range of a value over the cycles of one step."""

    mean: float
    lowest: float
    highest: float


class TrendPoint(Struct):
    """The cycles of the step that begins at `time`. A cycle's level is its mean, and its peak its maximum."""

    time: str
    results: dict[Result, int]
    score: Spread | None
    levels: dict[str, Spread]
    peaks: dict[str, Spread]


class Trends(Struct):
    """A monitor's trends, oldest first. A step without cycles has no point."""

    step_seconds: int
    points: list[TrendPoint]


class Problem(Struct, omit_defaults=True):
    """Why a query has no answer. `parameter` names the parameter that is wrong, if one is."""

    ok: bool
    message: str
    parameter: str = ""


class Reply(Struct):
    """The reply to a command. `status` and `export` add what they were asked for.

    A refusal has a `code`, and may have `details`. Go by those, as the words of `message` may change.
    """

    ok: bool
    message: str = ""
    code: str = ""
    details: dict[str, Any] = {}
    id: str = ""
    warnings: list[str] = []
    lessons: list[LessonNote] = []
    turned: int = 0
    recent: int = 0
    recipe: str = ""
    revision: str = ""
    ends_alarm: bool | UnsetType = UNSET
    answer: int | UnsetType = UNSET
    conflicts: list[Conflict] = []
    answered: int = 0
    unchanged: int = 0
    unknown: list[str] = []
    disputed: list[str] = []
    contradictory: list[str] = []
    ambiguous: list[str] = []
