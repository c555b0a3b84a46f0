"""The station's reference: polls a counter, reads the part, syncs it to a file, and writes result and echo.

It judges nothing and checks nothing. Where a library has a blocking client, that is the faster one.
"""

import asyncio
import json
import os
import re
import struct
import sys
import time
from collections.abc import Sequence

OK = 1
MOST_REGISTERS = 125


class Job:
    def __init__(self, keys: dict, addresses: dict[str, str], rate: int, path: str) -> None:
        self.keys, self.addresses, self._period = keys, addresses, 1 / rate
        self._file, self._due = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), time.monotonic()

    def until_next_poll(self) -> float:
        now = time.monotonic()
        self._due = max(self._due + self._period, now)
        return self._due - now

    def keep(self, part: int, force: Sequence[float]) -> None:
        os.write(self._file, struct.pack(f"<I{len(force)}f", part, *force))
        os.fsync(self._file)

    def keep_block(self, data: bytes) -> None:
        """The part's id, and its curve just behind it."""
        part, *force = struct.unpack(f">I{len(data) // 4 - 1}f", data)
        self.keep(part, force)

    def offsets(self) -> dict[str, int]:
        return {name: int(re.search(r"(\d+):", address)[1]) for name, address in self.addresses.items()}


def modbus(job: Job) -> None:
    from pymodbus.client import ModbusTcpClient

    client, at, seen = ModbusTcpClient(job.keys["host"], port=job.keys["port"]), job.offsets(), 0
    client.connect()
    while True:
        (counter,) = client.read_holding_registers(at["counter"]).registers
        if counter != seen:
            seen, registers = counter, []
            for start in range(at["part"], at["result"], MOST_REGISTERS):
                count = min(MOST_REGISTERS, at["result"] - start)
                registers += client.read_holding_registers(start, count=count).registers
            job.keep_block(struct.pack(f">{len(registers)}H", *registers))
            client.write_register(at["result"], OK)
            client.write_register(at["done"], counter)
        time.sleep(job.until_next_poll())


def s7(job: Job) -> None:
    from snap7 import Client

    client, keys, at, seen = Client(), job.keys, job.offsets(), bytes(2)
    block = int(re.match(r"DB(\d+)", job.addresses["counter"])[1])
    client.connect(keys["host"], keys["rack"], keys["slot"], keys["port"])
    while True:
        counter = client.db_read(block, at["counter"], 2)
        if counter != seen:
            seen = counter
            job.keep_block(client.db_read(block, at["part"], at["result"] - at["part"]))
            client.db_write(block, at["result"], bytearray(OK.to_bytes(2)))
            client.db_write(block, at["done"], counter)
        time.sleep(job.until_next_poll())


async def opcua(job: Job) -> None:
    from asyncua import Client, ua

    def word(number: int) -> ua.DataValue:
        return ua.DataValue(ua.Variant(number, ua.VariantType.UInt16))

    # A request may be under way when this process is stopped for the other side's turn.
    client = Client(f"opc.tcp://{job.keys['host']}:{job.keys['port']}", timeout=20, watchdog_intervall=20)
    client.session_timeout = 60_000
    async with client:
        index, seen = await client.get_namespace_index(job.keys["namespace"]), 0
        nodes = {name: client.get_node(f"ns={index};{address}") for name, address in job.addresses.items()}
        while True:
            counter = await nodes["counter"].read_value()
            if counter != seen:
                seen = counter
                job.keep(*await client.read_values([nodes["part"], nodes["force"]]))
                await nodes["result"].write_value(word(OK))
                await nodes["done"].write_value(word(counter))
            await asyncio.sleep(job.until_next_poll())


CLIENTS = {"modbus": modbus, "s7": s7, "opcua": lambda job: asyncio.run(opcua(job))}

if __name__ == "__main__":
    asked = Job(*json.loads(sys.argv[1]))
    CLIENTS[asked.keys["type"]](asked)
