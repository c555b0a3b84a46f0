"""Runs a million cycles through the real daemon, and fails unless memory and the database level off."""

import time

import msgspec

from benchmarks.speed.daemon import bench, cycles_judged, proc
from benchmarks.tables import print_table
from tests.support.cell import SENSORS, Cell

CYCLES, STEP, MESSAGE = 1_000_000, 100_000, 100


def main() -> None:
    cell, rows = Cell(), []
    kinds = "." * 499 + "X" + "." * 500
    cycles = [dict(zip(SENSORS, cell.cycle(kind).T.tolist(), strict=True)) for kind in kinds]
    with bench() as rig:
        agent = rig.agent(cycle='{ by = "message", field = "cycle" }').start()
        for sent in range(0, CYCLES, MESSAGE):
            batch = [cycles[number % 1000] | {"cycle": number} for number in range(sent, sent + MESSAGE)]
            rig.plant.publish("plant/arm/ft", msgspec.json.encode(batch))
            done = sent + MESSAGE
            while done % 2000 == 0 and cycles_judged(agent) < done:
                time.sleep(0.02)
            if done % STEP == 0:
                stored = sum(path.stat().st_size for path in (agent.folder / "state").glob("state.db*"))
                rows.append((done, proc(agent, "status", "VmRSS") * 1024 / 1e6, stored / 1e6))
    print_table(
        ["Cycles", "Resident MB", "State MB"], [[f"{n:,}", f"{m:.1f}", f"{s:.1f}"] for n, m, s in rows]
    )
    middle, last = rows[len(rows) // 2 - 1], rows[-1]
    if last[1] > 1.05 * middle[1] or last[2] > 1.05 * middle[2]:
        raise SystemExit("memory or the state grew by more than 5% in the second half")


if __name__ == "__main__":
    main()
