import json
import os
import pty
import signal
import subprocess
import sys
import tempfile
import tty
from pathlib import Path

from epagent.commands.control_socket import ask
from tests.support import PATIENCE, wait_for
from tests.support.forking import Fork, can_fork

EPAGENT = (sys.executable, "-m", "epagent")
_IMPORT_TESTS = f"import sys; sys.path.append({str(Path(__file__).parents[2])!r})"
_MAIN = "from epagent.cli import main; sys.exit(main())"


def epagent(*arguments, status=0, command=EPAGENT, **options):
    """Runs a command, which must end with that status and without a traceback."""
    if command == EPAGENT and options.keys() <= {"cwd"} and can_fork():
        done = _run_in_a_fork(arguments, **options)
    else:
        done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def _run_in_a_fork(arguments, cwd=None):
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        fork = Fork(arguments, stdout=stdout, stderr=stderr, cwd=cwd)
        try:
            status = fork.wait()
        finally:
            fork.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(fork.args, status, stdout.read(), stderr.read())


def json_lines(path):
    """The finished lines of a file that may be growing, or may not exist just now."""
    try:
        return [json.loads(line) for line in path.read_text().split("\n")[:-1]]
    except FileNotFoundError:
        return []


class Agent:
    """The real daemon in a subprocess. It first runs the Python code in `prepare`, if there is any."""

    cwd = "/"  # as under systemd

    def __init__(self, folder, config, command=EPAGENT, env=None, prepare=""):
        folder.mkdir(exist_ok=True)
        self.folder, self.command, self.env, self.prepare = folder, command, env or {}, prepare
        self.config, self.process, self._runs = folder / "agent.toml", None, 0
        self.config.write_text(config)

    def launch(self, **options):
        self._runs += 1
        self.log_path = self.folder / f"run-{self._runs}.log"
        with self.log_path.open("wb") as log:
            arguments = ["run", "-c", self.config]
            prepare = self.prepare and f"{_IMPORT_TESTS}\n{self.prepare}"
            if self.command == EPAGENT and not options and can_fork(self.env):
                self.process = Fork(
                    arguments, stdout=log, stderr=log, cwd=self.cwd, env=self.env, prepare=prepare
                )
            else:
                program = (sys.executable, "-c", f"{prepare}\n{_MAIN}") if prepare else self.command
                command, env = [*program, *arguments], os.environ | self.env
                self.process = subprocess.Popen(command, stderr=log, env=env, cwd=self.cwd, **options)
        return self

    def start(self, **options):
        self.launch(**options).wait_for_log("ready")
        return self

    def log(self, event=None):
        lines = self.log_path.read_text().split("\n")[:-1]
        assert all(line.startswith("{") for line in lines), "\n".join(lines)
        return [entry for entry in map(json.loads, lines) if event in (None, entry["event"])]

    def wait_for_log(self, event, containing=""):
        def found():
            ended = self.process.poll() is not None
            entries = [entry for entry in self.log(event) if containing in json.dumps(entry)]
            assert entries or not ended, self.log_path.read_text()
            return entries

        return wait_for(found, lambda: f"{event} {containing} in:\n{self.log_path.read_text()}")[-1]

    def status(self):
        return json.loads(ask(self.folder / "state/control.sock", b"status"))

    def wait_for_status(self, accept):
        return wait_for(
            lambda: accept(status := self.status()) and status, lambda: f"another status than {self.status()}"
        )

    def cli(self, command, *arguments, **options):
        return epagent(command, "-c", self.config, *arguments, command=self.command, **options)

    def events(self, count=0, having="result"):
        """From a JSON Lines sink that writes events.jsonl."""

        def read():
            return [event for event in json_lines(self.folder / "events.jsonl") if having in event]

        wait_for(
            lambda: len(read()) >= count,
            lambda: f"{count} events, with {len(read())}:\n{self.log_path.read_text()}",
        )
        return read()

    def edit(self, old, new):
        assert old in self.config.read_text()
        self.config.write_text(self.config.read_text().replace(old, new))

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0, self.log_path.read_text()
        assert self.log()[-1]["event"] == "stopped"

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Port:
    """A pseudo-terminal behind a fixed name, as a USB adapter is behind /dev/serial/by-id."""

    def __init__(self, path):
        self.path = path
        self.plug()

    def plug(self):
        self.device, self._far_end = pty.openpty()
        tty.setraw(self._far_end)
        self.path.symlink_to(os.ttyname(self._far_end))

    def unplug(self):
        if self.path.is_symlink():
            self.path.unlink()
            os.close(self.device)
            os.close(self._far_end)

    def write(self, data):
        """In whole lines where it can, as the source takes a pause inside a line for its end."""
        while data:
            size = data.rfind(b"\n", 0, 1024) + 1 or 1024
            data = data[os.write(self.device, data[:size]) :]
