"""Opens one connection to a broker, and negotiates its TLS and its version of MQTT.

paho speaks the protocol, and asyncio carries the bytes.
"""

import asyncio
import io
import os
import re
import ssl
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import structlog
from paho.mqtt import MQTTException
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from epagent.plugin import PluginError
from epagent_plugins.mqtt.packets import PacketSplitter, Publication, acknowledgement
from epagent_plugins.mqtt.settings import BrokerSettings

_CONNECT_SECONDS = 10.0
_VERSION_SECONDS = 3.0  # some brokers do not answer MQTT 5 at all
_USUAL_WINDOW = 20  # unconfirmed messages, for a broker that states no limit
_FILTERS_AT_ONCE = 8  # AWS IoT takes no more
_PINGREQ, _PINGRESP, _PUBREL, _PUBCOMP = b"\xc0\0", b"\xd0\0", b"\x62", b"\x70\x02"
LASTING_REFUSALS = ("Not authorized", "Topic name invalid", "Payload format invalid")
_TEMPORARY_FAILURES = (
    "Quota exceeded",
    "Message rate too high",
    "Server busy",
    "Server shutting down",
    "Session taken over",
    "Keep alive timeout",
)


class RefusedSubscription(PluginError):
    """The broker refused a subscription, and kept the connection."""


class HungUp(PluginError):
    """The broker may have ended the connection, which is how many refuse a message or a subscription."""


class OldBroker(PluginError):
    """The broker refused MQTT 5, and may speak only 3.1.1."""


class ClosedBeforeLogin(OldBroker):
    """The broker closed the connection without a reason, which may be the version, the will or a restart."""


class RefusedWill(PluginError):
    """The broker refused the will's QoS or its retain flag."""


class SocketBuffers:
    """Two buffers that paho takes for its socket."""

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


class BufferedClient(paho.Client):
    """A paho client that uses `SocketBuffers` in index of a socket."""

    wire: SocketBuffers

    def _create_socket(self) -> Any:
        return self.wire

    def adopt_keepalive(self, seconds: int) -> None:
        """paho 2.1 ignores the broker's choice, and its setter refuses an open connection."""
        self._keepalive = seconds


@dataclass(frozen=True)
class MqttSession:
    """What a client asks for when it connects, and where its messages go."""

    client_id: str
    on_message: Callable[[Publication], None]
    keep_seconds: int = 0  # 0 for a clean session
    receive_maximum: int | None = None
    will: tuple[str, bytes] | None = None


@dataclass(frozen=True)
class BrokerLimits:
    """What a broker accepts. MQTT 5 states it; with 3.1.1, only a refused will shows it."""

    qos: int = 1
    retain: bool = True
    packet_bytes: int = 2**28
    window: int = _USUAL_WINDOW  # of unconfirmed messages to the broker


