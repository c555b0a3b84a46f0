"""The measuring of fixed limits, against a plain version in exact fractions."""

import math
import random
from collections import Counter
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from epagent.ingest.cycles.limit_check import assess, measure
from epagent.ingest.limits import Limit


def plainly(limit, points):
    """Whether the limit is kept, and its value."""
    xs = [x for x, _ in points]
    furthest = max(xs) if max(xs) - xs[0] >= xs[0] - min(xs) else min(xs)
    points = points[: max(at for at, x in enumerate(xs) if x == furthest) + 1]
    start, end = (limit.at, limit.at) if limit.type == "value" else (limit.start, limit.end)
    spans = []
    for (x0, y0), (x1, y1) in pairwise([points[0], *points]):
        found = [y for x, y in ((x0, y0), (x1, y1)) if start <= x <= end]
        found += [
            y0 + Fraction(y1 - y0) * (Fraction(edge) - x0) / (x1 - x0)
            for edge in (start, end)
            if min(x0, x1) < edge < max(x0, x1)
        ]
        spans += [found] if found else []
    if not spans:
        return False, None
    if limit.type in ("window", "avoid"):
        touches = any(min(span) <= limit.high and max(span) >= limit.low for span in spans)
        middle = Fraction(limit.low + limit.high) / 2
        distance = min(max(min(span) - middle, middle - max(span), 0) for span in spans)
        return touches == (limit.type == "window"), distance
    value = {"value": spans[0][0], "max": max(map(max, spans)), "min": min(map(min, spans))}[limit.type]
    return limit.low <= value <= limit.high, value


def cases(kind, count=400):
    """Small whole numbers, so that readings often lie on an edge."""
    draw = random.Random(kind)
    for _ in range(count):
        x, way, points = 0, draw.choice([1, -1]), []
        for _ in range(draw.randint(1, 12)):
            points.append((x, draw.randint(1, 20)))
            x += way * draw.randint(-2, 4)
        start, end = sorted(way * draw.randint(-2, 24) / 2 for _ in range(2))
        low, high = sorted(draw.randint(1, 20) for _ in range(2))
        place = {"at": start} if kind == "value" else {"start": start, "end": end}
        yield Limit("a", kind, "force", low, high, "travel", **place), points


def found(limit, x, y):
    return assess(limit, measure(limit, np.array(x, float), np.array(y, float)))


KINDS = ["max", "min", "value", "window", "avoid"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_the_plain_version(kind):
    seen = Counter()
    for limit, points in cases(kind):
        finding, (kept, value) = found(limit, *zip(*points, strict=True)), plainly(limit, points)
        assert finding.outcome == ("kept" if kept else "broken"), (limit, points)
        assert (finding.score > 1) == bool(finding.reason) == (not kept)
        if value is None:
            assert finding.value is None
        elif kind in ("window", "avoid"):
            assert abs(finding.value - sum(limit.bounds) / 2) == pytest.approx(float(value), abs=1e-9)
        else:
            assert finding.value == pytest.approx(float(value))
        seen[kept, value is None] += 1
    assert len(seen) == 3 and min(seen.values()) > 20


@pytest.mark.parametrize("kind", KINDS)
def test_an_outcome_never_rests_on_a_missing_reading(kind):
    draw, seen = random.Random(1), Counter()
    for limit, points in cases(kind, 200):
        lost = draw.randrange(len(points))
        x, y = map(list, zip(*points, strict=True))
        y[lost] = math.nan
        seen[outcome := found(limit, x, y).outcome] += 1
        for y[lost] in (-1000, 10, 1000) if outcome != "unknown" else ():
            assert plainly(limit, list(zip(x, y, strict=True)))[0] == (outcome == "kept"), (
                limit,
                points,
                lost,
            )
    assert len(seen) == 3


def test_a_position_that_went_unread_is_not_called_unreached():
    limit = Limit("a", "value", "force", 0, 9, "travel", at=3)
    assert found(limit, [0, 1, 2, 1], [1] * 4).outcome == "broken"
    assert found(limit, [0, 2, math.nan, 1], [1] * 4).outcome == "unknown"


def test_rounding_neither_breaks_a_limit_nor_hides_the_excess():
    limit = Limit("a", "max", "force", high=0.3)
    assert found(limit, [0], [3 * 0.1]).outcome == "kept"
    assert found(limit, [0], [0.30000001]).reason.endswith("is 0.30000001, above 0.3")
