"""Runs epagent as if on slow flash: every commit takes 10 ms more."""

import sys
import time

from epagent.cli import main
from epagent.store.database import Database

commit = Database.commit
Database.commit = lambda self: time.sleep(0.01) or commit(self)
sys.exit(main())
