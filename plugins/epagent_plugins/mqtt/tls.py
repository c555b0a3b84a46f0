"""The certificates of a connection to a broker."""

import ssl

from epagent.plugin import PluginError
from epagent_plugins.mqtt.settings import BrokerSettings


def tls_context(settings: BrokerSettings) -> ssl.SSLContext | None:
    if not settings.uses_tls:
        return None
    key, path = "ca_file", settings.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        if settings.ca_file:
            # Python 3.13 would refuse an authority without key usage, as Mosquitto's manual makes them.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.alpn:
            context.set_alpn_protocols([settings.alpn])
        if settings.cert_file:
            key, path = "cert_file and its key", settings.cert_file
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise PluginError(f"cannot use {key} ({path}): {error.strerror}") from None
    return context
