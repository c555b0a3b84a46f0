"""Starts `epagent` as a fork of a process that has its imports behind it, which are most of a short run.

The fork is a process of its own, and runs the same `main`. Run as a script, this file is the one that forks.
"""

import gc
import importlib
import json
import os
import pkgutil
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

_PLUGINS = ("command", "file", "gpio", "jsonl", "mqtt", "serial", "modbus.client", "opcua.nodes", "s7.link")
# No import reads these variables, so a fork can have other values than the process that forks.
_READ_AT_RUN_TIME = (
    "CREDENTIALS_DIRECTORY",
    "NOTIFY_SOCKET",
    "PYTEST_CURRENT_TEST",
    "SYSTEMD_UNIT_PATH",
    "WATCHDOG_USEC",
)
_NUMBER = struct.Struct("i")
_starting = threading.Lock()


def _environment(more=None):
    """The variables that an import may read."""
    variables = os.environ | (more or {}) | {"OPENBLAS_NUM_THREADS": "1"}
    return {name: value for name, value in variables.items() if name not in _READ_AT_RUN_TIME}


_FIRST_ENVIRONMENT = _environment()


def can_fork(env=None):
    """Never in a benchmark, nor in a test that has changed the environment, which imports read."""
    is_test = "PYTEST_CURRENT_TEST" in os.environ
    return is_test and not os.environ.get("EPAGENT_NO_FORK") and _environment(env) == _FIRST_ENVIRONMENT


@cache
def _server():
    """It ends when this process does, as its socket closes."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(theirs.fileno())],
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=_FIRST_ENVIRONMENT,
        )
    return ours, process


class Fork:
    """As much of `subprocess.Popen` as the tests use. `stdout` and `stderr` are open files.

    `prepare` is Python code that the fork runs before `main`.
    """

    def __init__(self, arguments, *, stdout, stderr, cwd=None, env=None, prepare=""):
        self.args, self.returncode = [*map(str, arguments)], None
        variables = {k: v for k, v in (os.environ | (env or {})).items() if k in _READ_AT_RUN_TIME}
        request = json.dumps([self.args, str(Path(cwd or ".").absolute()), variables, prepare]).encode()
        self._news, writer = os.pipe()
        with _starting:
            socket.send_fds(_server()[0], [request], [stdout.fileno(), stderr.fileno(), writer])
        os.close(writer)
        self.pid = self._next_number()

    def _next_number(self):
        data = os.read(self._news, _NUMBER.size)
        assert data, "the process that forks has failed; EPAGENT_NO_FORK=1 does without it"
        return _NUMBER.unpack(data)[0]

    def wait(self, timeout=None):
        if self.returncode is None:
            news = select.poll()
            news.register(self._news, select.POLLIN)
            if not news.poll(None if timeout is None else 1000 * timeout):
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = self._next_number()
            os.close(self._news)
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _serve(requests):
    """Returns only in a fork, with the arguments that it is to run."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, _, _ = socket.recv_fds(requests, 2**17, 3)
        if not request:
            os._exit(0)
        if not os.fork():
            requests.close()
            return _become_the_command(request, *files)
        for file in files:
            os.close(file)


def _become_the_command(request, stdout, stderr, news):
    """Only a parent learns how a process ended, so one stays behind to tell the test."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():
        with suppress(BrokenPipeError):
            os.write(news, _NUMBER.pack(pid))
            os.write(news, _NUMBER.pack(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
        os._exit(0)
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    for file in (stdout, stderr, news):
        os.close(file)
    arguments, folder, variables, prepare = json.loads(request)
    os.chdir(folder)
    os.environ.update(variables)
    exec(prepare, {})
    return arguments


if __name__ == "__main__":
    from epagent import cli

    commands = [module.name for module in pkgutil.iter_modules(cli.__path__, "epagent.cli.")]
    for module in (*commands, *(f"epagent_plugins.{name}" for name in _PLUGINS), "epagent.web.server"):
        importlib.import_module(module)
    gc.freeze()  # or each fork's collector would copy all the memory that they share
    sys.exit(cli.main(_serve(socket.socket(fileno=int(sys.argv[1])))))
