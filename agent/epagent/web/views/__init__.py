"""A module for each page. Each has `routes(site)`."""

from epagent.web.views import (
    login,
    monitor,
    overview,
    static,
)

MODULES = (
    login,
    monitor,
    overview,
    static,
)
