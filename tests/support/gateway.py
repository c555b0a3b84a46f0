"""The real pipeline and database in this process, with the test as the source and the sink."""

import json
import shutil
import sqlite3
import threading
from contextlib import closing, contextmanager

from epagent.config.reader import load_config
from epagent.daemon.board import Board
from epagent.daemon.control import Commands
from epagent.daemon.engine import Engine
from epagent.plugin import Health, Message
from epagent.plugin.outputs import Link
from tests.support import PATIENCE, wait_for
from tests.support.cell import script_of


class Gateway:
    def __init__(self, folder, config, make_board=Board):
        self._make_board = make_board
        folder.mkdir(exist_ok=True)
        self.path, self.engine, self._told = folder / "agent.toml", None, 0
        self.path.write_text(config)
        self.restart()

    def restart(self, old="", new=""):
        self.stop()
        assert old in self.path.read_text()
        self.path.write_text(self.path.read_text().replace(old, new))
        self.engine = engine = Engine(load_config(self.path), self._make_board(Health()))
        engine.start()
        wait_for(lambda: engine.opened.done() or engine.finished.done())
        if engine.finished.done():
            self.engine = None
            engine.finished.result()
        for source in engine.config.sources:
            engine.report_source(source, Link(up=True)).result(PATIENCE)

    def reload(self, text):
        self.path.write_text(text)
        self.engine.configure(load_config(self.path)).result(PATIENCE)

    def kill(self):
        """Starts again on the files as they are at this moment, which is all that a kill leaves."""
        state = self.engine.folder.path
        left = self.do(lambda: shutil.copytree(state, state.with_name("left by the kill")))
        self.stop()
        shutil.rmtree(state)
        left.rename(state)
        self.restart()

    def stop(self):
        if engine := self.engine:
            self.engine = None
            engine.stop()
            engine.finished.result(PATIENCE)

    def do(self, job):
        return self.engine.submit(job).result(PATIENCE)

    def deliver(self, messages, source="arm"):
        self.engine.deliver(source, messages, {}).result(PATIENCE)
        self.wait_for_background()

    def wait_for_background(self):
        wait_for(
            lambda: self.do(lambda: not any(m.job for m in self.engine.stored.pipeline.monitors.values()))
        )

    def send(self, readings, topic="plant/arm/ft"):
        """Returns the script of the verdicts that this brought."""
        self.deliver([Message(json.dumps(reading).encode(), topic) for reading in readings])
        before, self._told = self._told, len(self.verdicts)
        return script_of(self.verdicts[before:])

    def offer(self, readings, topic="plant/arm/ft"):
        """Like `send`, but it does not wait for a fit or a lesson that is being worked out."""
        messages = [Message(json.dumps(reading).encode(), topic) for reading in readings]
        self.engine.deliver("arm", messages, {}).result(PATIENCE)

    @contextmanager
    def background_held(self):
        """Fits and lessons that start meanwhile take until the block ends."""
        release = threading.Event()
        self.engine._calibrator.submit(release.wait)
        try:
            yield
        finally:
            release.set()

    def wait(self, seconds):
        """Moves the pipeline's own count of time on."""
        for _ in range(2):
            self.do(lambda: self.engine.stored.pipeline.wait(seconds))

    def ask(self, command, **fields):
        """Returns a future of the reply."""
        return Commands(self.engine).run(json.dumps({"command": command, **fields}).encode(), "test")

    def command(self, command, ok=True, **fields):
        reply = json.loads(self.ask(command, **fields).result(PATIENCE))
        assert reply["ok"] == ok, reply
        return reply

    def refusal(self, command, **fields):
        """Returns the code with which the command is refused, and the details."""
        reply = self.command(command, ok=False, **fields)
        return reply["code"], reply.get("details", {})

    def code(self, command, **fields):
        return self.refusal(command, **fields)[0]

    def state(self, monitor="grasp"):
        return self.command("status")["monitors"][monitor]

    @property
    def refused(self):
        return {reason: n for counts in self.engine.refusals.counts.values() for reason, n in counts.items()}

    def query(self, sql):
        with closing(sqlite3.connect(self.path.parent / "state/state.db")) as connection:
            return connection.execute(sql).fetchall()

    @property
    def events(self):
        """No sink runs, so they all stay in the outbox."""
        return [
            json.loads(payload) for (payload,) in self.query("SELECT payload FROM outbox ORDER BY number")
        ]

    @property
    def verdicts(self):
        return [event for event in self.events if "result" in event]

    @property
    def alarms(self):
        return [(event["event"], event["verdict"]["cycle"]) for event in self.events if "event" in event]
