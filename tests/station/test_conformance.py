import asyncio
import copy
import time

import pytest

from epagent.plugin import Station, StationSettings
from epagent.plugin.testing import check_station

READ = {"counter": "a", "force": "b", "part": "c", "length": "d"}
WRITE = {"result": "e", "done": "f", "score": "g", "alarm": "h", "part": "i"}


class Plain(Station):
    """A stranger's driver: three methods, and no settings of its own."""

    memory = None

    async def connect(self):
        await asyncio.sleep(0)

    async def read(self, addresses):
        await asyncio.sleep(0)
        return [copy.copy(self.memory[address]) for address in addresses]

    async def write(self, values):
        await asyncio.sleep(0)
        for address, value in values.items():
            self.memory[address] = type(self.memory[address])(value)


class Cached(Plain):
    async def read(self, addresses):
        fresh = await super().read(addresses)
        return [vars(self).setdefault(f"at {a}", value) for a, value in zip(addresses, fresh, strict=True)]


class Sorted(Plain):
    async def read(self, addresses):
        return await super().read(sorted(addresses))


class Short(Plain):
    async def read(self, addresses):
        return (await super().read(addresses))[:5]


class BitsAsNumbers(Plain):
    async def read(self, addresses):
        return [int(value) if isinstance(value, bool) else value for value in await super().read(addresses)]


class Unsigned(Plain):
    async def read(self, addresses):
        return [list(map(abs, v)) if isinstance(v, list) else v for v in await super().read(addresses)]


class ClearsWhatItReads(Plain):
    async def read(self, addresses):
        values = await super().read(addresses)
        if list(addresses) == ["i"]:
            self.memory["a"] = 0
        return values


class TouchesItsNeighbour(Plain):
    async def write(self, values):
        await super().write({"h": False} | dict(values))


class WritesLater(Plain):
    async def write(self, values):
        await asyncio.sleep(0)
        self.writing = asyncio.create_task(super().write(values))


class WritesTheFirstAlone(Plain):
    async def write(self, values):
        await super().write(dict([next(iter(values.items()))]))


class BlocksBriefly(Plain):
    async def read(self, addresses):
        time.sleep(0.001)
        return [self.memory[address] for address in addresses]


class BlocksAtConnect(Plain):
    async def start(self):
        time.sleep(0.3)


class CannotCloseUnconnected(Plain):
    link = None

    async def connect(self):
        self.link = True

    async def close(self):
        assert self.link, "closed before it was connected"


WRONG = {
    Cached: "what the PLC holds now",
    Sorted: "what the PLC holds now",
    Short: "one value for each address",
    BitsAsNumbers: "h holds (True|False), not [01]",
    Unsigned: "b holds",
    ClearsWhatItReads: "must change nothing",
    TouchesItsNeighbour: "must touch no other address: writing . changed h",
    WritesLater: "must return once the PLC has the value",
    WritesTheFirstAlone: "must return once the PLC has the value",
    BlocksBriefly: "`read` must not block",
    BlocksAtConnect: "must not block its event loop",
    CannotCloseUnconnected: "closed before",
}


def check(driver, trigger=0):
    memory = dict(a=trigger, b=[0.0] * 8, c="", d=0, e=0, f=trigger, g=0.0, h=False, i="")  # noqa: C408
    plugin = type("Driver", (driver,), {"memory": memory})
    settings = StationSettings(read=READ, write=WRITE, trigger="counter")
    check_station(plugin, settings, memory.__getitem__, memory.__setitem__)
    return memory


def test_a_driver_with_three_methods_passes_with_a_counter_and_with_a_flag():
    assert check(Plain)["f"] == 2
    assert check(Plain, trigger=False)["f"] is False


@pytest.mark.parametrize("driver", WRONG)
def test_a_wrong_driver_fails(driver, monkeypatch):
    if driver is BlocksAtConnect:
        monkeypatch.setattr("epagent.plugin.testing.plugins._BLOCKED_SECONDS", 0.2)
    with pytest.raises(AssertionError, match=WRONG[driver]):
        check(driver)
