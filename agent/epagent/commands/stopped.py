"""Carries out a command on the state of a daemon that is stopped."""

import sqlite3
from contextlib import closing

from epagent.commands.execution import execute
from epagent.commands.request import Reply, Request
from epagent.config.settings import Config
from epagent.monitor.refusals import Refusals
from epagent.monitor.services import at_once
from epagent.monitor.stored_pipeline import StoredPipeline
from epagent.store.folder import Folder, StateError, is_damage


def execute_while_stopped(request: Request, origin: str, config: Config) -> Reply:
    """Raises StateError if the state cannot be used."""
    folder = Folder(config.state_dir)
    replies: list[Reply] = []
    try:
        stored = StoredPipeline(config, folder, Refusals(), at_once)
        with closing(stored.database):
            execute(request, origin, stored, replies.append)
            stored.pipeline.poll()
            stored.commit()
    except OSError as error:
        raise StateError(f"cannot use {error.filename or folder.path}: {error.strerror}") from None
    except sqlite3.Error as error:
        if is_damage(error):
            folder.suspect_damage()
            raise StateError(f"{folder.database} is damaged ({error}); try again, which mends it") from None
        raise StateError(f"cannot store the state in {folder.path}: {error}") from None
    finally:
        folder.unlock()
    return replies[0]
