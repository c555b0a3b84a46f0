"""The MQTT source and sink."""

from epagent_plugins.mqtt.sink import MqttSink
from epagent_plugins.mqtt.source import MqttSource

__all__ = ["MqttSink", "MqttSource"]
