import json
import sys
from pathlib import Path

import pytest

from tests.support import wait_for
from tests.support.agents import json_lines
from tests.support.cell import LEARN, append, config

COPY = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def hook(*command, name="hook", more=""):
    return f'[sinks.{name}]\ntype = "command"\ncommand = {json.dumps(command)}\n{more}\n'


def is_running(pid):
    try:
        return bool(Path("/proc", pid, "cmdline").read_bytes())
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_hook_gets_the_event_on_stdin_and_its_arguments_as_they_are(make_agent, cell):
    name = "a b; touch $HOME`id`.jsonl"
    agent = make_agent(config(more=hook(sys.executable, "-c", COPY, name))).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("XX...X"))
    wait_for(lambda: len(json_lines(agent.folder / name)) == 2)
    assert json_lines(agent.folder / name) == [e for e in agent.events(3, "event") if e["event"] == "raised"]


def test_a_hook_that_hangs_is_ended_with_its_children_and_delays_no_other_sink(make_agent, cell):
    hangs = hook("sh", "-c", "sleep 600 & echo $! > child; wait", "token=hunter2", more="timeout = 1")
    agent = make_agent(config(more=hangs + hook("sleep", "600", name="stuck", more="timeout = 600"))).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X..."))
    assert len(agent.events(2, "event")) == 2
    assert "stopped after 1 s" in agent.wait_for_log("dropped")["detail"]
    wait_for(lambda: not is_running((agent.folder / "child").read_text().strip()))
    agent.stop()
    assert "hunter2" not in agent.log_path.read_text()


def test_a_failing_hook_is_retried_and_then_counted(make_agent, cell):
    agent = make_agent(config(more=hook("sh", "-c", "echo 1 >> tries; exit 7", more="retries = 1"))).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    agent.wait_for_status(lambda status: status["health"]["refused"] == {"sinks.hook": {"undelivered": 1}})
    assert "status 7" in agent.wait_for_log("dropped")["detail"]
    assert json_lines(agent.folder / "tries") == [1, 1]


def test_events_wait_for_a_hook_that_is_not_installed_yet(make_agent, cell):
    agent = make_agent(config(more=hook("./page"))).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    assert "./page is not found" in agent.wait_for_log("sink is down")["problem"]
    agent.events(LEARN + 1)
    draft = agent.folder / "draft"
    draft.write_text("#!/bin/sh\ncat >> paged\n")
    draft.chmod(0o755)
    draft.rename(agent.folder / "page")
    assert wait_for(lambda: json_lines(agent.folder / "paged")) == agent.events(1, "event")


@pytest.mark.parametrize(
    ("script", "folder", "words"),
    [
        (b"#!/bin/sh\r\ncat\r\n", ".", "Windows line ends"),
        (b"#!/bin/sh\ncat\n", "nowhere", "nowhere does not exist"),
    ],
    ids=["line ends", "no folder"],
)
def test_why_a_hook_cannot_be_started_is_named(make_agent, cell, tmp_path, script, folder, words):
    (tmp_path / "page").write_bytes(script)
    (tmp_path / "page").chmod(0o755)
    agent = make_agent(config(more=hook(str(tmp_path / "page"), more=f'folder = "{folder}"'))).start()
    append(agent.folder / "a.in", cell.learning() + cell.readings("X"))
    assert words in agent.wait_for_log("sink is down")["problem"]


def test_the_json_lines_file_has_each_event_once_after_a_crash(make_agent, cell):
    agent = make_agent(config()).start()
    append(agent.folder / "a.in", cell.learning())
    agent.events(LEARN)
    agent.kill()
    append(agent.folder / "events.jsonl", b'{"id":"grasp-14-')
    append(agent.folder / "a.in", cell.readings("."))
    agent.start().events(LEARN + 1)
    agent.stop()
    assert [event["cycle"] for event in agent.events()] == [str(number + 1) for number in range(LEARN + 1)]


def test_the_json_lines_file_is_bounded(make_agent, cell):
    agent = make_agent(config(more="max_mb = 0.001")).start()
    append(agent.folder / "a.in", cell.learning())
    wait_for(lambda: [event["cycle"] for event in agent.events()][-1:] == ["13"])  # so 14 is written apart
    append(agent.folder / "a.in", cell.readings("."))
    older = agent.folder / "events.jsonl.1"
    wait_for(lambda: older.exists() and [event["cycle"] for event in agent.events()][-1:] == ["14"])
    assert [event["cycle"] for event in json_lines(older) + agent.events()][-2:] == ["13", "14"]
    assert len(agent.events()) < LEARN
