"""The press's PLC: a Modbus TCP server on loopback, and the PLC's half of the counter handshake."""

import asyncio
import struct
import time
from typing import NamedTuple

from epagent.demo.press import MOST_SAMPLES, Stroke
from epagent.demo.stage import DemoError

# Holding registers
COUNTER, PART, LENGTH = 0, 1, 3
RESULT, SCORE, DONE, HEARTBEAT = 10, 11, 13, 14
TRAVEL = 100
FORCE = TRAVEL + 2 * MOST_SAMPLES

_END = FORCE + 2 * MOST_SAMPLES
_UNIT, _HOLDING = 1, 3
_OK = 1
_SCAN_SECONDS = 0.001
_TIMEOUT = 15.0  # longer than the agent's deadline


class Answer(NamedTuple):
    result: int
    score: float
    seconds: float

    @property
    def passes(self) -> bool:
        return self.result == _OK


class PressPlc:
    """All its methods run on one event loop."""

    async def start(self, port: int) -> None:
        from pymodbus.server import ModbusTcpServer  # the robot's demo runs without it
        from pymodbus.simulator import DataType, SimData, SimDevice

        memory = SimData(0, count=_END, values=0, datatype=DataType.REGISTERS)
        self._server = ModbusTcpServer(SimDevice(_UNIT, memory), address=("127.0.0.1", port))
        await self._server.serve_forever(background=True)

    async def stop(self) -> None:
        await self._server.shutdown()  # type: ignore[no-untyped-call]

    async def sees_heartbeat(self) -> bool:
        return bool(await self._get(HEARTBEAT, "H"))

    async def ask(self, part: int, stroke: Stroke) -> Answer:
        """Fills the buffer, counts last, and holds both until `done` echoes the counter."""
        length, counter = len(stroke.force), (int(await self._get(COUNTER, "H")) + 1) % 2**16
        await self._set(TRAVEL, f"{length}f", *stroke.travel)
        await self._set(FORCE, f"{length}f", *stroke.force)
        await self._set(PART, "I", part)
        await self._set(LENGTH, "H", length)
        await self._set(COUNTER, "H", counter)
        triggered = time.monotonic()
        while await self._get(DONE, "H") != counter:
            if time.monotonic() - triggered > _TIMEOUT:
                raise DemoError(f"the PLC waited {_TIMEOUT:g} s in vain for the answer to part {part}")
            await asyncio.sleep(_SCAN_SECONDS)
        seconds = time.monotonic() - triggered
        return Answer(int(await self._get(RESULT, "H")), await self._get(SCORE, "f"), seconds)

    async def _set(self, address: int, layout: str, *values: float) -> None:
        data = struct.pack(f">{layout}", *values)
        registers = list(struct.unpack(f">{len(data) // 2}H", data))
        await self._server.async_setValues(_UNIT, _HOLDING, address, registers)

    async def _get(self, address: int, layout: str) -> float:
        count = struct.calcsize(f">{layout}") // 2
        registers = await self._server.async_getValues(_UNIT, _HOLDING, address, count)
        value: float = struct.unpack(f">{layout}", struct.pack(f">{count}H", *registers))[0]
        return value
