from epagent_plugins.gpio.sink import GpioSink

__all__ = ["GpioSink"]
