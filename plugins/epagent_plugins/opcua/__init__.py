"""A station on a PLC's OPC UA server."""

from epagent_plugins.opcua.station import OpcUaStation

__all__ = ["OpcUaStation"]
