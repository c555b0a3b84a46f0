"""Watches files that grow, or a folder that gets a file for each cycle."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from epagent.plugin import PluginError, Source, SourceContext
from epagent_plugins.file.positions import Batch
from epagent_plugins.file.reader import Reader
from epagent_plugins.file.settings import FileSettings

_HUNG_SECONDS = 120.0
_UNSTORED_BYTES = 2**18
_BATCH_OVERHEAD = 256


class FileSource(Source):
    """Delivers the batches that a `Reader` takes from the files in a thread."""

    settings_type = FileSettings
    settings: FileSettings
    patience = _HUNG_SECONDS + 10

    def __init__(self, settings: FileSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._thread = ThreadPoolExecutor(1, f"file {context.name}")  # its own, as a dead share can block it
        self._reader: Reader | None = None
        self._stored: asyncio.Future[None] | None = None
        self._unstored_bytes = 0

    async def start(self) -> None:
        self._batch = await self._next_batch()

    async def run(self) -> None:
        assert self._reader
        while True:
            for reason, detail in self._reader.refusals:
                self.context.refused(reason, detail)
            if self._batch.messages or self._batch.positions:
                await self._deliver(unhurried=self._reader.can_be_read_again and not self._reader.has_more)
            self.context.cannot_read(self._reader.problem)
            if not self._reader.has_more:
                await asyncio.sleep(self.settings.poll_every)
            self._batch = await self._next_batch()

    async def stop(self) -> None:
        self._thread.shutdown(wait=False)

    async def _deliver(self, *, unhurried: bool) -> None:
        if self._stored is None or self._stored.done():
            self._unstored_bytes = 0
        self._unstored_bytes += _BATCH_OVERHEAD + sum(len(message.data) for message in self._batch.messages)
        # It waits for a commit now and then, so that a backlog stays in the files and not in memory.
        if unhurried and self._unstored_bytes <= _UNSTORED_BYTES:
            self._stored = self.context.deliver_unhurried(*self._batch)
        else:
            await self.context.deliver(*self._batch)

    async def _next_batch(self) -> Batch:
        try:
            async with asyncio.timeout(_HUNG_SECONDS):
                return await asyncio.wrap_future(self._thread.submit(self._read))
        except TimeoutError:
            raise PluginError(f"{self.settings.path} did not answer in {_HUNG_SECONDS:g} s") from None

    def _read(self) -> Batch:
        if self._reader is None:
            mode, context = self.settings.mode, self.context
            whole = context.whole_cycles if mode == "auto" else mode == "whole"
            self._reader = Reader(self.settings, context.positions, whole=whole, is_text=context.is_text)
        return self._reader.next_batch()
