"""Joins a record's lists of lists, such as a curve in steps, so that its fields stay side by side."""

from typing import Any

from epagent.ingest.paths import MISSING
from epagent.ingest.settings import Field


def joined(record: dict[Field, Any]) -> dict[Field, Any]:
    """What a step says once, such as its name, holds for each of its samples."""
    nested = [value for value in record.values() if isinstance(value, list) and list in map(type, value)]
    if not nested:
        return record
    steps = max(map(len, nested))
    by_step = {f: value for f, value in record.items() if isinstance(value, list) and len(value) == steps}
    curves = [field for field, value in by_step.items() if list in map(type, value)]
    flat: dict[Field, list[Any]] = {field: [] for field in by_step}
    for at in range(steps):
        step = joined({field: value[at] for field, value in by_step.items()})
        size = max(_samples(step[field]) for field in curves)
        for field, value in step.items():
            if isinstance(value, list):
                flat[field] += value + [MISSING] * (size - len(value))
            elif field in curves:  # one value where other steps have a curve is one sample
                flat[field] += [value, *[MISSING] * size][:size]
            else:
                flat[field] += [value] * size
    return record | flat


def _samples(value: Any) -> int:
    return len(value) if isinstance(value, list) else int(value is not MISSING and value is not None)
