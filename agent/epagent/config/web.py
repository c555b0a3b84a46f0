"""The keys of [web], and the password and certificate that they name."""

import importlib.util
import ipaddress
import re
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from epagent.plugin import PluginError
from epagent.plugin.connection_keys import CredentialName, read_password, secret_path

_MAX_PASSWORD = 200
_URL = re.compile(r"(https?)://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?/?")


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def origin_of(url: str) -> str | None:
    """Returns the URL as a browser writes `Origin`, or None if it is not just a scheme, host and port."""
    if not (match := _URL.fullmatch(url.lower())):
        return None
    scheme, host, port = match.groups()
    usual = port in (None, "443" if scheme == "https" else "80")
    return f"{scheme}://{host}" if usual else f"{scheme}://{host}:{port}"


class WebSettings(Struct, frozen=True):
    """The keys of [web], which turn on the operator's page and the HTTP API."""

    host: Annotated[str, Meta(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 8080
    password_file: Path | None = None
    password_credential: CredentialName | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_credential: CredentialName | None = None
    url: str | None = None

    def __post_init__(self) -> None:
        if not all(map(importlib.util.find_spec, ("aiohttp", "prometheus_client"))):
            raise ValueError("the operator's page needs more packages: install epagent with its web extra")
        if self.password_file and self.password_credential:
            raise ValueError("give only one of `password_file` and `password_credential`")
        if self.key_file and self.key_credential:
            raise ValueError("give only one of `key_file` and `key_credential`")
        if (self.key_file or self.key_credential) and not self.cert_file:
            raise ValueError("a key needs its `cert_file`")
        if self.url is not None and not origin_of(self.url):
            raise ValueError('`url` is what people type, with no path or user, like "https://cell7.example"')

    @property
    def has_password(self) -> bool:
        return bool(self.password_file or self.password_credential)

    @property
    def scheme(self) -> str:
        return "https" if self.cert_file else "http"

    def exposure(self) -> str:
        """Returns a warning if the password would cross the network as plain text."""
        plain_hosts = [] if self.cert_file else [self.host]
        if (origin := origin_of(self.url or "")) and (plain := re.match(r"http://(\[.*\]|[^:]*)", origin)):
            plain_hosts.append(plain[1].strip("[]"))
        if not self.has_password or all(map(is_loopback, plain_hosts)):
            return ""
        return (
            "the page takes actions from the network without TLS, so others can read its password; "
            "set web.cert_file and web.key_file, or keep web.host on 127.0.0.1 behind an https proxy"
        )

    def read_password(self) -> str | None:
        """Returns the password, or None if none is configured. Raises PluginError if it is unusable."""
        key = "web.password_credential" if self.password_credential else "web.password_file"
        try:
            password = read_password(self.password_file, self.password_credential)
            if password is None:
                return None
            password = password.strip()  # an HTTP header could not carry blanks at its ends
            if not password:
                raise PluginError("the password is empty")
            if len(password) > _MAX_PASSWORD or not password.isprintable():
                raise PluginError(f"the password must be one line of at most {_MAX_PASSWORD} characters")
        except PluginError as error:
            raise PluginError(f"the page's actions are off: {key}: {error}; correct it and reload") from None
        return password

    def read_certificate(self) -> ssl.SSLContext | None:
        """Returns the TLS context, or None without TLS. Raises PluginError if it is unusable."""
        if not self.cert_file:
            return None
        key_name = "web.key_credential" if self.key_credential else "web.key_file"
        try:
            key = secret_path(self.key_file, self.key_credential)
        except PluginError as error:
            raise PluginError(f"{key_name}: {error}") from None
        _require_pem("web.cert_file", self.cert_file, "CERTIFICATE", "")
        if key:
            _require_pem(key_name, key, "PRIVATE KEY", "")
        else:
            _require_pem("web.cert_file", self.cert_file, "PRIVATE KEY", "; set web.key_file")

        def refuse_passphrase() -> str:
            raise PluginError(f"the key in {key or self.cert_file} has a passphrase; use `openssl pkey`")

        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.cert_file, key, password=refuse_passphrase)
        except OSError as error:
            mismatch = getattr(error, "reason", "") in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
            cause = "the key belongs to another certificate" if mismatch else error.strerror
            raise PluginError(f"cannot use web.cert_file ({self.cert_file}) and its key: {cause}") from None
        return context

    def warnings(self) -> list[str]:
        """Lists all that would keep the page or its actions off, or leave them exposed."""
        found = [self.exposure()]
        for read in (self.read_password, self.read_certificate):
            try:
                read()
            except PluginError as error:
                found.append(str(error))
        return list(filter(None, found))


def _require_pem(key: str, path: Path, kind: str, remedy: str) -> None:
    """Checks a PEM file first, as OpenSSL's own errors say neither which file is wrong nor why."""
    try:
        with path.open("rb") as file:
            text = file.read(2**20)
    except OSError as error:
        raise PluginError(f"cannot read {key} ({path}): {error.strerror}") from None
    if f"{kind}-----".encode() not in text:
        raise PluginError(f"{key} ({path}) holds no {kind.lower()} in PEM form{remedy}")
