"""The PLC driver for Siemens S7."""

from epagent_plugins.s7.station import S7Station

__all__ = ["S7Station"]
