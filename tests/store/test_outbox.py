import random

import pytest

from epagent.store import outbox
from epagent.store.database import Database
from epagent.store.folder import Folder
from tests.support.cell import LEARN

LIMIT = 10


@pytest.mark.parametrize("seed", range(5))
def test_a_dead_sink_costs_only_itself(tmp_path, seed):
    rng, database = random.Random(seed), Database(Folder(tmp_path))
    box, sinks = database.outbox, ("dead", "fitful", "healthy")
    box.limit = LIMIT
    box.set_sinks(sinks)
    taken, lost = dict.fromkeys(sinks, 0), dict.fromkeys(sinks, 0)

    def take(sink, count):
        rows = outbox.read_after(database.connection, box.cursors[sink], count)
        taken[sink] += len(rows)
        box.advance(sink, rows[-1][0] if rows else box.newest)

    for turn in range(150):
        for _ in range(rng.randrange(LIMIT // 2)):
            box.add("id", "m", rng.choice(["ok", "ok", "alarm", "raised"]), b"{}")
        database.commit()
        for sink, count in box.lost_now.items():
            lost[sink] += count
        assert box.depth == len(outbox.read_after(database.connection, 0, 1000)) <= len(sinks) * LIMIT
        if turn % 2:
            take("healthy", 1000)
        if turn % 50 > 30:
            take("fitful", 4)
    for sink in sinks:
        take(sink, 1000)
    database.close()
    assert lost["dead"] > lost["fitful"] > lost["healthy"] == 0
    assert {taken[sink] + lost[sink] for sink in sinks} == {box.newest}


def test_losses_are_counted_under_the_sink(learned):
    counts = learned(agent=f"outbox_limit = {LIMIT}").engine.refusals.counts
    assert counts["sinks.log"] == {"outbox_full": LEARN - LIMIT}
