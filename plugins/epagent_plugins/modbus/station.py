"""Reads and writes a PLC's registers and coils, over Modbus TCP or RTU."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from epagent.plugin import BadValue, PluginError, Scalar, SourceContext, Station, Value
from epagent_plugins.modbus.addresses import HOLDING, ModbusAddress, in_words, parse
from epagent_plugins.modbus.requests import Packing, Plan, RefusedError, plan
from epagent_plugins.modbus.settings import ModbusSettings
from epagent_plugins.modbus.values import NUMBER_ORDERS, Orders, check_word_order, decode, encode

if TYPE_CHECKING:
    from epagent_plugins.modbus.client import Client

_MOST_WRITTEN = 123  # registers in a request
_SHOWN_SAMPLES = 4


class ModbusStation(Station):
    """The Modbus driver. It reads in as few requests as the PLC takes, and checks the order of floats."""

    settings_type = ModbusSettings
    settings: ModbusSettings

    def __init__(self, settings: ModbusSettings, context: SourceContext) -> None:
        super().__init__(settings, context)
        self._client: Client | None = None
        self._orders = Orders(settings.word_order or "big", settings.byte_order, settings.text_order)
        self._plans: dict[tuple[str, ...], Plan] = {}
        self._outputs = {text: parse(text) for text in settings.write.values()}
        self._proven: set[ModbusAddress] = set()  # floats that have shown their order to be right
        self._refused: set[ModbusAddress] = set()  # and those that have shown it to be wrong
        self._warned: set[ModbusAddress] = set()

    async def connect(self) -> None:
        self._client = (await asyncio.to_thread(_import_client))(self.settings)
        await self._client.connect()

    async def close(self) -> None:
        if self._client:
            await self._client.close()

    async def read(self, addresses: Sequence[str]) -> list[Value]:
        return [
            data if isinstance(data, BadValue) else self._value(address, data)
            for address, data in await self._fetch(tuple(addresses))
        ]

    async def write(self, values: Mapping[str, Scalar]) -> None:
        assert self._client
        for first, end, data in self._writes(values):
            try:
                await self._client.write(first.table, first.start, data)
            except RefusedError as refusal:
                raise PluginError(
                    f"{self.settings.device}: cannot write {refusal.explain(first, end)}"
                ) from None

    async def describe(self, address: str) -> list[str]:
        ((parsed, data),) = await self._fetch((address,))
        if isinstance(data, BadValue):
            return [f"BAD: {data.why}"]
        where, orders = in_words(parsed.table, parsed.start, parsed.end), self._orders
        if parsed.type == "text":
            choices = [(f'text_order = "{o}"', Orders(text=o), o == orders.text) for o in ("big", "little")]
        elif parsed.width > 1:
            choices = [
                (f"{name}, {other.number_keys}", other, other.number_keys == orders.number_keys)
                for name, other in NUMBER_ORDERS.items()
            ]
        else:
            return [f"{_shown(decode(parsed, data, orders))} in {where}"]
        return [where] + [
            f"{keys}: {_shown(decode(parsed, data, other))}{'  <- configured' if is_configured else ''}"
            for keys, other, is_configured in choices
        ]

    async def _fetch(self, texts: tuple[str, ...]) -> list[tuple[ModbusAddress, bytes | BadValue]]:
        """Reads the addresses' bytes. If the PLC refuses a shared request, later ones share less."""
        most = self.settings.max_registers
        if texts not in self._plans:
            self._plans[texts] = plan([parse(text) for text in texts], Packing.ACROSS_GAPS, most)
        current = self._plans[texts]
        while (contents := await self._send_reads(current)) is None:
            current = self._plans[texts] = plan(current.addresses, Packing(current.packing + 1), most)
        return list(zip(current.addresses, contents, strict=True))

    async def _send_reads(self, current: Plan) -> list[bytes | BadValue] | None:
        """Sends the plan's requests. Returns None if the PLC refused one that serves several addresses."""
        assert self._client
        parts: list[list[bytes]] = [[] for _ in current.addresses]
        refused: dict[int, BadValue] = {}
        for request in current.requests:
            try:
                data = await self._client.read(request.table, request.start, request.end - request.start)
            except RefusedError as refusal:
                if len(request.pieces) > 1 and not refusal.is_busy:
                    return None
                for piece in request.pieces:
                    refused[piece.owner] = BadValue(refusal.explain(current.addresses[piece.owner]))
                continue
            size = 1 if request.table.has_bits else 2
            for owner, start, end in request.pieces:
                parts[owner].append(data[size * (start - request.start) : size * (end - request.start)])
        return [refused.get(owner) or b"".join(pieces) for owner, pieces in enumerate(parts)]

    def _value(self, address: ModbusAddress, data: bytes) -> Value:
        """Decodes the bytes. Floats are checked until they have shown that their word order is right."""
        if address.type.startswith("f") and address not in self._proven:
            suspicion, is_certain = check_word_order(address, data, self._orders)
            if suspicion:
                problem = f"{in_words(address.table, address.start, address.end)}: {suspicion}"
                if is_certain or address in self._refused:
                    self._refused.add(address)
                    return BadValue(problem)
                if address not in self._warned:
                    self._warned.add(address)
                    self.context.log.warning("a float looks wrong", problem=problem)
            elif is_certain:
                self._proven.add(address)
        return decode(address, data, self._orders)

    def _writes(self, values: Mapping[str, Scalar]) -> list[tuple[ModbusAddress, int, bytes]]:
        """Returns each request's first address, end and data. Only adjacent registers share a request."""
        writes: list[tuple[ModbusAddress, int, bytes]] = []
        most = min(_MOST_WRITTEN, self.settings.max_registers)
        for text, value in values.items():
            address = self._outputs.get(text) or self._other_output(text)
            try:
                data = encode(address, value, self._orders)
            except ValueError:
                raise PluginError(f"{self.settings.device}: {value!r} does not fit {text!r}") from None
            if writes:
                first, end, earlier = writes[-1]
                is_next = first.table == address.table == HOLDING and end == address.start
                if is_next and address.end - first.start <= most:
                    writes[-1] = (first, address.end, earlier + data)
                    continue
            writes.append((address, address.end, data))
        return writes

    def _other_output(self, text: str) -> ModbusAddress:
        try:
            self.settings.place(text, written=True)
        except ValueError as error:
            raise PluginError(str(error)) from None
        return parse(text)


def _import_client() -> type["Client"]:
    try:
        from epagent_plugins.modbus.client import Client
    except ImportError as error:
        raise PluginError(
            f"Modbus needs the package pymodbus: install epagent with its modbus extra ({error})"
        ) from None
    return Client


def _shown(value: Value) -> str:
    if isinstance(value, list):
        first = ", ".join(map(_shown, value[:_SHOWN_SAMPLES]))
        return f"{first}{', ...' if len(value) > _SHOWN_SAMPLES else ''} ({len(value)} values)"
    return f"{value:.7g}" if isinstance(value, float) else repr(value)
