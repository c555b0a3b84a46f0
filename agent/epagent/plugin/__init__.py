"""All that a source or sink plugin needs. See docs/plugins.md."""

from epagent.ingest.capacity import MESSAGE_BYTES
from epagent.ingest.message import Message
from epagent.ingest.packed import MissingExtra, UnpackError, is_packed, unpack
from epagent.logs import as_text
from epagent.plugin.base import (
    CommandName,
    PluginError,
    Secret,
    Settings,
    Sink,
    SinkContext,
    Source,
    SourceContext,
)
from epagent.plugin.connection_keys import check_host, read_password
from epagent.plugin.outputs import Event, Health, MonitorState, Outcome, Status
from epagent.plugin.station.base import Station, connect_tcp
from epagent.plugin.station.contract import BadValue, Scalar, Value
from epagent.plugin.station.settings import Place, StationSettings

__all__ = [
    "MESSAGE_BYTES",
    "BadValue",
    "CommandName",
    "Event",
    "Health",
    "Message",
    "MissingExtra",
    "MonitorState",
    "Outcome",
    "Place",
    "PluginError",
    "Scalar",
    "Secret",
    "Settings",
    "Sink",
    "SinkContext",
    "Source",
    "SourceContext",
    "Station",
    "StationSettings",
    "Status",
    "UnpackError",
    "Value",
    "as_text",
    "check_host",
    "connect_tcp",
    "is_packed",
    "read_password",
    "unpack",
]
