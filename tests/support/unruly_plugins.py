"""Plugins that fail once, in the way that their `how` says, and then behave."""

import asyncio
import threading
from pathlib import Path

from epagent.plugin import Message, Settings, Sink, Source

ENTRY_POINTS = """
[epagent.sources]
unruly = tests.support.unruly_plugins:UnrulySource
[epagent.sinks]
unruly = tests.support.unruly_plugins:UnrulySink
"""


class UnrulySettings(Settings, frozen=True):
    how: str
    path: Path


async def misbehave_until_told(settings):
    if settings.path.with_suffix(".behave").exists():
        return
    settings.path.with_suffix(".failed").touch()
    if settings.how == "blocks":
        threading.Event().wait()
    if settings.how == "waits":
        await asyncio.Event().wait()
    raise {"raises": RuntimeError, "exits": SystemExit, "cancels": asyncio.CancelledError}[settings.how](
        "oops"
    )


class UnrulySource(Source):
    settings_type = UnrulySettings
    patience = 1

    async def run(self):
        await misbehave_until_told(self.settings)
        await self.context.deliver([Message(b'{"v": [1, 2, 3]}')])
        await asyncio.Event().wait()


class UnrulySink(Sink):
    settings_type = UnrulySettings
    patience = 1

    async def send(self, events):
        await misbehave_until_told(self.settings)
        with self.settings.path.open("ab") as file:
            file.writelines(event.payload + b"\n" for event in events)
