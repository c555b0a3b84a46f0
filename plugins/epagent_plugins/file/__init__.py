"""The source that reads files as they appear or grow.

`source` runs a `reader` in a thread. That asks `scanner` which files have changed and `rotation` which have
moved, and then has `content` read their new bytes. `positions` and `checksums` remember what was read. If a
file no longer begins with that, `rewrites` works out what happened to it.
"""

from epagent_plugins.file.source import FileSource

__all__ = ["FileSource"]
