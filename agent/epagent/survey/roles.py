"""Finds the columns that are not sensors, and says why."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from epagent.ingest.cycles.rows import Rows
from epagent.survey import field_names
from epagent.survey.sheet import NO_CHANGE, Column, Positions

TIME, COUNTER, AXIS = "a time", "a counter", "an axis that rises evenly"
EMPTY, CONSTANT, ON_OFF, STEP = "empty", "never changes", "an on/off signal", "a step's number"
LEVEL = "stays the same within a cycle"
EPOCH = 9e8  # seconds: a Unix time of this century is larger
_FEW_LEVELS = 16
_SERIES = 6  # numbered channels


def roles_of(columns: Sequence[Column]) -> dict[str, str]:
    """The role of each column that is not a sensor, as far as that shows before the sample is cut."""
    roles: dict[str, str] = {}
    firsts: dict[bytes, str] = {}
    for column in columns:
        role = _role(column)
        if role is None and column.numbers is not None:
            first = firsts.setdefault(column.numbers.tobytes(), column.name)
            role = None if first == column.name else f"a copy of {first}"
        if role:
            roles[column.name] = role
    return roles


def takes_turns(column: Column) -> bool:
    """Whether the column is text that changes between a few names in nearly every row."""
    if column.numbers is not None or not 1 < len(set(map(str, column.cells[:200]))) <= _FEW_LEVELS:
        return False
    return len(column.cells) > 4 * _FEW_LEVELS and bool((np.abs(np.diff(column.codes)) > 0).mean() > 0.97)


def in_other_records(sensors: Sequence[Column]) -> list[Column]:
    """The rare sensors that never come with the commonest, such as a gateway's reports on itself."""
    main = max(sensors, key=lambda sensor: sensor.present.sum()).present
    rare = (sensor for sensor in sensors if not sensor.is_tag and sensor.present.sum() < 0.5 * main.sum())
    return [sensor for sensor in rare if not (sensor.present & main).any()]


