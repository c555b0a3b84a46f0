"""The conformance test for a source."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec

from epagent.plugin import Message, Settings, Source
from epagent.plugin.loose import LooseContext
from epagent.plugin.testing.running import require, running, until


def check_source(plugin: type[Source], settings: Settings, send: Callable[[bytes], object]) -> None:
    """`send` plays the machine: it makes one line of JSON reach the running source.

    The source must deliver each line once and in order, also across a restart.
    """
    asyncio.run(_check_source(plugin, settings, send))


class _SourceContext(LooseContext):
    def __init__(self) -> None:
        self.data = bytearray()
        super().__init__(
            "test", "conformance", lambda messages: self.data.extend(b"".join(m.data for m in messages))
        )
        self.temporary = False

    async def deliver(self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None) -> None:
        await self.deliver_unhurried(messages, positions)

    def deliver_unhurried(
        self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None
    ) -> asyncio.Future[None]:
        require(
            all(isinstance(m, Message) and type(m.data) is bytes for m in messages),
            "deliver Messages of bytes",
        )
        super().deliver_unhurried(messages, msgspec.msgpack.decode(msgspec.msgpack.encode(positions)))
        return asyncio.create_task(asyncio.sleep(0.01))  # a commit takes time, in which more may arrive


async def _check_source(plugin: type[Source], settings: Settings, send: Callable[[bytes], object]) -> None:
    require(type(settings) is plugin.settings_type, "`settings_type` must be the class of the settings")
    context, sent = _SourceContext(), bytearray()
    for life in range(2):
        async with running(lambda: plugin(settings, context)) as (_, task):
            for number in range(20):
                sent += (line := b'{"life":%d,"number":%d}\n' % (life, number))
                await asyncio.to_thread(send, line)
            last = line.strip()
            await until(lambda: last in context.data, task, "the source must deliver what is sent")  # noqa: B023
        same = context.data.replace(b"\n", b"") == sent.replace(b"\n", b"")
        require(same, "the source must deliver each reading once, unchanged and in order")
