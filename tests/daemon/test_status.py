"""No status contradicts itself. These tests see every one that the board shows, however briefly."""

import json
import sqlite3
from contextlib import closing, contextmanager

import pytest

from epagent.config.reader import load_config
from epagent.daemon import engine
from epagent.daemon.board import Board
from epagent.plugin import Message
from epagent.plugin.outputs import Link
from epagent.store.folder import connect
from epagent.web.snapshot import Snapshot
from tests.support import PATIENCE, wait_for
from tests.support.cell import LEARN, config
from tests.support.pages import main_pages

LIMIT = 20
SECOND = """
[sources.belt]
type = "file"
path = "*.belt"

[monitors.speed]
sources = ["belt"]
sensors = ["v"]
samples = 3
cycle = { by = "message" }
"""


class RecordingBoard(Board):
    def __init__(self, health):
        self.shown, self.published = [], []
        super().__init__(health)

    def __setattr__(self, name, value):
        if name == "status":
            self.shown.append(value)
        super().__setattr__(name, value)

    def publish(self, *arguments, **changes):
        super().publish(*arguments, **changes)
        self.published.append(self.status_and_counts())


@pytest.fixture
def gateway(make_gateway, monkeypatch):
    monkeypatch.setattr(engine, "_RETRY_SECONDS", 0.01)
    return make_gateway(config(agent=f"outbox_limit = {LIMIT}"), make_board=RecordingBoard)


@contextmanager
def failing_disk(gateway):
    def fail():
        raise sqlite3.OperationalError("disk I/O error")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gateway.engine.stored.database, "commit", fail)
        yield


def spoiled_cycle(cell):
    """One good cycle and one refusal, which are committed together."""
    return [Message(b"{oops", "t"), *(Message(json.dumps(r).encode(), "t") for r in cell.readings("."))]


def assert_links_and_monitors_agree(status, source="arm", monitor="grasp"):
    link, state = status.health.sources[source], status.monitors[monitor]
    if status.health.fault:
        assert (state.state, state.reason, state.ready) == ("fault", status.health.fault, False)
    elif link.up:
        assert (state.state, state.ready) in (("learning", False), ("ok", True))
    else:
        reason = f"source {source} is down: {link.problem or 'starting'}"
        assert (state.state, state.reason, state.ready) == ("stale", reason, False)


def test_every_status_is_of_one_moment(gateway, cell):
    board = gateway.engine.board
    for _ in range(LIMIT + 3):
        gateway.deliver(spoiled_cycle(cell))
    for link in (Link(False, "unplugged", 1), Link(True, "", 1)):
        gateway.engine.report_source("arm", link).result(PATIENCE)
    with failing_disk(gateway):
        gateway.engine.deliver("arm", spoiled_cycle(cell), {})
        wait_for(lambda: board.status.health.fault)
        reported = gateway.engine.report_source("arm", Link(False, "unplugged", 2))
    reported.result(PATIENCE)
    gateway.stop()

    opened = [s for s in board.shown if s.monitors and s.monitors["grasp"].reason != "starting"]
    for status in opened:
        cycles, refused = status.monitors["grasp"].cycles, status.health.refused
        assert refused.get("sources.arm", {}).get("unreadable", 0) == cycles
        assert refused.get("outbox", {}).get("outbox_full", 0) == max(0, cycles - LIMIT)
        assert_links_and_monitors_agree(status)
    assert {status.monitors["grasp"].state for status in opened} == {"stale", "learning", "ok", "fault"}
    assert opened[-1].monitors["grasp"].cycles == LIMIT + 4
    for status, counts in board.published[1:]:
        cycles = status.monitors["grasp"].cycles
        assert (counts.readings, counts.outbox_depth) == ({"arm": 15 * cycles}, min(cycles, LIMIT))


def test_the_metrics_count_no_reading_before_the_status_does(gateway, cell):
    board = gateway.engine.board
    with failing_disk(gateway):
        stored = gateway.engine.deliver("arm", spoiled_cycle(cell), {})
        wait_for(lambda: board.status.health.fault)
        status, counts = board.status_and_counts()
        assert (status.monitors["grasp"].cycles, counts.readings) == (0, {"arm": 0})
    stored.result(PATIENCE)
    status, counts = board.status_and_counts()
    assert (status.monitors["grasp"].cycles, counts.readings) == (1, {"arm": 15})


def test_a_source_that_a_reload_adds_is_down_until_it_reports(gateway):
    gateway.path.write_text(gateway.path.read_text() + SECOND)
    gateway.engine.configure(load_config(gateway.path)).result(PATIENCE)
    gateway.engine.report_source("belt", Link(up=True)).result(PATIENCE)
    shown = [status for status in gateway.engine.board.shown if "speed" in status.monitors]
    for status in shown:
        assert_links_and_monitors_agree(status, "belt", "speed")
    assert {status.monitors["speed"].state for status in shown} == {"stale", "learning"}


def test_a_page_shows_no_verdict_that_its_status_lacks(gateway, cell):
    def now():
        status, counts = gateway.engine.board.status_and_counts()
        return Snapshot(gateway.engine.config, status, "", {}, **counts._asdict())

    def pages(snapshot):
        with closing(connect(gateway.engine.folder.database, "ro")) as connection:
            return main_pages(connection, snapshot, "grasp")

    gateway.send(cell.readings("." * (LEARN + 1)))
    earlier = now()
    drawn_at_once = pages(earlier)
    assert gateway.send(cell.readings("X")) == "X"
    assert pages(earlier) == drawn_at_once
    assert all("Fz is " in page for page in pages(now()))
