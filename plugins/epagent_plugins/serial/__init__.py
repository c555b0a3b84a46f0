from epagent_plugins.serial.source import SerialSource

__all__ = ["SerialSource"]
