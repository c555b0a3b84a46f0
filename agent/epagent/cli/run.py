"""`epagent run`: runs the agent until it is stopped."""

import argparse
import asyncio
import os
import resource
import signal

from epagent.cli.common import add_config, config_of
from epagent.cli.failure import FAILED
from epagent.daemon.daemon import Daemon
from epagent.logs import configure_daemon_log, log
from epagent.remedies import with_remedy
from epagent.store.folder import StateError


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)


def run(options: argparse.Namespace) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # so that an early reload does not end the process
    config = config_of(options)
    configure_daemon_log(config.agent.log_level)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    # Each source needs a socket.
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
    status = FAILED
    try:
        asyncio.run(Daemon(config).run())
        status = 0
    except (StateError, OSError) as error:
        log.error("cannot run", problem=with_remedy(str(error)))
    except Exception:
        log.exception("internal error")
    # All is stored. An ordinary exit would wait for threads that a dead share or DNS server still holds.
    os._exit(status)
