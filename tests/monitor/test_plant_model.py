"""Plays a busy plant against the real pipeline and database: parts, operators, reloads, restores and kills.

The operators are careless, but never call a crash good. Whatever they do, and in whichever order,

- a crash never gets `ok`, also after one has come while the recipe was learning,
- an accept never ends an alarm that has a crash in it,
- nothing starts learning or loses its baseline unasked, and
- every part can be found once from each monitor, under its own id and in the order of making.

To add an action, write a method and give it a weight in `ACTIONS`. EPAGENT_SEEDS sets the number of runs.
"""

import json
import os
import random
from contextlib import closing
from typing import NamedTuple

import pytest

from epagent.demo.robot import SENSORS
from epagent.plugin import Message
from epagent.store import history
from epagent.store.folder import connect
from tests.support import PATIENCE
from tests.support.backups import back_up, staged
from tests.support.cell import Cell, as_csv

STEPS = 80
LEARN = 8
KINDS = "abc"  # of part; one monitor has a recipe for each, and the other a machine
ACTIONS = {
    "make_parts": 10,
    "handle_alarm": 3,
    "answer": 5,
    "inspect": 2,
    "take_back": 2,
    "relearn": 2,
    "change_tool_while_teaching": 1,
    "forget": 0.5,
    "export_and_import": 1,
    "reload": 1,
    "back_up": 2,
    "restore": 3,
    "restart": 1,
    "kill": 1,
}
JUDGED = ("learning", "ok", "alarm")
ODD_IDS = ["{}", "{}", "{}", "00{}", "SAMPLE-{}", "Lot {}/7", "{}e3", "Über-{}", "={}+1"]
MONITOR = """
[monitors.{name}]
sources = ["arm"]
sensors = {sensors}
samples = 15
cycle = {{ by = "id", field = "cycle", index = "sample", timeout = 1e8 }}
learn = {learn}
{key} = "kind"
sensitivity = {sensitivity}
alarm = {{ latch = {latch} }}
"""


def configuration(sensitivity=1.0, latch="true"):
    keys = {"sensors": json.dumps(SENSORS), "learn": LEARN, "sensitivity": sensitivity, "latch": latch}
    return (
        '[agent]\nname = "plant"\nstate_dir = "state"\n'
        '[sources.arm]\ntype = "file"\npath = "*.csv"\nformat = "csv"\n'
        '[sinks.log]\ntype = "jsonl"\npath = "events.jsonl"\n'  # never run, so its events stay to be read
        + MONITOR.format(name="grasp", key="recipe", **keys)
        + MONITOR.format(name="line", key="machine", **keys)
    )


class Part(NamedTuple):
    id: str
    kind: str
    quality: str  # as in a script of `Cell`


def judges_of(kind):
    """The monitors and recipes that get a part of this kind."""
    return [("grasp", kind), (f"line:{kind}", "")]


