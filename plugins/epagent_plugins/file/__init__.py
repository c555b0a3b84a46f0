from epagent_plugins.file.source import FileSource

__all__ = ["FileSource"]
