"""Checks the `host` of a connection, and reads its password from a file or a systemd credential."""

import ipaddress
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from epagent.plugin.base import PluginError

CredentialName = Annotated[str, Meta(pattern=r"^\w[\w.-]*$")]

_MAX_BYTES = 2**17


def check_host(host: str) -> None:
    """Raises ValueError unless `host` is a name or an IP address. It never quotes a possible password."""
    with suppress(ValueError):
        ipaddress.ip_address(host)
        return
    if not re.fullmatch(r"[\w.-]+", host):
        raise ValueError(
            "`host` is a name or an address alone, with no spaces or brackets; `port` has its own key"
        )
    # The system would take 192.168.001.010 for 192.168.1.8, and 192.168.10 for 192.168.0.10.
    if re.fullmatch(r"[0-9.]+", host):
        raise ValueError(
            f"`host` {host!r} is not an IP address; write four numbers from 0 to 255, without leading zeros"
        )


def secret_path(file: Path | None, credential: str | None) -> Path | None:
    """Returns the systemd credential's file if one is named, and otherwise `file`."""
    if not credential:
        return file
    if "CREDENTIALS_DIRECTORY" not in os.environ:
        raise PluginError(f"no credential {credential!r}: the unit needs LoadCredential=")
    return Path(os.environ["CREDENTIALS_DIRECTORY"], credential)


def read_password(file: Path | None, credential: str | None) -> str | None:
    """Returns the password without the line end or byte order mark that an editor adds.

    Returns None if neither a file nor a credential is given.
    """
    path = secret_path(file, credential)
    if path is None:
        return None
    try:
        with path.open("rb") as opened:
            data = opened.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise PluginError(f"{path} is too large to be a password")
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return data.decode(encoding).rstrip("\r\n")
    except OSError as error:
        raise PluginError(f"cannot read the password from {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise PluginError(f"the password in {path} is not UTF-8 text") from None
