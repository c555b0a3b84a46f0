"""Writes docs/schemas from the payloads' own types: python -m tests.support.schemas"""

import json
from pathlib import Path

import msgspec

from epagent.commands.request import Request
from epagent.plugin.outputs import AlarmChange, CycleVerdict, Health, MonitorState
from epagent.store.records import LessonNote

FOLDER = Path(__file__).parents[2] / "docs/schemas"


class Reply(msgspec.Struct):
    """The answer to a command. `status` and `export` add what they were asked for."""

    ok: bool
    message: str = ""
    id: str = ""
    warnings: list[str] = []
    lessons: list[LessonNote] = []
    turned: int = 0
    recent: int = 0
    recipe: str = ""
    revision: str = ""


TYPES = {
    "verdict": CycleVerdict,
    "alarm": AlarmChange,
    "state": MonitorState,
    "health": Health,
    "command": Request,
    "reply": Reply,
}


def schema(topic):
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | msgspec.json.schema(TYPES[topic])


if __name__ == "__main__":
    for topic in TYPES:
        (FOLDER / f"{topic}.json").write_text(json.dumps(schema(topic), indent=1) + "\n")
