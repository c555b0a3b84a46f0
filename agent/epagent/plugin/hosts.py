"""Checks a `host` key before anything is sent to it."""

import ipaddress
import re
from contextlib import suppress


def check_host(host: str) -> None:
    """Raises ValueError unless it is a name or an IP address. Never quotes what may hold a password."""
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
            f"`host` {host!r} is no IP address; write four numbers from 0 to 255, without leading zeros"
        )
