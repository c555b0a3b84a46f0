"""Opens and keeps one connection to an OPC UA server, with its session.

asyncua's `connect` is not used. It would start a watchdog with a timeout of its own, and trust any server.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.uaerrors import UaStatusCodeError
from structlog.typing import FilteringBoundLogger

from epagent.plugin import MESSAGE_BYTES, PluginError, connect_tcp
from epagent_plugins.opcua.certificates import (
    POLICIES,
    Identity,
    choose_endpoint,
    is_in_date,
    trusted_certificate,
)
from epagent_plugins.opcua.settings import OpcUaSettings
from epagent_plugins.opcua.values import status_name

T = TypeVar("T")

_SESSION_SECONDS = 10.0  # how long a broken link still takes one of the PLC's few sessions
_CHANNEL_SECONDS = 3600.0
_RENEW_AFTER = 0.7  # of the lifetime of the channel's keys
_CLOSE_SECONDS = 1.0
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_TOO_MANY_CLIENTS = (
    "BadTooManySessions",
    "BadMaxConnectionsReached",
    "BadTcpServerTooBusy",
    "BadTcpNotEnoughResources",
)


class ServerRefusal(PluginError):
    """The server refused a whole request."""

    def __init__(self, words: str, status: str) -> None:
        super().__init__(words)
        self.status = status


class OpcUaSession:
    """A session with a server. After a failure it sends nothing more."""

    def __init__(self, settings: OpcUaSettings, identity: Identity | None, log: FilteringBoundLogger) -> None:
        self._settings, self._identity, self._log = settings, identity, log
        self._client = self._new_client()
        self._periodic: list[asyncio.Task[None]] = []
        self._failure = ""
        self._is_open = False
        self._hint = ""  # what to check if the server closes the connection at this step

    @property
    def idle_limit(self) -> float:
        """The seconds of silence after which the server ends the session."""
        return max(1.0, self._client.session_timeout / 1000)

    async def open(self, password: str | None) -> None:
        settings = self._settings
        await self._open_channel()
        endpoint = choose_endpoint(await self._ask(self._client.get_endpoints), settings)
        if self._identity:
            await self._hang_up()
            self._client = self._secure_client(endpoint, self._identity)
            await self._open_channel(hint=self._how_to_trust())
        await self._ask(self._client.create_session)
        await self._ask(lambda: self._client.activate_session(settings.username, password))
        self._hint, self._is_open = "", True
        self.repeat(self._renew_channel, max(0.1, _RENEW_AFTER * self._client.secure_channel_timeout / 1000))

    async def read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        results = await self._ask(lambda: self._client.uaclient.read(request))
        return self._one_each(results, len(request.NodesToRead))

    async def write(self, request: ua.WriteParameters) -> list[ua.StatusCode]:
        results = await self._ask(lambda: self._client.uaclient.write(request))
        return self._one_each(results, len(request.NodesToWrite))

    def repeat(self, task: Callable[[], Awaitable[None]], seconds: float) -> None:
        """Repeats a task until the session closes. If the task fails, so does the next request."""

        async def keep_doing() -> None:
            try:
                while True:
                    await asyncio.sleep(seconds)
                    await task()
            except PluginError as error:
                self._failure = self._failure or str(error)

        self._periodic.append(asyncio.create_task(keep_doing()))

    async def close(self) -> None:
        for task in self._periodic:
            task.cancel()
        try:
            with suppress(Exception):
                async with asyncio.timeout(_CLOSE_SECONDS):
                    await self._client.uaclient.close_session(True)
                    await self._hang_up()
        finally:
            self._abort()

    def _new_client(self) -> Client:
        client = Client(self._settings.endpoint, timeout=self._settings.timeout)
        client.name = client.description = "epagent"
        client.application_uri = client.product_uri = "urn:epagent"
        client.session_timeout = int(1000 * max(_SESSION_SECONDS, 2 * self._settings.timeout))
        client.secure_channel_timeout = int(1000 * _CHANNEL_SECONDS)
        client.max_messagesize = MESSAGE_BYTES
        return client

    def _secure_client(self, endpoint: ua.EndpointDescription, identity: Identity) -> Client:
        """Only the holder of the pinned certificate's key can answer this client."""
        certificate = trusted_certificate(endpoint.ServerCertificate or b"", self._settings)
        if not is_in_date(certificate):
            self._log.warning(
                "the PLC's certificate is out of date by this computer's clock, and trusted as it is pinned",
                valid_from=f"{certificate.not_valid_before_utc:%Y-%m-%d}",
                valid_until=f"{certificate.not_valid_after_utc:%Y-%m-%d}",
            )
        client = self._new_client()
        client.application_uri = identity.uri
        policy: Any = POLICIES[endpoint.SecurityPolicyUri or ""]
        client.security_policy = policy(
            certificate, identity.certificate, identity.key, endpoint.SecurityMode
        )
        client.uaclient.set_security(client.security_policy)
        return client

    async def _open_channel(self, hint: str = "") -> None:
        await connect_tcp(self._connect(), self._settings.device, self._settings.timeout)
        self._hint = "check the port, and that the PLC's OPC UA server is on"
        await self._ask(self._client.send_hello)
        self._hint = hint
        await self._ask(self._client.open_secure_channel)

    async def _connect(self) -> asyncio.Transport | None:
        await self._client.connect_socket()
        return self._transport

    async def _renew_channel(self) -> None:
        await self._ask(lambda: self._client.open_secure_channel(renew=True))
        self._client.uaclient.revolve_security_token()

    async def _hang_up(self) -> None:
        with suppress(ConnectionError):
            await self._client.close_secure_channel()
        self._client.disconnect_socket()

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        if self._failure:
            raise PluginError(self._failure)
        server = self._settings.device
        try:
            return await request()
        except UaStatusCodeError as error:
            status = status_name(error.code)
            raise ServerRefusal(self._explain_refusal(status), status) from None
        except TimeoutError:
            problem = f"{server} did not answer within {self._settings.timeout:g} s"
        except OSError as error:
            problem = f"lost the connection to {server}: {error.strerror or 'it was closed'}"
        except Exception as error:  # the library's parsers and checks raise all kinds
            problem = f"the answer from {server} is not valid OPC UA ({type(error).__name__})"
        self._failure = self._failure or (f"{problem}; {self._hint}" if self._hint else problem)
        self._abort()
        raise PluginError(self._failure)

    def _explain_refusal(self, status: str) -> str:
        server, user = self._settings.device, self._settings.username
        if status in _TOO_MANY_CLIENTS:
            return f"{server} has no place for another client ({status}); close one, or raise its limit"
        if not self._is_open:
            if status in _LOGIN_REFUSALS:
                who = f"the user {user!r}" if user else "an anonymous user"
                return f"{server} refused the login of {who} ({status}); check `username` and the password"
            if self._identity and status.startswith(("BadCertificate", "BadSecurityChecks")):
                return f"{server} refuses the agent's certificate ({status}); {self._how_to_trust()}"
        return f"{server} refused a request: {status}"

    def _how_to_trust(self) -> str:
        if self._identity and self._identity.path:
            return f"the PLC must have {self._identity.path} among its trusted clients"
        return (
            "the PLC must trust the agent's certificate, which is made when the agent first runs this source"
        )

    def _one_each(self, results: list[T] | None, count: int) -> list[T]:
        if results is None or len(results) != count:
            raise PluginError(f"{self._settings.device} gave {len(results or ())} answers for {count} nodes")
        return results

    @property
    def _transport(self) -> asyncio.Transport | None:
        protocol = self._client.uaclient.protocol
        return protocol.transport if protocol else None

    def _abort(self) -> None:
        if transport := self._transport:
            transport.abort()
