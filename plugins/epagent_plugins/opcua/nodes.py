"""Reads and writes nodes by their configured addresses, within one session."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from epagent.plugin import BadValue, Place, PluginError, Scalar, Value
from epagent_plugins.opcua.addresses import parse_address
from epagent_plugins.opcua.session import OpcUaSession, ServerRefusal
from epagent_plugins.opcua.settings import OpcUaSettings
from epagent_plugins.opcua.values import TYPES, decode, encode, explain, is_good

_NAMESPACES = ObjectIds.Server_NamespaceArray
_READ_LIMIT = ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
_WRITE_LIMIT = ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite
_MOST_NODES = 1000  # in one request, where the server names no limit
_TOO_MUCH = ("BadTooManyOperations", "BadResponseTooLarge", "BadEncodingLimitsExceeded")
_BY_DATA_TYPE: dict[object, ua.VariantType] = {ua.NodeId(ua.Int32(kind.value)): kind for kind in TYPES}


class NodeType(NamedTuple):
    """A node's data type, as the server gives it."""

    type: ua.VariantType
    is_array: bool


class Nodes:
    """The configured nodes of one session, with their types and the server's limits."""

    def __init__(self, session: OpcUaSession, settings: OpcUaSettings) -> None:
        self._session, self._settings = session, settings
        self._namespaces: list[str] = []
        self._read_limit = self._write_limit = _MOST_NODES
        self._items: dict[str, ua.ReadValueId] = {}
        self._types: dict[str, NodeType] = {}

    async def discover(self) -> None:
        """Learns what may have changed since the last connection: namespaces, limits and types."""
        self._namespaces = await self._read_namespaces()
        self._read_limit = await self._limit(_READ_LIMIT)
        self._write_limit = await self._limit(_WRITE_LIMIT)
        await self._learn_types([*self._settings.read.values(), *self._settings.write.values()])
        # This also keeps the session alive between slow polls.
        self._session.repeat(self._require_same_namespaces, self._session.idle_limit / 3)

    async def check_types(self) -> None:
        """Checks the nodes' types now, so that a write cannot fail later while a part waits."""
        await self._require_types(self._settings.write.values())
        for mistake in self._settings.mistakes(self._typed_places()):
            raise PluginError(f"by the types of the nodes at {self._settings.device}, {mistake}")

    def type_name(self, address: str) -> str:
        return self._types[address].type.name if address in self._types else ""

    async def read(self, addresses: Sequence[str]) -> list[Value]:
        results = await self._read([self._item(address) for address in addresses])
        values = [decode(result) for result in results]
        return [
            BadValue(f"{address}: {value.why}") if isinstance(value, BadValue) else value
            for address, value in zip(addresses, values, strict=True)
        ]

    async def write(self, values: Mapping[str, Scalar]) -> None:
        """Writes the values, but only if every one fits its node."""
        await self._require_types(values)
        writes = [(address, self._write_item(address, value)) for address, value in values.items()]
        for start in range(0, len(writes), self._write_limit):
            batch = dict(writes[start : start + self._write_limit])
            statuses = await self._session.write(ua.WriteParameters(NodesToWrite=list(batch.values())))
            for address, status in zip(batch, statuses, strict=True):
                if not is_good(status):
                    raise self._cannot_write(address, explain(status))

    async def _require_types(self, outputs: Iterable[str]) -> None:
        for address in outputs:
            if address not in self._types and (problems := await self._learn_types([address])):
                raise self._cannot_write(address, problems[address])

    def _typed_places(self) -> dict[str, Place]:
        places = self._settings.places()
        for table, addresses in (("read", self._settings.read), ("write", self._settings.write)):
            for name, address in addresses.items():
                if node_type := self._types.get(address):
                    key = f"{table}.{name}"
                    places[key] = places[key]._replace(
                        type=TYPES[node_type.type], is_array=node_type.is_array
                    )
        return places

    def _write_item(self, address: str, value: Scalar) -> ua.WriteValue:
        node_type = self._types[address]
        if node_type.is_array:
            raise self._cannot_write(address, "the node is an array")
        try:
            encoded = encode(value, node_type.type)
        except ValueError:
            raise self._cannot_write(
                address, f"{value!r} does not fit its type, {node_type.type.name}"
            ) from None
        return ua.WriteValue(self._item(address).NodeId, AttributeIds.Value, Value=encoded)

    def _cannot_write(self, address: str, why: str) -> PluginError:
        return PluginError(f"cannot write {address} at {self._settings.device}: {why}")

    def _item(self, address: str) -> ua.ReadValueId:
        if address not in self._items:
            namespace, identifier = parse_address(address, self._settings.namespace)
            if namespace not in self._namespaces:
                known = ", ".join(f"ns={index} is {uri!r}" for index, uri in enumerate(self._namespaces))
                raise PluginError(f"{self._settings.device} has no namespace {namespace!r}; {known}")
            node = ua.NodeId(identifier, self._namespaces.index(namespace))  # type: ignore[arg-type]
            self._items[address] = ua.ReadValueId(node, AttributeIds.Value)
        return self._items[address]

    async def _read(self, items: list[ua.ReadValueId]) -> list[ua.DataValue]:
        results: list[ua.DataValue] = []
        while batch := items[len(results) : len(results) + self._read_limit]:
            request = ua.ReadParameters(
                MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=batch
            )
            try:
                results += await self._session.read(request)
            except ServerRefusal as refusal:
                if refusal.status not in _TOO_MUCH or len(batch) == 1:
                    raise
                self._read_limit = len(batch) // 2  # the server has a limit that it does not state
        return results

    async def _learn_types(self, addresses: list[str]) -> dict[str, str]:
        """Learns the nodes' types. Returns, by address, why a node has no usable type.

        A vendor's own type, such as WORD, shows its base type only in a value.
        """
        items = [self._item(address) for address in addresses]
        values = await self._read(items)
        types = await self._read([ua.ReadValueId(item.NodeId, AttributeIds.DataType) for item in items])
        problems = {}
        for address, result, declared in zip(addresses, values, types, strict=True):
            variant = result.Value or ua.Variant()
            kind = _BY_DATA_TYPE.get(declared.Value.Value if declared.Value else None, variant.VariantType)
            if kind in TYPES:
                self._types[address] = NodeType(kind, bool(variant.is_array))
            elif isinstance(value := decode(result), BadValue):
                problems[address] = value.why
        return problems

    async def _read_standard(self, number: int) -> object:
        (result,) = await self._read([ua.ReadValueId(ua.NodeId(ua.Int32(number)), AttributeIds.Value)])
        return result.Value.Value if result.Value and is_good(result.StatusCode) else None

    async def _limit(self, number: int) -> int:
        limit = await self._read_standard(number)
        return limit if isinstance(limit, int) and limit > 0 else _MOST_NODES

    async def _read_namespaces(self) -> list[str]:
        namespaces = await self._read_standard(_NAMESPACES)
        if not isinstance(namespaces, list):
            raise PluginError(
                f"{self._settings.device} does not give its NamespaceArray; let this user read it"
            )
        return namespaces

    async def _require_same_namespaces(self) -> None:
        now = await self._read_namespaces()
        for index in {item.NodeId.NamespaceIndex for item in self._items.values()}:
            if now[index : index + 1] != [self._namespaces[index]]:
                raise PluginError(f"{self._settings.device} has renumbered its namespaces")
