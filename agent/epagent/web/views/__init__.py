"""A module for each page. Each has `routes(site)`."""

from epagent.web.views import (
    changes,
    compare,
    curve,
    login,
    monitor,
    overview,
    static,
    trends,
)

MODULES = (
    changes,
    compare,
    curve,
    login,
    monitor,
    overview,
    static,
    trends,
)
