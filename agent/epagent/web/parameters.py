"""Reads an address's parameters into a type, and names the one that is wrong."""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import inspect

from epagent.config.settings import Config
from epagent.ingest.message import excerpt
from epagent.web.finding import Filters
from epagent.wording import nearest

S = TypeVar("S", bound=msgspec.Struct)
Cursor = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class BadParameter(Exception):
    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"{name}: {problem}")
        self.name, self.problem = name, problem


def read_parameters(pairs: Iterable[tuple[str, str]], kind: type[S]) -> S:
    """An empty one counts as absent, as a form sends all of its fields."""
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
            raise ValueError(f"{excerpt(text)} is none of {', '.join(map(str, choices))}")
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
    """A misspelt name must not pass for a monitor without that part. A forgotten machine's cycles stay."""
    if name and name.partition(":")[0] not in config.monitors:
        raise BadParameter(
            "monitor", f"there is no monitor {excerpt(name)}; {nearest(name, config.monitors)}"
        )


def check_filters(config: Config, filters: Filters) -> None:
    check_monitor(config, filters.monitor)
    if filters.since and filters.until and filters.until < filters.since:
        raise BadParameter("until", "the end comes before the start")
