"""The sink that runs a program for each event."""

from epagent_plugins.command.sink import CommandSink

__all__ = ["CommandSink"]
