"""A module for each page. Each has `routes(site)`."""

from epagent.web.views import (
    actions,
    changes,
    compare,
    curve,
    curves_csv,
    find,
    login,
    monitor,
    overview,
    static,
    trends,
)

MODULES = (
    actions,
    changes,
    compare,
    curve,
    curves_csv,
    find,
    login,
    monitor,
    overview,
    static,
    trends,
)
