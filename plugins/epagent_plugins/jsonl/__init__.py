"""The sink that writes a JSON Lines file."""

from epagent_plugins.jsonl.sink import JsonLinesSink

__all__ = ["JsonLinesSink"]
