"""The PLC driver for Modbus TCP and RTU."""

from epagent_plugins.modbus.station import ModbusStation

__all__ = ["ModbusStation"]
