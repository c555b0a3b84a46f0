"""Runs a program for each event, which it gets as JSON on its standard input."""

import asyncio
import errno
import os
import shutil
import signal
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from epagent.plugin import Event, Outcome, PluginError, Settings, Sink, SinkContext

_KEPT_BYTES = 400
_PIPE_BYTES = 2**16
_SYSTEM_ERRORS = [*map(os.strerror, errno.errorcode), "no new privileges", "command not found"]
_RETRY_SECONDS = 1.0


class CommandSettings(Settings, frozen=True, kw_only=True):
    """The keys of a command sink."""

    command: Annotated[tuple[str, ...], Meta(min_length=1)]
    on: tuple[Outcome | Literal["notice"], ...] = ("raised",)
    timeout: Annotated[float, Meta(gt=0, le=3600)] = 10.0
    retries: Annotated[int, Meta(ge=0, le=100)] = 0
    folder: Path = Path()
    show_output: bool = False

    def __post_init__(self) -> None:
        if not self.command[0] or any("\0" in word for word in self.command):
            raise ValueError(
                '`command` is the program and its arguments, such as ["/usr/local/bin/page", "-v"]'
            )


class CommandSink(Sink):
    """Runs the program once for each event, with a timeout and retries."""

    settings_type = CommandSettings
    settings: CommandSettings
    batch_size = 1

    def __init__(self, settings: CommandSettings, context: SinkContext) -> None:
        super().__init__(settings, context)
        self.patience += (settings.timeout + _RETRY_SECONDS) * (settings.retries + 1)

    async def start(self) -> None:
        """While the program is missing the sink is down, and its events wait."""
        if not self._is_installed():
            raise PluginError(self._what_is_missing())

    def wants(self, event: Event) -> bool:
        return event.is_among(self.settings.on)

    async def send(self, events: Sequence[Event]) -> None:
        for event in events:
            problem = await self._run(event)
            for _ in range(self.settings.retries):
                if not problem:
                    break
                await asyncio.sleep(_RETRY_SECONDS)
                problem = await self._run(event)
            program = Path(self.settings.command[0]).name
            if problem:
                self.context.dropped(f"for event {event.id}, {program} {problem}")
            self.context.warn(problem and f"sink {self.context.name}: {program} {problem}")

    async def stop(self) -> None:
        self.context.warn("")

    def _is_installed(self) -> bool:
        program = self.settings.command[0]
        return bool(shutil.which(self.settings.folder / program if "/" in program else program))

    def _what_is_missing(self) -> str:
        """Names what is missing. The system reports a missing interpreter as a missing script."""
        program, folder = self.settings.command[0], self.settings.folder
        if not self._is_installed():
            return f"{program} is not found, or is not executable; give its full path, and chmod +x it"
        if not folder.is_dir():
            return f"the folder {folder} does not exist; make it, or change `folder`"
        return (
            f"the interpreter that {program} names after #! is not found; "
            "check that line, and save the script without Windows line ends"
        )

    async def _run(self, event: Event) -> str:
        """Runs the program, and returns what went wrong, if anything.

        Arguments and output may hold secrets, so they are left out unless `show_output` is set.
        """
        with closing(ProgramOutput()) as output:
            problem = await self._execute(event, output.descriptor)
        if not problem or not output.text:
            return problem
        if self.settings.show_output:
            return f"{problem}: {output.text}"
        problem += " (`show_output = true` shows its output)"
        return f"{problem}: {output.system_error}" if output.system_error else problem

    async def _execute(self, event: Event, output: int) -> str:
        try:
            process = await asyncio.create_subprocess_exec(
                *self.settings.command,
                stdin=asyncio.subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=self.settings.folder,
                start_new_session=True,
            )
        except FileNotFoundError:
            raise PluginError(self._what_is_missing()) from None
        try:
            await asyncio.wait_for(process.communicate(event.payload + b"\n"), self.settings.timeout)
        except TimeoutError:
            return f"was stopped after {self.settings.timeout:g} s"
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        return f"ended with status {process.returncode}" if process.returncode else ""


class ProgramOutput:
    """Keeps the end of a program's output.

    It goes on reading while a child of the program writes, but never waits for that child.
    """

    def __init__(self) -> None:
        self._reading, self.descriptor = os.pipe()
        self._tail = b""
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._reading, False)
        self._loop.add_reader(self._reading, self._read)

    def close(self) -> None:
        os.close(self.descriptor)
        self._read()

    def _read(self) -> None:
        with suppress(BlockingIOError):
            if data := os.read(self._reading, _PIPE_BYTES):
                self._tail = (self._tail + data)[-_KEPT_BYTES:]
            else:
                self._loop.remove_reader(self._reading)
                os.close(self._reading)

    @property
    def text(self) -> str:
        return " ".join(self._tail.decode(errors="replace").split())

    @property
    def system_error(self) -> str:
        """The text of a system error in the output. Unlike the rest, it cannot hold a secret."""
        text = self.text
        return max((words for words in _SYSTEM_ERRORS if words in text), key=len, default="")
