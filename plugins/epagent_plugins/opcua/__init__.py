"""The PLC driver for OPC UA."""

from epagent_plugins.opcua.station import OpcUaStation

__all__ = ["OpcUaStation"]
