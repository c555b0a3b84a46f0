"""The keys of an OPC UA source."""

import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta

from epagent.plugin import Place, Secret, StationSettings, check_host, read_password
from epagent_plugins.opcua.addresses import parse_address

Text = Annotated[str, Meta(min_length=1, max_length=1000)]

_USUAL_PORT = 4840


class OpcUaSettings(StationSettings, frozen=True, kw_only=True):
    """Where an OPC UA server is, and how the agent secures the connection and logs in."""

    host: Text | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    url: Text | None = None
    namespace: Text | None = None
    security: Literal["encrypt", "none"] = "encrypt"
    server_fingerprint: Text | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: Text | None = None
    password: Secret | None = None
    password_file: Path | None = None
    password_credential: Annotated[str, Meta(pattern=r"^\w[\w.-]*$")] | None = None
    expose_password: bool = False

    def __post_init__(self) -> None:
        self._check_server()
        self._check_security()
        self._check_password()
        super().__post_init__()

    def place(self, address: str, *, written: bool) -> Place:
        return Place(repr(parse_address(address, self.namespace)))

    @property
    def endpoint(self) -> str:
        if self.url:
            return f"opc.tcp://{self.device}{urlsplit(self.url).path}"
        return f"opc.tcp://{self.device}"

    @property
    def device(self) -> str:
        host, port = self.host or "", self.port
        if self.url:
            parts = urlsplit(self.url)
            host, port = parts.hostname or "", parts.port
        if ":" in host:
            host = f"[{host}]"
        return f"{host.lower()}:{port or _USUAL_PORT}"

    @property
    def pinned(self) -> str:
        """`server_fingerprint` as plain hexadecimal digits."""
        return re.sub(r"[:\s]", "", self.server_fingerprint or "").lower()

    def read_password(self) -> str | None:
        if self.password:
            return self.password.reveal()
        return read_password(self.password_file, self.password_credential)

    def _check_server(self) -> None:
        """Checks `host` or `url`. It never quotes the URL, which may hold a password."""
        if self.url is None:
            if self.host is None:
                raise ValueError("give the PLC's `host`, or its `url`")
            check_host(self.host)
        elif self.host or self.port:
            raise ValueError("give either `url`, or `host` and `port`")
        else:
            _check_url(self.url)

    def _check_security(self) -> None:
        if self.security == "none":
            for key in ("server_fingerprint", "cert_file", "key_file"):
                if getattr(self, key):
                    raise ValueError(f'`{key}` has no effect with security = "none"; leave one of them out')
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("`cert_file` and `key_file` go together")
        if self.server_fingerprint and not re.fullmatch("[0-9a-f]{64}", self.pinned):
            raise ValueError(
                "`server_fingerprint` is a SHA-256 of 64 hexadecimal digits, not the SHA-1 thumbprint; "
                "leave it out, and `epagent tap` shows both"
            )

    def _check_password(self) -> None:
        ways = (self.password, self.password_file, self.password_credential)
        passwords = [way for way in ways if way is not None]
        if len(passwords) > 1:
            raise ValueError("give only one of `password`, `password_file` and `password_credential`")
        if passwords and self.username is None:
            raise ValueError("a password needs a `username`")
        if passwords and self.security == "none" and not self.expose_password:
            raise ValueError(
                'with security = "none" the password goes to whoever answers, perhaps in the clear; '
                "leave `security` out, or allow that with expose_password = true"
            )


def _check_url(url: str) -> None:
    if "@" in url:
        raise ValueError("`url` takes no user; `username` and `password_file` are keys")
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme == "opc.tcp" and parts.port != 0 and not parts.query
    except ValueError:
        is_valid = False
    if not (is_valid and parts.hostname):
        raise ValueError('`url` must look like "opc.tcp://plc:4840"')
    try:
        check_host(parts.hostname)
    except ValueError as error:
        raise ValueError(f"in `url`, {error}") from None
