from epagent_plugins.command.sink import CommandSink

__all__ = ["CommandSink"]
