from epagent_plugins.modbus.station import ModbusStation

__all__ = ["ModbusStation"]