class Plant:
    def __init__(self, gateway, seed):
        self.gateway, self.random, self.cell = gateway, random.Random(seed), Cell(seed)
        self.parts, self.backups = [], []
        self.crashes = set()  # monitors and parts' ids
        self.asked = (
            set()
        )  # the monitors and recipes whose learning or baseline this step was asked to change

    def step(self):
        action = self.random.choices(list(ACTIONS), list(ACTIONS.values()))[0]
        print("step:", action)
        before, self.asked = self.recipes(), set()
        getattr(self, action)()
        self.gateway.wait_for_background()
        after = self.recipes()
        for judge in (before.keys() | after.keys()) - self.asked:
            was, now = (recipes.get(judge, {}) for recipes in (before, after))
            assert was.get("learning") or not now.get("learning"), f"{judge} began to learn"
            assert now.get("judging") or not was.get("judging"), f"{judge} judges no more"

    def recipes(self):
        def look():
            return {
                (monitor.name, name): {
                    "learning": bool(r.record.learning),
                    "judging": bool(r.active_detector),
                }
                for monitor in self.gateway.engine.stored.pipeline.monitors.values()
                for name, r in monitor.recipes.items()
            }

        return self.gateway.do(look)

    def command(self, command, **fields):
        """It may be refused, but must not fail."""
        return self.reply_to(self.gateway.ask(command, **fields))

    def reply_to(self, future):
        reply = json.loads(future.result(PATIENCE))
        assert reply.get("code") != "internal_error", reply
        return reply

    def meanwhile(self, command, **fields):
        """Gives a command that takes a while, during which the plant goes on."""
        with self.gateway.background_held():
            reply = self.gateway.ask(command, **fields)
            self.gateway.do(lambda: None)
            action = self.random.choice(
                [None, None, self.make_parts, self.make_parts, self.kill, self.reload]
            )
            if action:
                action()
        return {} if action == self.kill else self.reply_to(reply)

    def some_judge(self):
        monitor, recipe = self.random.choice(judges_of(self.random.choice(KINDS)))
        return {"monitor": monitor, "recipe": recipe}

    def make_parts(self, kind=None):
        kind, recipes = kind or self.random.choice(KINDS), self.recipes()
        judges = judges_of(kind)
        self.asked |= {judge for judge in judges if judge not in recipes}  # a new kind is learned
        learning = any(recipes.get(judge, {"learning": True})["learning"] for judge in judges)
        if learning and self.random.random() < 0.3:
            qualities = "." * self.random.randint(1, LEARN - 1)
        else:
            qualities = "." * LEARN * learning + "".join(
                self.random.choices(".hX", k=self.random.randint(1, 4))
            )
        # No baseline gets two crashes, as its few cycles could then not show which ones are normal.
        recent = [part.quality for part in self.parts if part.kind == kind][-LEARN:]
        if len(qualities) > LEARN and "X" not in recent and self.random.random() < 0.5:
            at = self.random.randrange(LEARN // 2)
            qualities = "." * at + "X" + qualities
        readings = []
        for quality in qualities:
            part = Part(self.random.choice(ODD_IDS).format(1000 + len(self.parts)), kind, quality)
            readings += [r | {"cycle": part.id} for r in self.cell.readings(quality, kind=kind)]
            self.parts.append(part)
            if quality == "X":
                self.crashes |= {(monitor, part.id) for monitor, _ in judges}
        data = as_csv(readings, header=len(self.parts) == len(qualities))
        cut = self.random.randrange(len(data))
        for piece in (data[:cut], data[cut:]):
            self.gateway.engine.deliver("arm", [Message(piece, "log.csv", "log")], {}).result(PATIENCE)

    def handle_alarm(self):
        command = self.random.choice(["ack", "ack", "clear", "shelve", "unshelve", "unshelve"])
        fields = {"seconds": 3600} if command == "shelve" else {}
        self.command(command, monitor=self.some_judge()["monitor"], **fields)

    def answer(self):
        """For one of the latest alarmed cycles, or else for an old one."""
        alarmed = [verdict for verdict in self.gateway.verdicts if verdict["result"] == "alarm"]
        if not alarmed:
            return
        verdict = self.random.choice(alarmed[-self.random.choice([4, 4, 40]) :])
        monitor, cycle = verdict["monitor"], verdict[self.random.choice(["cycle", "id"])]
        if (monitor, verdict["cycle"]) in self.crashes:
            self.meanwhile("reject", monitor=monitor, cycle=cycle, name="collision")
        elif self.random.random() < 0.2:
            self.command("dismiss", monitor=monitor, cycle=cycle)
        else:
            crashes = self.crashes_in_alarm(monitor)
            self.command("accept", monitor=monitor, cycle=cycle)
            assert self.crashes_in_alarm(monitor) == crashes

    def inspect(self):
        """A later test reports on some of the latest parts, and on one that was never made."""
        judge = self.random.choice(["grasp", f"line:{self.random.choice(KINDS)}"])
        parts = [*self.random.sample(self.parts[-30:], min(len(self.parts), 8)), Part("nowhere", "a", ".")]
        results = [{"cycle": part.id, "good": part.quality != "X"} for part in parts]
        if (first := self.meanwhile("answer", monitor=judge, results=results)).get("ok"):
            again = self.command("answer", monitor=judge, results=results)
            assert "nowhere" in again["unknown"]
            # A recipe that was forgotten may have come back meanwhile.
            assert again["answered"] <= len(first["unknown"]) - len(again["unknown"])

    def change_tool_while_teaching(self):
        """One recipe learns anew while a lesson for another is worked out."""
        taught, changed = self.random.sample(KINDS, 2)
        if good := [part for part in self.parts if part.kind == taught and part.quality == "."]:
            self.asked.add(("grasp", changed))
            self.command("relearn", monitor="grasp", recipe=changed, pause=True)
            with self.gateway.background_held():
                reply = self.gateway.ask("reject", monitor="grasp", cycle=good[-1].id, dry_run=True)
                self.make_parts(changed)
            self.reply_to(reply)

    def crashes_in_alarm(self, monitor):
        events = [event for event in self.gateway.events if event["monitor"] == monitor]
        crashes, is_on = [], False
        for event in events:
            if "event" in event:
                is_on = event["event"] != "cleared"
                crashes = crashes if is_on else []
            cycle = event.get("verdict", event)["cycle"]
            if is_on and (monitor, cycle) in self.crashes:
                crashes.append(cycle)
        return set(crashes)

    def take_back(self):
        judge = self.some_judge()
        if self.random.random() < 0.5:
            self.meanwhile("undo", lesson=self.random.randint(1, 3), **judge)
        else:
            self.command("rollback", whole=self.random.random() < 0.5, **judge)

    def relearn(self):
        judge, way = self.some_judge(), self.random.choice([{}, {}, {"pause": True}, {"cancel": True}])
        if "cancel" not in way:
            self.asked.add(tuple(judge.values()))
        self.command("relearn", **judge, **way)

    def forget(self):
        judge = self.some_judge()
        self.asked.add(tuple(judge.values()))
        self.command("forget", **judge)

    def export_and_import(self):
        judge = self.some_judge()
        if baseline := self.command("export", **judge).get("baseline"):
            self.meanwhile("import", baseline=baseline, **judge)

    def reload(self):
        settings = self.random.choice([0.8, 1.0, 1.2]), self.random.choice(["true", "false"])
        self.gateway.reload(configuration(*settings))

    def back_up(self):
        self.backups.append(back_up(self.gateway, self.gateway.path.with_name(f"{len(self.backups)}.db")))

    def restore(self):
        if self.backups:
            with staged(self.gateway, self.random.choice(self.backups)):
                if self.random.random() < 0.5:
                    self.make_parts()
                assert self.command("restore")["ok"]

    def restart(self):
        self.gateway.restart()

    def kill(self):
        self.gateway.kill()

    def check_the_record(self):
        with closing(connect(self.gateway.engine.folder.database, "ro")) as connection:

            def found(monitor, name=None):
                search = history.Search(monitor, name, machines=False)
                return [each.verdict for each in history.matching(connection, search)][::-1]

            for monitor, kinds in [("grasp", KINDS), *((f"line:{kind}", kind) for kind in KINDS)]:
                made, verdicts = [part for part in self.parts if part.kind in kinds], found(monitor)
                assert [verdict.cycle for verdict in verdicts] == [part.id for part in made]
                assert len({verdict.id for verdict in verdicts}) == len(made)
                for part, verdict in zip(made, verdicts, strict=True):
                    assert found(monitor, part.id) == [verdict]
                    assert verdict.result in (("alarm", "learning") if part.quality == "X" else JUDGED)


@pytest.mark.parametrize("seed", range(int(os.environ.get("EPAGENT_SEEDS", 5))))
def test_no_crash_passes_and_no_part_is_lost(make_gateway, seed):
    plant = Plant(make_gateway(configuration()), seed)
    for _ in range(STEPS):
        plant.step()
    plant.check_the_record()
    assert plant.crashes and plant.gateway.alarms
