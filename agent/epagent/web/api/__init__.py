"""What programs ask for. Each module has `routes(site)`."""

from epagent.web.api import command, history_csv, probes, reading

MODULES = (
    command,
    history_csv,
    probes,
    reading,
)
