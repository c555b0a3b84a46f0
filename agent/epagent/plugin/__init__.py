"""All that a source or sink plugin needs. See docs/plugins.md."""

from epagent.ingest.capacity import MESSAGE_BYTES
from epagent.ingest.message import Message
from epagent.ingest.packed import MissingExtra, UnpackError, is_packed, unpack
from epagent.plugin.base import (
    PluginError,
    Secret,
    Settings,
    Sink,
    SinkContext,
    Source,
    SourceContext,
)
from epagent.plugin.outputs import Event, Health, MonitorState, Outcome, Status

__all__ = [
    "MESSAGE_BYTES",
    "Event",
    "Health",
    "Message",
    "MissingExtra",
    "MonitorState",
    "Outcome",
    "PluginError",
    "Secret",
    "Settings",
    "Sink",
    "SinkContext",
    "Source",
    "SourceContext",
    "Status",
    "UnpackError",
    "is_packed",
    "unpack",
]
