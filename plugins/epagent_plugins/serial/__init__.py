"""The source that reads a serial port."""

from epagent_plugins.serial.source import SerialSource

__all__ = ["SerialSource"]
