"""Runs epagent as if on slow flash: every commit takes 10 ms more."""

import sys
import time

from epagent.cli import main
from epagent.store.database import Database

commit = Database.commit


def slow_commit(database: Database) -> None:
    time.sleep(0.01)
    commit(database)


Database.commit = slow_commit
sys.exit(main())
