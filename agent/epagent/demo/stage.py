"""A demo's temporary folder, and the processes that it starts."""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

_PATIENCE = 30.0


class DemoError(Exception):
    pass


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
        return port


class Stage:
    def __init__(self, stack: ExitStack, monitor: str) -> None:
        self._stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="epagent-demo-")))
        self.config, self.port = self.folder / "demo.toml", free_port()
        self._page_port = free_port()
        self.page = f"http://127.0.0.1:{self._page_port}/monitor?name={monitor}"
        self._recording = stack.enter_context((self.folder / "readings.jsonl").open("w", buffering=1))
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def write_report(self, path: Path) -> None:
        replay = ["replay", "-c", str(self.config), "--report", str(path), self._recording.name]
        done = subprocess.run([sys.executable, "-m", "epagent", *replay], capture_output=True, text=True)
        if done.returncode:
            raise DemoError(f"no report: {done.stderr.strip()}")

    def _while_patient(self, awaited: str) -> Iterator[None]:
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline:
            for name, process in self._processes.items():
                if process.poll() is not None:
                    raise DemoError(
                        f"the {name} stopped:\n{(self.folder / f'{name}.log').read_text()[-2000:]}"
                    )
            yield
        raise DemoError(f"waited {_PATIENCE:g} s in vain for {awaited}")

    def _spawn(self, name: str, *arguments: str) -> None:
        with (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen([sys.executable, "-m", *arguments], stdout=log, stderr=log)
        self._processes[name] = self._stack.enter_context(process)
        self._stack.callback(process.terminate)
