"""Reads and writes a PLC's nodes over OPC UA."""

import asyncio
import importlib
import logging
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from epagent.plugin import PluginError, Scalar, SourceContext, Station, Value
from epagent_plugins.opcua.settings import OpcUaSettings

if TYPE_CHECKING:
    from epagent_plugins.opcua.nodes import Nodes
    from epagent_plugins.opcua.session import OpcUaSession


class OpcUaStation(Station):
    """The OPC UA driver. asyncua is optional and slow to import, so it is loaded only at the start."""

    settings_type = OpcUaSettings
    settings: OpcUaSettings
    _nodes: "Nodes"

    def __init__(self, settings: OpcUaSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._session: OpcUaSession | None = None
        self.patience = 60 + 5 * settings.timeout  # a small gateway takes long to import, and to make a key

    async def connect(self) -> None:
        await asyncio.to_thread(_load_library)
        from epagent_plugins.opcua.certificates import own_identity
        from epagent_plugins.opcua.nodes import Nodes
        from epagent_plugins.opcua.session import OpcUaSession

        settings, context = self.settings, self.context
        password = await asyncio.to_thread(settings.read_password)
        identity = None
        if settings.security != "none":
            identity = await asyncio.to_thread(own_identity, settings, context)
        self._session = OpcUaSession(settings, identity, context.log)
        await self._session.open(password)
        self._nodes = Nodes(self._session, settings)
        await self._nodes.discover()
        if not context.temporary:  # `tap` is there to show what is wrong with each node
            await self._nodes.check_types()

    async def read(self, addresses: Sequence[str]) -> Sequence[Value]:
        return await self._nodes.read(addresses)

    async def write(self, values: Mapping[str, Scalar]) -> None:
        await self._nodes.write(values)

    async def describe(self, address: str) -> Sequence[str]:
        kind = self._nodes.type_name(address)
        return [f"{line} [{kind}]" if kind else line for line in await super().describe(address)]

    async def close(self) -> None:
        if self._session:
            await self._session.close()


def _load_library() -> None:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
    try:
        importlib.import_module("asyncua")
    except ImportError as error:
        raise PluginError(
            f"OPC UA needs the package {error.name}: install epagent with its opcua extra"
        ) from None
    importlib.import_module("epagent_plugins.opcua.nodes")
