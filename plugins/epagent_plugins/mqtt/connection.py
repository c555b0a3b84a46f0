"""One connection to a broker. paho speaks the protocol and asyncio moves the bytes, so nothing blocks."""

import asyncio
import io
import os
import ssl
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from epagent.plugin import PluginError
from epagent_plugins.mqtt.inlet import Inlet, Publication, acknowledgement
from epagent_plugins.mqtt.settings import BrokerSettings

_CONNECT_SECONDS = 10.0
_VERSION_SECONDS = 3.0  # some brokers meet MQTT 5 with silence
_USUAL_WINDOW = 20  # what a broker that does not state its own is assumed to take


@dataclass(frozen=True)
class Session:
    client_id: str
    on_message: Callable[[Publication], None]
    keep_seconds: int = 0  # 0 for a clean session
    receive_maximum: int | None = None
    will: tuple[str, bytes] | None = None


class _OldBroker(PluginError):
    """It may speak only MQTT 3.1.1."""


class _Wire:
    """The socket as paho sees it: two buffers."""

    def __init__(self) -> None:
        self.incoming = io.BytesIO()
        self.outgoing: list[bytes] = []

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        self.outgoing.append(data)
        return len(data)

    def setblocking(self, flag: bool) -> None:
        pass

    def close(self) -> None:
        pass


class _Client(paho.Client):
    wire: _Wire

    def _create_socket(self) -> Any:
        return self.wire


