"""What the JSON API takes and gives, beside the MQTT payloads. All of it stays compatible."""

from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType

from epagent.plugin.outputs import CycleVerdict, Result
from epagent.store import history
from epagent.store.records import LessonNote
from epagent.web.finding import Cursor, Filters, Text


class NoParameters(Struct, frozen=True):
    pass


class VerdictsQuery(Filters, frozen=True):
    limit: Annotated[int, Meta(ge=1, le=1000, description="The most verdicts in one answer")] = 100
    cursor: Annotated[Cursor, Meta(description="The `next` of the answer before")] | None = None


class CurvesQuery(Struct, frozen=True):
    monitor: Text
    cycle: Annotated[Text, Meta(description="A verdict's id, or a part's id for the latest cycle with it")]


class TrendsQuery(Struct, frozen=True):
    monitor: Annotated[Text, Meta(description="A name from the status")]
    span: Annotated[history.Span, Meta(description="The last 8 hours, 7 days or 31 days")] = "shift"
    recipe: Annotated[Text, Meta(description="Without it, all recipes together")] | None = None


class Verdicts(Struct):
    """Newest first. `next` is absent from the last answer. `warnings` tells of filters with unknown names."""

    verdicts: list[CycleVerdict]
    next: int | UnsetType = UNSET
    warnings: list[str] | UnsetType = UNSET


class Series(Struct):
    """`unit` is empty where none is configured. `filled` has the samples that were filled in, if any."""

    name: str
    unit: str
    values: list[float]
    filled: list[int] | UnsetType = UNSET


class CycleCurves(Struct):
    """A cycle as it was judged: scaled, and on an even grid. Each sensor has a value for each of `axis`."""

    verdict: CycleVerdict
    axis: Series
    sensors: list[Series]


class Spread(Struct):
    mean: float
    lowest: float
    highest: float


class TrendPoint(Struct):
    """The step that begins at `time`. A cycle's level is its mean, and its peak its highest."""

    time: str
    results: dict[Result, int]
    score: Spread | None
    levels: dict[str, Spread]
    peaks: dict[str, Spread]


class Trends(Struct):
    """Oldest first. A step without cycles has no point."""

    step_seconds: int
    points: list[TrendPoint]


class Problem(Struct, omit_defaults=True):
    """Why there is no answer. `parameter` names the one that is wrong, if any is."""

    ok: bool
    message: str
    parameter: str = ""


class Reply(Struct):
    """The answer to a command. `status` and `export` add what they were asked for."""

    ok: bool
    message: str = ""
    id: str = ""
    warnings: list[str] = []
    lessons: list[LessonNote] = []
    turned: int = 0
    recent: int = 0
    recipe: str = ""
    revision: str = ""
    ends_alarm: bool | UnsetType = UNSET
