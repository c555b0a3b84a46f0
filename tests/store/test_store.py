from epagent.plugin import Message
from epagent.store import schema
from tests.support.cell import LEARN, as_lines, config


def test_every_commit_reaches_the_disk_before_it_is_acknowledged(learned):
    gateway = learned()
    query = "SELECT * FROM pragma_journal_mode, pragma_synchronous, pragma_user_version"
    assert gateway.do(lambda: gateway.engine.stored.database.connection.execute(query).fetchone()) == (
        "wal",
        2,
        schema.VERSION,
    )


def test_nothing_is_written_while_idle(learned, cell):
    gateway = learned()
    gateway.send(cell.readings(".")[:7])
    before = gateway.do(lambda: gateway.engine.stored.database.connection.total_changes)
    gateway.wait(5)
    assert gateway.do(lambda: gateway.engine.stored.database.connection.total_changes) == before


def test_the_database_levels_off(make_gateway, cell):
    gateway, sizes = make_gateway(config(agent="history_mb = 0.3\noutbox_limit = 100")), []
    for _ in range(8):
        gateway.deliver([Message(as_lines(cell.readings("." * 10))) for _ in range(30)])
        sizes.append(gateway.query("PRAGMA page_count")[0][0] * gateway.query("PRAGMA page_size")[0][0])
    assert sizes[-1] <= 1.02 * sizes[4] < 1.5e6
    assert gateway.query("SELECT cycle FROM history ORDER BY position DESC LIMIT 1") == [("2400",)]
    assert gateway.query("SELECT count(*) FROM state")[0][0] < 60


def test_a_partial_cycle_and_a_partial_line_survive(make_gateway, cell):
    gateway, data = make_gateway(config()), as_lines(cell.learning() + cell.readings("X"))
    for at in range(0, len(data), 2000):
        gateway.deliver([Message(data[at : at + 2000], "a.in", "1")])
        gateway.restart()
    assert gateway.send([]) == "L" * LEARN + "X"


def test_a_cycle_does_not_time_out_while_its_source_is_down(learned, cell):
    gateway, readings = learned(), cell.readings(".")
    gateway.send(readings[:7])
    gateway.do(lambda: gateway.engine.stored.pipeline.set_outage("arm", "unplugged"))
    gateway.wait(1000)
    assert gateway.state()["reason"] == "source arm is down: unplugged"
    assert gateway.send(readings[7:]) == "."


def test_a_bug_that_one_message_trips_stops_nothing(learned, cell, monkeypatch):
    gateway = learned()
    with monkeypatch.context() as patch:
        patch.setattr("epagent.ingest.cycles.curves.Sampler.regular", lambda *_: 1 / 0)
        gateway.send(cell.readings("."))
    assert gateway.refused == {"internal_error": 1} and gateway.send(cell.readings("X")) == "X"