class Connection(asyncio.Protocol):
    """Made by `connect`. It never reconnects: its owner makes a new one, so no packet outlives its link."""

    def __init__(self, settings: BrokerSettings, session: Session, version: MQTTProtocolVersion) -> None:
        self._settings, self._session, self._version = settings, session, version
        self._where = "{}:{}".format(*settings.address)
        self._loop = asyncio.get_running_loop()
        self._wire, self._inlet = _Wire(), Inlet(has_properties=version == paho.MQTTv5)
        self._transport: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._accepted: asyncio.Future[Any] = self._loop.create_future()
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._unconfirmed = 0
        self._progress = asyncio.Event()
        self.failure: PluginError | None = None
        self.on_failure: Callable[[], None] = lambda: None
        self.session_present = False
        self._window = _USUAL_WINDOW
        self._client = client = _Client(
            CallbackAPIVersion.VERSION2,
            session.client_id,
            clean_session=None if version == paho.MQTTv5 else not session.keep_seconds,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.wire = self._wire
        client.max_inflight_messages_set(0)  # paho does not read the broker's window, so `publish` keeps it
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = self._on_publish
        client.on_subscribe = client.on_unsubscribe = self._on_answer

    async def open(self) -> None:
        settings, session, client = self._settings, self._session, self._client
        password, tls = await asyncio.to_thread(lambda: (settings.read_password(), _tls_context(settings)))
        if settings.username:
            client.username_pw_set(settings.username, password)
        if session.will:
            client.will_set(*session.will, qos=1, retain=True)
        options: dict[str, Any] = {}
        if self._version == paho.MQTTv5:
            properties = cast("Any", Properties)(PacketTypes.CONNECT)
            properties.SessionExpiryInterval = session.keep_seconds
            if session.receive_maximum:
                properties.ReceiveMaximum = session.receive_maximum
            options = {"clean_start": not session.keep_seconds, "properties": properties}
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await self._loop.create_connection(lambda: self, *settings.address, ssl=tls)
                client.connect(*settings.address, settings.keepalive, **options)
                self._flush()
                if self._version == paho.MQTTv5 and settings.version == "auto":
                    await asyncio.wait([self._accepted], timeout=_VERSION_SECONDS)
                    if not self._accepted.done():
                        raise _OldBroker
                await self._answer(self._accepted)
        except TimeoutError:
            raise PluginError(f"{self._where} did not answer in {_CONNECT_SECONDS:g} s") from None
        except ssl.SSLError as error:
            reason = getattr(error, "verify_message", None) or error.reason
            raise PluginError(f"TLS with {self._where} failed: {reason}") from None
        except OSError as error:
            if error.errno and error.errno > 0:
                reason = os.strerror(error.errno)
            else:
                reason = error.strerror or "closed"
            raise PluginError(f"cannot connect to {self._where}: {reason}") from None
        self._keep_alive()

    async def subscribe(self, topics: Sequence[str]) -> list[int]:
        """Returns the QoS granted. At QoS 2, paho would confirm a message before it is stored."""
        granted = await self._request(self._client.subscribe([(topic, 1) for topic in topics])[1])
        for topic, code in zip(topics, granted, strict=True):
            if code.is_failure:
                raise PluginError(f"the broker refused the subscription to {topic!r}: {code}")
        return [code.value for code in granted]

    async def unsubscribe(self, topics: list[str]) -> None:
        await self._request(self._client.unsubscribe(topics)[1])

    async def publish(self, messages: Iterable[tuple[str, bytes]], *, retain: bool = False) -> None:
        """Returns once the broker has confirmed them all."""
        for topic, payload in messages:
            await self._until_unconfirmed(self._window - 1)
            self._unconfirmed += 1
            self._client.publish(topic, payload, qos=1, retain=retain)
        await self._until_unconfirmed(0)

    def acknowledge(self, messages: Iterable[Publication]) -> None:
        if not self.failure:
            self._wire.outgoing += map(acknowledgement, messages)
            self._flush()

    def set_reading(self, reading: bool) -> None:
        if not self._transport or self.failure:
            return
        if reading:
            self._transport.resume_reading()
        else:
            self._transport.pause_reading()

    def close(self) -> None:
        """A broker that has heard this sends no will."""
        self.on_failure = lambda: None
        if self._transport and not self.failure:
            self.failure = PluginError("the connection is closed")
            self._client.disconnect()
            self._flush()
            self._transport.close()
        self._fail(PluginError("the connection is closed"))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)

    def data_received(self, data: bytes) -> None:
        try:
            for packet in self._inlet.feed(data):
                if self.failure:
                    return
                if isinstance(packet, Publication):
                    self._session.on_message(packet)
                else:
                    self._wire.incoming = io.BytesIO(packet)
                    if self._client.loop_read():
                        raise ValueError
        except ValueError:
            self._fail(PluginError(f"{self._where} does not speak MQTT; check `port` and `tls`"))
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, ssl.SSLError):
            self._fail(PluginError(f"TLS with {self._where} failed: {exc.reason}"))
        elif self._accepted.done():
            self._fail(PluginError(f"the connection to {self._where} was lost"))
        else:
            hint = "it may want a client certificate" if self._settings.uses_tls else "it may want TLS"
            self._fail(_OldBroker(f"{self._where} closed the connection before the login; {hint}"))

    def _flush(self) -> None:
        if self._client.want_write():
            self._client.loop_write()
        if self._wire.outgoing and self._transport and not self._transport.is_closing():
            self._transport.write(b"".join(self._wire.outgoing))
        self._wire.outgoing.clear()

    def _keep_alive(self) -> None:
        if not self.failure:
            self._timer = self._loop.call_later(self._client.keepalive / 4 or 60, self._keep_alive)
            self._client.loop_misc()
            self._flush()

    async def _until_unconfirmed(self, most: int) -> None:
        while self._unconfirmed > most and not self.failure:
            self._flush()
            self._progress.clear()
            await self._progress.wait()
        if self.failure:
            raise self.failure

    async def _request(self, number: int | None) -> Any:
        answer = self._answers[number or 0] = self._loop.create_future()
        self._flush()
        return await self._answer(answer)

    async def _answer(self, future: asyncio.Future[Any]) -> Any:
        result = None if self.failure else await future
        if self.failure:
            raise self.failure
        return result

    def _fail(self, failure: PluginError) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.abort()
        self.failure = self.failure or failure
        if self._timer:
            self._timer.cancel()
        for future in (self._accepted, *self._answers.values()):
            if not future.done():
                future.set_result(None)
        self._progress.set()
        self.on_failure()

    def _on_connect(
        self, _client: Any, _data: Any, flags: paho.ConnectFlags, code: ReasonCode, properties: Any
    ) -> None:
        if code == "Unsupported protocol version":
            self._fail(_OldBroker(f"{self._where} refused this version of MQTT"))
        elif code.is_failure:
            user = f"as {self._settings.username!r}" if self._settings.username else "without a username"
            self._fail(PluginError(f"the broker at {self._where} refused the login {user}: {code}"))
        elif not self._accepted.done():
            self.session_present = flags.session_present
            self._window = getattr(properties, "ReceiveMaximum", _USUAL_WINDOW)
            self._accepted.set_result(None)

    def _on_disconnect(
        self, _client: Any, _data: Any, _flags: Any, code: ReasonCode, _properties: Any
    ) -> None:
        if not self.failure:
            kind = PluginError if self._accepted.done() else _OldBroker
            self._fail(kind(f"the connection to {self._where} ended: {code}"))

    def _on_publish(self, _client: Any, _data: Any, _number: int, code: ReasonCode, _properties: Any) -> None:
        if code.is_failure:
            self._fail(PluginError(f"the broker refused a message: {code}"))
        self._unconfirmed -= 1
        self._progress.set()

    def _on_answer(
        self, _client: Any, _data: Any, number: int, codes: list[ReasonCode], _properties: Any
    ) -> None:
        if (answer := self._answers.pop(number, None)) and not answer.done():
            answer.set_result(codes)


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext | None:
    if not settings.uses_tls:
        return None
    key, path = "ca_file", settings.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        if settings.cert_file:
            key, path = "cert_file and its key", settings.cert_file
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise PluginError(f"cannot use {key} ({path}): {error.strerror}") from None
    return context


async def connect(settings: BrokerSettings, session: Session) -> Connection:
    """With MQTT 5 where the broker has it."""

    async def attempt(version: MQTTProtocolVersion) -> Connection:
        connection = Connection(settings, session, version)
        try:
            await connection.open()
        except BaseException:
            connection.close()
            raise
        return connection

    if settings.version == "auto":
        with suppress(_OldBroker):
            return await attempt(paho.MQTTv5)
    return await attempt(paho.MQTTv5 if settings.version == "5" else paho.MQTTv311)
