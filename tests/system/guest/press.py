"""press.py PORT: a PLC that asks about good strokes until one is OK, then a burr, and prints the results."""

import asyncio
import sys

from epagent.demo.station import Press, PressPlc


async def main(port):
    plc, press = PressPlc(), Press()
    await plc.start(port)
    while not await plc.sees_heartbeat():
        await asyncio.sleep(0.5)
    results = []
    while len(results) < 100 and 1 not in results:  # under emulation, the fit outlasts a part or two
        results.append((await plc.ask(len(results) + 1, press.good())).result)
    results.append((await plc.ask(len(results) + 1, press.burr())).result)
    print(*results, sep="")
    await plc.stop()


asyncio.run(main(int(sys.argv[1])))
