"""A module for each page. Each has `routes(site)`."""

from epagent.web.views import (
    changes,
    login,
    monitor,
    overview,
    static,
)

MODULES = (
    changes,
    login,
    monitor,
    overview,
    static,
)
