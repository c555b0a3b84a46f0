"""Finds the version of MQTT, and the kind of will, that a broker takes."""

from paho.mqtt import client as paho

from epagent.plugin import PluginError
from epagent_plugins.mqtt.connection import Connection, Limits, Session
from epagent_plugins.mqtt.failures import NoLogin, OldBroker, RefusedWill
from epagent_plugins.mqtt.settings import BrokerSettings


async def connect(settings: BrokerSettings, session: Session) -> Connection:
    """With MQTT 5 where the broker has it, and with the best will that it takes."""
    connection, guessed = await _negotiate(settings, session)
    if guessed and session.will:
        # A broker that was only starting looks the same. It is up now, so its next answers count.
        connection.close()
        connection, _ = await _negotiate(settings, session)
    return connection


async def _negotiate(settings: BrokerSettings, session: Session) -> tuple[Connection, bool]:
    """Also returns whether a better offer failed without a reason."""
    versions = {"auto": [paho.MQTTv5, paho.MQTTv311], "5": [paho.MQTTv5], "3.1.1": [paho.MQTTv311]}
    offers = [Limits()]
    if session.will:
        offers += Limits(retain=False), Limits(qos=0), Limits(qos=0, retain=False)
    failures: list[PluginError] = []
    for version in versions[settings.version]:
        for limits in offers:
            connection = Connection(settings, session, version, limits)
            try:
                await connection.open()
            except BaseException as error:
                connection.close()
                if not isinstance(error, OldBroker | RefusedWill):
                    raise
                failures.append(error)
                may_be_the_will = RefusedWill if version == paho.MQTTv5 else NoLogin
                if not isinstance(error, may_be_the_will):
                    break
            else:
                return connection, any(isinstance(failure, NoLogin) for failure in failures)
    raise failures[-1]
