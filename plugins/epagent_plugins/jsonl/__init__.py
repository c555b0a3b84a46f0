from epagent_plugins.jsonl.sink import JsonLinesSink

__all__ = ["JsonLinesSink"]
