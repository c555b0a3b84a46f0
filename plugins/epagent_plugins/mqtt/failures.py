"""The ways in which a broker turns the agent down, for those who answer each differently."""

from epagent.plugin import PluginError


class RefusedSubscription(PluginError):
    pass


class HungUp(PluginError):
    """The broker may have ended the connection, which is how many refuse a message or a subscription."""


class OldBroker(PluginError):
    """It may speak only MQTT 3.1.1."""


class NoLogin(OldBroker):
    """It hung up without a reason, which may be the version, the will, or a restart."""


class RefusedWill(PluginError):
    pass
