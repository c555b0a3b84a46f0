"""Gives random answers to a real machine's cycles, among undos, relearns, imports, restores and restarts.

After each step, every answered cycle is sent again. It must get the verdict that was answered, unless the
monitor shows it as a conflict. EPAGENT_SEEDS sets the number of runs.
"""

import json
import os
import random

import numpy as np
import pytest

from benchmarks.data import load
from tests.support.backups import back_up, staged
from tests.support.cell import FILE_SOURCE

STEPS = 22
LEARN = 15
ACTIONS = {
    "tap": 6,
    "inspect": 3,
    "undo": 3,
    "relearn": 2,
    "go_back": 1,
    "transfer": 1,
    "restore": 1,
    "restart": 1,
}


class Line:
    def __init__(self, make_gateway, name, seed):
        self.recording, self.random = load(name), random.Random(seed)
        samples, width = self.recording.cycles[0].shape
        self.sensors = [f"s{at}" for at in range(width)]
        self.gateway = make_gateway(
            f'[agent]\nname = "line"\nstate_dir = "state"\n[sources.arm]\n{FILE_SOURCE}\n'
            f'[monitors.grasp]\nsources = ["arm"]\nsensors = {json.dumps(self.sensors)}\n'
            f"samples = {samples}\n"
            f'cycle = {{ by = "message", field = "part" }}\nlearn = {LEARN}\n'
            '[sinks.log]\ntype = "jsonl"\npath = "events.jsonl"\n'
        )
        self.made = []  # by part, its place in the recording
        self.answers = {}  # by number, whether each of its parts was good
        self.checked = 0
        self.learn()
        self.parts = self.make(self.random.sample(range(len(self.recording.good)), 40))
        self.backup = back_up(self.gateway, self.gateway.path.with_name("backup.db"))

    def make(self, places, each_alone=False):
        parts = range(len(self.made), len(self.made) + len(places))
        self.made += places
        curves = (self.recording.cycles[place].T.tolist() for place in places)
        records = [
            {"part": part, **dict(zip(self.sensors, each, strict=True))}
            for part, each in zip(parts, curves, strict=True)
        ]
        if each_alone:  # the EP chart also judges a run of cycles, but an answer is about one
            pipeline = self.gateway.engine.stored.pipeline

            def judge_each():
                for record in records:
                    pipeline.monitors["grasp"].recipes[""].detector.restore(0, [])
                    pipeline.receive_record("arm", record)

            self.gateway.do(judge_each)
        self.script = self.gateway.send([] if each_alone else records)
        return list(parts)

    def learn(self):
        good = np.flatnonzero(self.recording.good).tolist()
        for _ in range(5):  # it skips cycles that are like a taught fault
            if not self.made or self.gateway.state()["learning"]:
                self.make(self.random.sample(good, LEARN))
        if self.gateway.state()["learning"]:
            self.gateway.command("relearn", cancel=True)
        state = self.gateway.state()
        if state["doubt"]:
            self.give("accept", {int(each["cycle"]): True for each in state["questions"]})

    def said_of(self, part):
        """People are wrong now and then."""
        return bool(self.recording.good[self.made[part]]) != (self.random.random() < 0.1)

    def give(self, command, parts, **fields):
        if command == "answer":
            fields["results"] = [{"cycle": part, "good": good} for part, good in parts.items()]
        else:
            fields |= {"cycle": list(parts), "alike": True}
        now = self.in_force()
        reply = json.loads(self.gateway.ask(command, replace=True, **fields).result(60))
        assert reply["ok"] or reply["code"] == "nothing_to_teach", reply
        if "answer" in reply:
            self.answers[reply["answer"]] = {
                part: good for part, good in parts.items() if now.get(part) != good
            }

    def in_force(self):
        return {part: good for answer in self.answers.values() for part, good in answer.items()}

    def tap(self):
        first, *others = self.random.sample(self.parts, self.random.choice([1, 1, 6]))
        good = self.said_of(first)
        parts = [first, *(part for part in others if self.said_of(part) == good)]
        self.give("accept" if good else "reject", dict.fromkeys(parts, good))

    def inspect(self):
        self.give("answer", {part: self.said_of(part) for part in self.random.sample(self.parts, 8)})

    def undo(self):
        if self.answers:
            del self.answers[number := self.random.choice(list(self.answers))]
            self.gateway.command("undo", answer=number)

    def relearn(self):
        self.gateway.command("relearn")
        self.learn()

    def go_back(self):
        self.gateway.ask("rollback", whole=True).result(60)
        self.read_what_is_left()

    def transfer(self):
        self.gateway.command("import", baseline=self.gateway.command("export")["baseline"])
        self.read_what_is_left()

    def restore(self):
        with staged(self.gateway, self.backup):
            self.gateway.command("restore")
        self.read_what_is_left()

    def read_what_is_left(self):
        """Other tests say which answers a change of baseline withdraws. Here, the rest must hold."""
        self.answers = {}
        for number, part, kind in self.gateway.query(
            "SELECT number, cycle, kind FROM answers own WHERE withdrawn_by IS NULL AND (replaced_by IS NULL "
            "OR replaced_by IN (SELECT number FROM answers WHERE verdict = own.verdict)) ORDER BY number"
        ):
            self.answers.setdefault(number, {})[int(part)] = kind == "accept"

    def restart(self):
        self.gateway.kill()

    def check(self):
        self.gateway.wait_for_background()
        conflicts = {int(each["cycle"]) for each in self.gateway.command("lessons")["conflicts"]}
        assert len(conflicts) == self.gateway.state()["conflicts"]
        answers = self.in_force()
        assert all(answers[part] for part in conflicts), "where two answers collide, the bad one wins"
        if self.gateway.state()["doubt"]:
            return
        parts = [part for part in answers if part not in conflicts]
        self.make([self.made[part] for part in parts], each_alone=True)
        assert dict(zip(parts, self.script, strict=True)) == {part: "X."[answers[part]] for part in parts}
        self.checked += len(parts)


@pytest.mark.parametrize("seed", range(int(os.environ.get("EPAGENT_SEEDS", 1))))
@pytest.mark.parametrize("name", ["robot_lp1", "robot_lp4", "unscrew"])
def test_each_answered_cycle_gets_its_answer_or_is_shown_as_a_conflict(make_gateway, data, name, seed):
    line = Line(make_gateway, name, seed)
    for action in line.random.choices(list(ACTIONS), list(ACTIONS.values()), k=STEPS):
        print("step:", action)
        getattr(line, action)()
        line.check()
    assert line.checked > STEPS
