"""The source that reads files as they appear or grow."""

from epagent_plugins.file.source import FileSource

__all__ = ["FileSource"]
