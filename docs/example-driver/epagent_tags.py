"""A driver for a controller that answers each line of JSON with another.

{"get": ["Count"]} gives {"Count": 7}, without unknown tags. {"set": {"Done": 7}} gives {"ok": true}.
"""

import asyncio
import json
from collections.abc import Mapping, Sequence
from typing import Any

from epagent.plugin import (
    MESSAGE_BYTES,
    BadValue,
    PluginError,
    Scalar,
    Station,
    StationSettings,
    Value,
    connect_tcp,
)


class TagSettings(StationSettings, frozen=True, kw_only=True):
    host: str
    port: int


class TagStation(Station):
    settings_type = TagSettings
    _writer: asyncio.StreamWriter | None = None

    async def connect(self) -> None:
        await connect_tcp(self._open(), f"{self.settings.host}:{self.settings.port}", self.settings.timeout)

    async def read(self, addresses: Sequence[str]) -> list[Value]:
        tags = await self._ask({"get": list(addresses)})
        return [tags.get(address, BadValue("there is no such tag")) for address in addresses]

    async def write(self, values: Mapping[str, Scalar]) -> None:
        if not (await self._ask({"set": dict(values)})).get("ok"):
            raise self._failure(f"refused to set {', '.join(values)}")

    async def close(self) -> None:
        if self._writer:
            self._writer.transport.abort()

    async def _open(self) -> asyncio.BaseTransport:
        host, port = self.settings.host, self.settings.port
        self._reader, self._writer = await asyncio.open_connection(host, port, limit=MESSAGE_BYTES)
        return self._writer.transport

    async def _ask(self, request: object) -> Any:
        assert self._writer
        self._writer.write(json.dumps(request).encode() + b"\n")
        try:
            return json.loads(await asyncio.wait_for(self._reader.readline(), self.settings.timeout))
        except (OSError, ValueError) as error:
            await self.close()  # so that a late reply cannot pass for the next one
            raise self._failure(f"gave no answer: {error!r}") from None

    def _failure(self, what: str) -> PluginError:
        return PluginError(f"{self.settings.host}:{self.settings.port} {what}")
