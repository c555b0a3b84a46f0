"""Reads and checks the filters that the Find page, the API and `epagent history` share."""

import sqlite3
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct, inspect

from epagent.config.settings import Config
from epagent.ingest.cycles.ids import read_id
from epagent.ingest.message import excerpt
from epagent.ingest.values import to_label
from epagent.plugin.outputs import Result
from epagent.store import history
from epagent.store.history import answers
from epagent.store.keyvalue import State
from epagent.store.records import StoredMonitor
from epagent.wording import nearest

Text = Annotated[str, Meta(max_length=1000)]
Moment = Annotated[datetime, Meta(tz=True)]
Cursor = Annotated[int, Meta(ge=0, le=2**62)]
_Monitor = Annotated[Text, Meta(description="A monitor with all its machines, or MONITOR:MACHINE")]
_Fault = Annotated[Text, Meta(description="A fault that the cycle resembled, or was answered with")]

S = TypeVar("S", bound=Struct)


class Filters(Struct, frozen=True):
    """What to search the history for. A cycle must pass all filters that are given."""

    monitor: _Monitor | None = None
    cycle: Annotated[Text, Meta(description="A part's id, or a verdict's")] | None = None
    since: Annotated[Moment, Meta(description="Judged at this time or later")] | None = None
    until: Annotated[Moment, Meta(description="Judged before this time")] | None = None
    result: Result | None = None
    recipe: Text | None = None
    fault: _Fault | None = None


def searches(connection: sqlite3.Connection, filters: Filters) -> history.Wanted:
    """Turns the filters into searches of the history."""
    search = history.Search(
        monitor=filters.monitor,
        since=filters.since.timestamp() if filters.since else None,
        until=filters.until.timestamp() if filters.until else None,
        results=(filters.result,) if filters.result else (),
        recipe=(to_label(filters.recipe) or filters.recipe) if filters.recipe else None,
        fault=filters.fault.strip() if filters.fault else None,
    )
    if not (filters.cycle or search.fault):
        return search
    # An id from a file's name or a PLC is stored unchanged, and any other id as read_id() returns it.
    # Earlier releases used to_label() for those.
    typed = filters.cycle
    names = {typed.strip(), to_label(typed) or typed, read_id(typed) or typed} if typed else set()
    names |= {stored for name in names for stored in history.ids_like(connection, filters.monitor, name)}
    wanted = [search._replace(name=name) for name in names] or [search]
    if search.fault:  # a cycle that was answered with this fault need not have it in its verdict
        wanted += [each._replace(fault=None, answered_fault=search.fault) for each in wanted]
    return wanted


def fault_names(connection: sqlite3.Connection, monitor: str | None) -> list[str]:
    """Returns the faults that verdicts or answers have named."""
    return sorted({*history.faults(connection, monitor), *answers.fault_names(connection, monitor)})


class BadParameter(Exception):
    """Raised for a parameter of a request that is unknown or has a wrong value."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"{name}: {problem}")
        self.name, self.problem = name, problem


def read_parameters(pairs: Iterable[tuple[str, str]], kind: type[S]) -> S:
    """Reads a query into a struct. An empty parameter counts as absent, as a form sends all its fields."""
    fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
    values: dict[str, Any] = {}
    for name, text in pairs:
        if name not in fields:
            raise BadParameter(name[:60], f"there is no such parameter; {nearest(name[:60], fields)}")
        if not (text := text.strip()):
            continue
        if fields[name].name in values:
            raise BadParameter(name, "it is given twice")
        try:
            values[fields[name].name] = _value(text, fields[name].type)
        except ValueError as error:
            raise BadParameter(name, str(error)) from None
    for name, field in fields.items():
        if field.required and field.name not in values:
            raise BadParameter(name, "it is required")
    return kind(**values)


def _value(text: str, annotation: Any) -> object:
    kind = inspect.type_info(annotation)
    if isinstance(kind, inspect.UnionType):  # with None
        kind = kind.types[0]
    if isinstance(kind, inspect.Metadata):
        kind = kind.type
    match kind:
        case inspect.DateTimeType():
            return _moment(text)
        case inspect.LiteralType(values=choices) if text not in choices:
            raise ValueError(f"{excerpt(text)} is not one of {', '.join(map(str, choices))}")
        case inspect.IntType(ge=int(least), le=int(most)):
            if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
                raise ValueError(f"{excerpt(text)} is not a whole number from {least} to {most}")
            return int(text)
        case inspect.StrType(max_length=int(most)) if len(text) > most:
            raise ValueError(f"it is longer than {most} characters")
    return text


def _moment(text: str) -> datetime:
    advice = "write it like 2026-03-01T06:00:00Z, or 2026-03-01T07:00:00%2B01:00 with the plus sign as %2B"
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError(f"{excerpt(text)} is not a time; {advice}") from None
    if moment.tzinfo is None:
        raise ValueError(f"{excerpt(text)} has no time zone; {advice}")
    return moment


def check_monitor(config: Config, name: str | None) -> None:
    """Refuses a misspelt monitor, which would look like one without the part. Any machine's name passes."""
    if name and name.partition(":")[0] not in config.monitors:
        raise BadParameter(
            "monitor", f"there is no monitor {excerpt(name)}; {nearest(name, config.monitors)}"
        )


def check_filters(config: Config, filters: Filters) -> None:
    check_monitor(config, filters.monitor)
    if filters.since and filters.until and filters.until < filters.since:
        raise BadParameter("until", "the end comes before the start")


def unknown_names(connection: sqlite3.Connection, config: Config, filters: Filters) -> Iterator[BadParameter]:
    """Yields a problem for each name in the filters that is neither in use nor in the history."""
    state, monitor = State(connection), filters.monitor
    stored = StoredMonitor.names(state)
    monitors = {*config.monitors, *stored}
    if monitor and monitor not in monitors and not history.page(connection, history.Search(monitor), 1).found:
        yield _unknown("monitor", monitor, monitors)
        return
    if filters.recipe:
        recipes = set(history.recipes(connection, monitor))
        for name in stored:
            if monitor in (None, name, name.partition(":")[0]):
                recipes.update(filter(None, StoredMonitor(state, name).recipe_names.names()))
        if (to_label(filters.recipe) or filters.recipe) not in recipes:
            yield _unknown("recipe", filters.recipe, recipes)
    if filters.fault:
        faults = set(fault_names(connection, monitor))
        if filters.fault.strip() not in faults:
            yield _unknown("fault", filters.fault, faults)


def _unknown(kind: str, name: str, known: set[str]) -> BadParameter:
    return BadParameter(kind, f"there is no {kind} {excerpt(name)}; {nearest(name, known)}")