def is_level_in_cycles(column: Column, cycles: Sequence[Positions]) -> bool:
    """Whether it keeps one value throughout nearly every cycle, as a label or a setting does."""
    some = [column.codes[rows] for rows in cycles[:: len(cycles) // 100 + 1] if len(rows) > 2]
    moving = sum(np.fmax.reduce(held) > np.fmin.reduce(held) for held in some)
    return bool(some) and bool(moving < (0.2 if column.present.mean() > 0.5 else 0.5) * len(some))


def role_in_cycles(column: Column, sensors: Sequence[Column], cycles: Sequence[Positions]) -> str | None:
    """Why a column is not a sensor, where that shows only once the sample is cut."""
    if is_level_in_cycles(column, cycles):
        return LEVEL
    curves = [column.held[rows] for rows in cycles[:20] if len(rows) > 4]
    if len(curves) < 3 or len(sensors) < 2:
        return None
    if _is_limit(column, sensors, curves, cycles[len(cycles) // 2]):
        return "a limit, the same in every cycle"
    if column.name not in field_names.QUANTITY and _is_uneven_time(curves, is_first=column is sensors[0]):
        return "rises like a time"
    return None


def _is_limit(column: Column, sensors: Sequence[Column], curves: list[Rows], rows: Positions) -> bool:
    inner = curves[1:]  # the first may have lost its beginning
    shortest = min(map(len, inner))
    if not all(np.array_equal(curve[:shortest], inner[0][:shortest]) for curve in inner):
        return False
    if column.name in field_names.BOUND:
        return True
    # Without such a name, it takes one on either side of a sensor.
    own = column.held[rows]
    for middle in sensors[:32]:
        gap = own - middle.held[rows]
        if ((gap > 0).all() or (gap < 0).all()) and 0 < gap.std() < 0.2 * own.std():
            opposite = (other.held[rows] - own for other in sensors[:32])
            if any(np.ptp(band) < 1e-6 and (band * gap < -(gap**2)).all() for band in opposite):
                return True
    return False


def _is_uneven_time(curves: list[Rows], *, is_first: bool) -> bool:
    """Whether the curves rise through all cycles, or are the first column and count from 0 in each."""
    steps = np.concatenate([np.diff(curve) for curve in curves])
    usual = np.median(steps)
    if not usual > 0 or (np.abs(steps - usual) < usual).mean() < 0.8:
        return False
    if all(later[0] > np.median(curve) for curve, later in pairwise(curves)):
        return True
    is_even = (steps > 0).all() and (np.abs(steps - usual) < 0.6 * usual).mean() > 0.9
    has_no_trend = np.corrcoef(steps[1:], steps[:-1])[0, 1] < 0.3
    return bool(is_first and is_even and has_no_trend and all(curve[0] == 0 for curve in curves))


def quiet_channels(columns: Sequence[Column], left_out: Mapping[str, str]) -> list[Column]:
    """The constant or binary columns in a numbered series of sensors. They are sensors too."""
    series: dict[str, list[Column]] = {}
    for column in columns:
        if column.name not in field_names.ANY_COLUMN and not column.is_property:
            series.setdefault(re.sub(r"\d+", "0", column.name), []).append(column)
    return [
        column
        for members in series.values()
        if len(members) >= _SERIES and 2 * sum(c.name in left_out for c in members) < len(members)
        for column in members
        if left_out.get(column.name) in (CONSTANT, ON_OFF, LEVEL) and len(column.values) == len(column.cells)
    ]


def marks_no_change(column: Column, sensors: Sequence[Column]) -> bool:
    """Whether the column is the object that holds all sensors, which comes empty if none has changed."""
    depth = len(column.path)
    holds_all = depth > 0 and all(sensor.path[:depth] == column.path for sensor in sensors)
    return holds_all and column.preview[:1] == [NO_CHANGE]


def is_stepwise(values: Rows) -> bool:
    return bool(np.count_nonzero(np.diff(values)) <= len(values) / 2)


def _role(column: Column) -> str | None:
    if not column.present.any():
        return EMPTY
    if column.problem:
        return column.problem
    if column.numbers is None:
        return TIME if column.is_clock else "text"
    if len(column.levels) == 1:
        return CONSTANT
    if column.is_property:
        return TIME if _is_time(column) else "one value for a whole cycle"
    if _is_time(column):
        return TIME
    return _by_rise(column) or _by_levels(column) or _by_name(column)


def _is_time(column: Column) -> bool:
    steps = np.diff(column.values)
    if (steps >= 0).mean() <= 0.75:
        return False
    if column.levels[0] > EPOCH:
        return (
            column.name not in field_names.CYCLE and column.name not in field_names.NUMBER
        ) or column.name in field_names.TIME
    if column.name not in field_names.TIME or column.name in field_names.QUANTITY:
        return False
    # A time goes back only to start again; a reading, such as a temperature T, goes back by little.
    return bool(
        (-steps[steps < 0] > 1.5 * np.median(np.abs(steps[steps != 0]))).all() or (steps < 0).mean() < 0.01
    )


def _by_rise(column: Column) -> str | None:
    """Recognises counters and axes, which rise without noise and may start again."""
    values, steps = column.values, np.diff(column.values)
    if len(steps) < 3 or (
        column.name in field_names.QUANTITY and column.name not in field_names.NUMBER and (steps < 0).any()
    ):
        return None
    rises, falls = steps[steps > 0], steps[steps < 0]
    if column.is_whole and len(rises) > 2 and (rises == 1).mean() > 0.9:
        to_the_start = values[1:][steps < 0] <= column.levels[0] + 1
        restarts = (falls < -1).all() and to_the_start.sum() >= 0.8 * len(falls)
        if (restarts and len(falls) < len(rises)) or len(falls) < 0.02 * len(rises):
            return COUNTER
    both = (steps[1:] > 0) & (steps[:-1] > 0)
    if len(rises) > 0.7 * len(steps) and both.sum() > 2:
        bends, resolution = np.abs(np.diff(steps))[both], _resolution(column.levels)
        usual = np.median(rises)
        if (bends <= max(1.01 * resolution if usual > 8 * resolution else 0, 1e-4 * usual)).mean() > 0.93:
            return AXIS
    if not len(falls) and len(rises) > 20 and column.name not in field_names.QUANTITY:
        return "only ever rises, as a clock or a counter does"
    return None


def _resolution(levels: Rows) -> float:
    """The value of the last decimal place that is written."""
    some = levels[:: len(levels) // 200 + 1]
    return next((10.0**-n for n in range(9) if np.abs(some - some.round(n)).max() < 1e-11), 0.0)


def _by_levels(column: Column) -> str | None:
    if len(column.levels) > _FEW_LEVELS or not column.is_whole:
        return None
    if isinstance(column.preview[0], bool) or str(column.preview[0]).strip().isalpha():
        return ON_OFF
    if column.name in field_names.QUANTITY or not is_stepwise(column.held[~np.isnan(column.held)]):
        return None
    if (
        any(mark in str(cell) for cell in column.preview for mark in ".,")
        and column.name not in field_names.GATE
    ):
        return None
    if column.levels.tolist() == [0, 1]:
        return ON_OFF
    steps = np.diff(column.values)
    climbs = (steps[steps > 0] == np.diff(column.levels).min()).mean() > 0.9 if (steps > 0).any() else False
    from_start = (column.values[1:][steps < 0] == column.levels[0]).all()
    if climbs and from_start and (len(column.levels) > 2 or column.levels.tolist() == [1, 2]):
        return STEP
    return None


def _by_name(column: Column) -> str | None:
    name, is_measured = column.name, column.name in field_names.QUANTITY
    names = (name, *map(str, column.path))
    if name in field_names.DEMAND or (
        any(n in field_names.SETTING for n in names) and is_stepwise(column.values)
    ):
        return "a setting"
    if not column.is_whole:
        return None
    few = len(column.levels) <= _FEW_LEVELS
    if few and name in field_names.QUALITY:
        return "a quality flag"
    if few and (
        name in field_names.STATE
        or name in field_names.RECIPE
        or (name in field_names.GATE and not is_measured)
    ):
        return "a state or a label"
    counts = is_stepwise(column.values) or (np.diff(column.values) > 0).mean() > 0.9
    return "an id or a counter" if counts and name in field_names.NUMBER and not is_measured else None
