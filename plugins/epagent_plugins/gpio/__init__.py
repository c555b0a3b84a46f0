"""The sink that drives GPIO lines."""

from epagent_plugins.gpio.sink import GpioSink

__all__ = ["GpioSink"]