class Connection(asyncio.Protocol):
    """One connection to a broker.

    It never reconnects. Its owner makes a new one with `connect`, so no packet outlives its link.
    """

    def __init__(
        self,
        settings: BrokerSettings,
        session: MqttSession,
        version: MQTTProtocolVersion,
        limits: BrokerLimits,
    ) -> None:
        self._settings, self._session = settings, session
        self._where = "{}:{}".format(*settings.address)
        self._loop = asyncio.get_running_loop()
        self._wire, self._splitter = SocketBuffers(), PacketSplitter(has_properties=version == paho.MQTTv5)
        self._transport: asyncio.Transport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._accepted: asyncio.Future[Any] = self._loop.create_future()
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._unconfirmed: dict[int, Callable[[str], None]] = {}
        self._pings = self._pongs = 0
        self._progress = asyncio.Event()
        self.failure: PluginError | None = None
        self.on_failure: Callable[[], None] = lambda: None
        self.session_present = False
        self.limits = limits
        self.is_version_5 = version == paho.MQTTv5
        self._client = client = BufferedClient(
            CallbackAPIVersion.VERSION2,
            session.client_id,
            clean_session=None if self.is_version_5 else not session.keep_seconds,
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
        password, tls = await asyncio.to_thread(lambda: (settings.read_password(), settings.tls_context()))
        if settings.username:
            client.username_pw_set(settings.username, password)
        if session.will:
            client.will_set(*session.will, qos=self.limits.qos, retain=self.limits.retain)
        options: dict[str, Any] = {}
        if self.is_version_5:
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
                if self.is_version_5 and settings.version == "auto":
                    await asyncio.wait([self._accepted], timeout=_VERSION_SECONDS)
                    if not self._accepted.done():
                        raise ClosedBeforeLogin
                await self._answer(self._accepted)
        except TimeoutError:
            raise PluginError(f"{self._where} did not answer in {_CONNECT_SECONDS:g} s") from None
        except ssl.SSLError as error:
            reason = getattr(error, "verify_message", None) or error.reason
            raise PluginError(f"TLS with {self._where} failed: {reason}") from None
        except OSError as error:
            raise PluginError(f"cannot connect to {self._where}: {_reason_of(error)}") from None
        self._keep_alive()

    async def subscribe(self, topics: Sequence[str], *, keep_retain_flag: bool = False) -> list[int]:
        """Returns the QoS granted. Only MQTT 5 can keep the flag on a message that is passed on live."""
        options: Any = SubscribeOptions(1, retainAsPublished=keep_retain_flag) if self.is_version_5 else 1
        granted: list[int] = []
        for start in range(0, len(topics), _FILTERS_AT_ONCE):
            part = topics[start : start + _FILTERS_AT_ONCE]
            try:
                codes = await self._request(self._client.subscribe([(topic, options) for topic in part])[1])
            except HungUp as error:
                asked = ", ".join(map(repr, part))
                raise HungUp(f"{error} on subscribing to {asked}; check the broker's access list") from None
            for topic, code in zip(part, codes, strict=True):
                if code.is_failure:
                    raise RefusedSubscription(f"the broker refused the subscription to {topic!r}: {code}")
                granted.append(code.value)
        return granted

    async def unsubscribe(self, topics: list[str]) -> None:
        for start in range(0, len(topics), _FILTERS_AT_ONCE):
            await self._request(self._client.unsubscribe(topics[start : start + _FILTERS_AT_ONCE])[1])

    async def publish(
        self,
        messages: Iterable[tuple[str, bytes]],
        *,
        retain: bool = False,
        on_answer: Callable[[int, str], None] | None = None,
    ) -> None:
        """Returns once the broker has answered them all.

        `on_answer` gets each message's index, and why it is refused for good, or "" if it was taken.
        Without it, a refusal ends the connection.
        """
        answer, limits = on_answer or self._fail_on_refusal, self.limits
        unanswered = []
        for index, (topic, payload) in enumerate(messages):
            await self._until(lambda: len(self._unconfirmed) < limits.window)
            if _packet_bytes(topic, payload, limits.qos) > limits.packet_bytes:
                answer(index, f"larger than its limit of {limits.packet_bytes} bytes")
                continue
            sent = self._client.publish(topic, payload, limits.qos, retain and limits.retain)
            if limits.qos:
                self._unconfirmed[sent.mid] = partial(answer, index)
            else:
                unanswered.append(index)
        await self._until(lambda: not self._unconfirmed)
        if unanswered:
            await self.ping()  # at QoS 0, the only sign that the broker has read them
        for index in unanswered:
            answer(index, "")

    async def ping(self) -> None:
        """Returns once the broker has answered a new ping, and so has read all that was sent before it."""
        self._flush()
        self._wire.outgoing.append(_PINGREQ)
        self._flush()
        number = self._pings
        await self._until(lambda: self._pongs >= number)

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
        """Disconnects cleanly, so that the broker does not send the will."""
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
            for packet in self._splitter.feed(data):
                if self.failure:
                    return
                if isinstance(packet, Publication):
                    self._session.on_message(packet)
                elif packet.startswith(_PUBREL):  # paho never saw the message, and would not answer
                    self._wire.outgoing.append(_PUBCOMP + packet[2:4])
                else:
                    self._pongs += packet == _PINGRESP
                    self._progress.set()
                    self._wire.incoming = io.BytesIO(packet)
                    if self._client.loop_read():
                        raise ValueError
        except (ValueError, KeyError, MQTTException):
            if self._accepted.done():  # such as a refusal with a code that the standard does not have
                self._fail(HungUp(f"{self._where} sent a packet that is not valid MQTT"))
            else:
                self._fail(PluginError(f"{self._where} does not speak MQTT; check `port` and `tls`"))
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, ssl.SSLError) and not self._accepted.done():
            self._fail(PluginError(f"TLS with {self._where} failed: {exc.reason}"))
        elif self._accepted.done():
            self._fail(HungUp(f"the connection to {self._where} was lost"))
        else:
            hint = "it may want a client certificate" if self._settings.uses_tls else "it may want TLS"
            self._fail(ClosedBeforeLogin(f"{self._where} closed the connection before the login; {hint}"))

    def _flush(self) -> None:
        """Moves the bytes that paho wants to send to the socket."""
        if self._client.want_write():
            self._client.loop_write()
        self._pings += self._wire.outgoing.count(_PINGREQ)
        if self._wire.outgoing and self._transport and not self._transport.is_closing():
            self._transport.write(b"".join(self._wire.outgoing))
        self._wire.outgoing.clear()

    def _keep_alive(self) -> None:
        if not self.failure:
            self._timer = self._loop.call_later(self._client.keepalive / 4 or 60, self._keep_alive)
            self._client.loop_misc()
            self._flush()

    def _fail_on_refusal(self, _index: int, refusal: str) -> None:
        if refusal:
            self._fail(PluginError(f"the broker refused a message: {refusal}"))

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Waits until the condition holds. Raises if the connection fails first."""
        while not condition() and not self.failure:
            self._flush()
            self._progress.clear()
            await self._progress.wait()
        if self.failure:
            raise self.failure

    async def _request(self, number: int | None) -> Any:
        """Sends what paho has queued, and waits for the answer to the packet with this id."""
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
            self._fail(OldBroker(f"{self._where} refused this version of MQTT"))
        elif code in ("Retain not supported", "QoS not supported"):
            self._fail(RefusedWill(f"{self._where} refused the agent's will: {code}"))
        elif code.is_failure:
            user = f"as {self._settings.username!r}" if self._settings.username else "without a username"
            self._fail(PluginError(f"the broker at {self._where} refused the login {user}: {code}"))
        elif not self._accepted.done():
            self.session_present = flags.session_present
            self._adopt_limits(properties)
            self._accepted.set_result(None)

    def _adopt_limits(self, stated: Any) -> None:
        if self.is_version_5:
            usual = BrokerLimits()
            self.limits = BrokerLimits(
                min(usual.qos, getattr(stated, "MaximumQoS", usual.qos)),
                bool(getattr(stated, "RetainAvailable", usual.retain)),
                getattr(stated, "MaximumPacketSize", usual.packet_bytes),
                getattr(stated, "ReceiveMaximum", usual.window),
            )
        self._client.adopt_keepalive(getattr(stated, "ServerKeepAlive", self._settings.keepalive))
        asked = self._session.keep_seconds
        if (kept := getattr(stated, "SessionExpiryInterval", asked)) < asked:
            structlog.get_logger().warning(
                "the broker keeps readings for less than session_days", broker=self._where, seconds=kept
            )

    def _on_disconnect(
        self, _client: Any, _data: Any, _flags: Any, code: ReasonCode, _properties: Any
    ) -> None:
        if self.failure:
            return
        kind: type[PluginError] = PluginError
        if not self._accepted.done():
            kind = ClosedBeforeLogin
        elif code not in _TEMPORARY_FAILURES:
            kind = HungUp
        self._fail(kind(f"the connection to {self._where} ended: {code}"))

    def _on_publish(self, _client: Any, _data: Any, number: int, code: ReasonCode, _properties: Any) -> None:
        if code.is_failure and code not in LASTING_REFUSALS:
            kind = PluginError if code in _TEMPORARY_FAILURES else HungUp
            self._fail(kind(f"the broker refused a message: {code}"))
        elif answer := self._unconfirmed.pop(number, None):
            answer(str(code) if code.is_failure else "")

    def _on_answer(
        self, _client: Any, _data: Any, number: int, codes: list[ReasonCode], _properties: Any
    ) -> None:
        if (answer := self._answers.pop(number, None)) and not answer.done():
            answer.set_result(codes)


async def connect(settings: BrokerSettings, session: MqttSession) -> Connection:
    """Connects with MQTT 5 if the broker has it, and with the best will that the broker accepts."""
    connection, guessed = await _negotiate(settings, session)
    if guessed and session.will:
        # A broker that was only starting looks the same. It is up now, so its next answers count.
        connection.close()
        connection, _ = await _negotiate(settings, session)
    return connection


async def _negotiate(settings: BrokerSettings, session: MqttSession) -> tuple[Connection, bool]:
    """Tries each version and will. Also returns whether a better one failed without a reason."""
    versions = {"auto": [paho.MQTTv5, paho.MQTTv311], "5": [paho.MQTTv5], "3.1.1": [paho.MQTTv311]}
    offers = [BrokerLimits()]
    if session.will:
        offers += BrokerLimits(retain=False), BrokerLimits(qos=0), BrokerLimits(qos=0, retain=False)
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
                may_be_the_will = RefusedWill if version == paho.MQTTv5 else ClosedBeforeLogin
                if not isinstance(error, may_be_the_will):
                    break
            else:
                return connection, any(isinstance(failure, ClosedBeforeLogin) for failure in failures)
    raise failures[-1]


def _reason_of(error: OSError) -> str:
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    # For a host with several addresses, as localhost often is, asyncio keeps only the failures' texts.
    reasons = dict.fromkeys(os.strerror(int(code)) for code in re.findall(r"\[Errno (\d+)\]", str(error)))
    return ", ".join(reasons) or error.strerror or "closed"


def _packet_bytes(topic: str, payload: bytes, qos: int) -> int:
    """Returns the size of an MQTT 5 PUBLISH packet without properties."""
    body = 2 + len(topic.encode()) + 2 * qos + 1 + len(payload)
    return 1 + (body.bit_length() + 6) // 7 + body
