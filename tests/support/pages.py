"""The two main pages as text, without a server."""

from epagent.web.auth import Access
from epagent.web.templating import render
from epagent.web.views import monitor, overview


def main_pages(connection, now, name):
    common = {"access": Access(), "agent": now.config.agent.name, "trouble": now.trouble}
    return (
        render("overview", **common | overview.gather(connection, now)),
        render("monitor", **common | monitor.gather(connection, now, name, None)),
    )
