"""`backup` and `restore` for the in-process Gateway, which has no control socket."""

from epagent.cli import main
from epagent.store.restoring import stage


def back_up(gateway, path):
    assert main(["backup", "-c", str(gateway.path), str(path)]) == 0
    return path


def staged(gateway, path):
    """A context in which the command `restore` puts this backup in force. The gateway judges meanwhile."""
    return stage(gateway.engine.folder, path, int(gateway.engine.config.agent.history_mb * 1e6))


def restore(gateway, path, ok=True):
    with staged(gateway, path):
        return gateway.command("restore", ok=ok)
