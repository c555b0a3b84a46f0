"""Writes docs/schemas from the payloads' own types: python -m tests.support.schemas"""

import json
from pathlib import Path

import msgspec

from epagent.commands.request import Request
from epagent.plugin.outputs import AlarmChange, CycleVerdict, Health, MonitorState
from epagent.web.api import openapi
from epagent.web.api.payloads import Reply

FOLDER = Path(__file__).parents[2] / "docs/schemas"
TYPES = {
    "verdict": CycleVerdict,
    "alarm": AlarmChange,
    "state": MonitorState,
    "health": Health,
    "command": Request,
    "reply": Reply,
}


def schema(topic):
    described = json.loads(json.dumps(msgspec.json.schema(TYPES[topic])))  # a tuple's default becomes a list
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | described


if __name__ == "__main__":
    for topic in TYPES:
        (FOLDER / f"{topic}.json").write_text(json.dumps(schema(topic), indent=1) + "\n")
    (FOLDER / "openapi.json").write_text(json.dumps(openapi.document(), indent=1) + "\n")
