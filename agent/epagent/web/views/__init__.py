"""A module for each page. Each has `routes(site)`."""

from epagent.web.views import (
    actions,
    baseline,
    changes,
    compare,
    curve,
    curves_csv,
    find,
    in_force,
    login,
    monitor,
    overview,
    review,
    static,
    trends,
)

MODULES = (
    actions,
    baseline,
    changes,
    compare,
    curve,
    curves_csv,
    find,
    in_force,
    login,
    monitor,
    overview,
    review,
    static,
    trends,
)
