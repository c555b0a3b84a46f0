"""press.py PORT GOOD: a PLC that asks about so many good strokes and a burr, and prints the results."""

import asyncio
import sys

from epagent.demo.plc import PressPlc
from epagent.demo.press import Press


async def main(port, good):
    plc, press = PressPlc(), Press()
    await plc.start(port)
    while not await plc.sees_heartbeat():
        await asyncio.sleep(0.5)
    for part, stroke in enumerate([*(press.good() for _ in range(good)), press.burr()], 1):
        print((await plc.ask(part, stroke)).result, end="")
    await plc.stop()


asyncio.run(main(*map(int, sys.argv[1:])))
