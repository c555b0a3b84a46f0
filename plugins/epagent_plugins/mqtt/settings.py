"""The keys of the MQTT source and sink."""

import ssl
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from epagent.plugin import CommandName, PluginError, Secret, Settings, read_password

Text = Annotated[str, Meta(min_length=1, max_length=1000)]
Result = Literal["learning", "ok", "alarm", "invalid"]


class BrokerSettings(Settings, frozen=True, kw_only=True):
    """The keys that the source and the sink share: the broker's address, the login and TLS."""

    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    version: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive: Annotated[int, Meta(ge=1, le=65535)] = 30
    username: Text | None = None
    password: Secret | None = None
    password_file: Path | None = None
    password_credential: Annotated[str, Meta(pattern=r"^\w[\w.-]*$")] | None = None
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    alpn: Annotated[str, Meta(pattern=r"^[!-~]{1,255}$")] | None = None

    def __post_init__(self) -> None:
        if "://" in self.host or "@" in self.host:
            raise ValueError("`host` is a name or an address alone; `port`, `tls` and `username` are keys")
        ways = (self.password, self.password_file, self.password_credential)
        passwords = [way for way in ways if way is not None]
        if len(passwords) > 1:
            raise ValueError("give only one of `password`, `password_file` and `password_credential`")
        if passwords and self.username is None:
            raise ValueError("a password needs a `username`")
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs `cert_file`")

    @property
    def uses_tls(self) -> bool:
        return self.tls or any(key is not None for key in (self.ca_file, self.cert_file, self.alpn))

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.uses_tls else 1883)

    def read_password(self) -> str | None:
        if self.password:
            return self.password.reveal()
        return read_password(self.password_file, self.password_credential)

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.uses_tls:
            return None
        key, path = "ca_file", self.ca_file
        try:
            context = ssl.create_default_context(cafile=path)
            if self.ca_file:
                # Python 3.13 would refuse an authority without key usage, as Mosquitto's manual makes them.
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if self.alpn:
                context.set_alpn_protocols([self.alpn])
            if self.cert_file:
                key, path = "cert_file and its key", self.cert_file
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            raise PluginError(f"cannot use {key} ({path}): {error.strerror}") from None
        return context


def _is_filter(topic: str) -> bool:
    levels = topic.split("/")
    if "\0" in topic or "#" in levels[:-1]:
        return False
    return all(level in ("+", "#") for level in levels if "+" in level or "#" in level)


class SourceSettings(BrokerSettings, frozen=True, kw_only=True):
    """The keys of an MQTT source."""

    topic: Text | Annotated[tuple[Text, ...], Meta(min_length=1)]
    client_id: Text | None = None
    retained: bool = False
    receive_maximum: Annotated[int, Meta(ge=1, le=2000)] = 1000
    broker_window: Annotated[int, Meta(ge=1, le=65535)] | None = None
    session_days: Annotated[float, Meta(gt=0, le=10_000)] = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for topic in self.topics:
            if not _is_filter(topic):
                raise ValueError(
                    f"{topic!r} is not a topic filter: + must be a whole level, and # the whole last level"
                )

    @property
    def topics(self) -> list[str]:
        return [self.topic] if isinstance(self.topic, str) else list(dict.fromkeys(self.topic))


class SinkSettings(BrokerSettings, frozen=True, kw_only=True):
    """The keys of an MQTT sink."""

    commands: bool | tuple[CommandName, ...] = False
    verdicts: tuple[Result, ...] = ("learning", "ok", "alarm", "invalid")
    notices: bool = True
    client_id: Text | None = None
