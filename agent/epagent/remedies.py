"""Adds advice to the message of a system error, also where the cause is the service's sandbox.

It recognises an error by the system's words for it, since those survive a plugin's or a library's wrapping.
"""

import os
import pwd
import re
import stat
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from epagent.unit import Unit, is_service

_EDIT = "under [Service] with `systemctl edit epagent`, and restart it"
_PATH = re.compile(r"(?<![\w/:.])/[^\s'\":,;]+")
_MARK = ". Remedy: "
_BINDS = ("BindPaths", "BindReadOnlyPaths")
_OWN_FOLDERS = {"State": "/var/lib", "Logs": "/var/log", "Cache": "/var/cache", "Runtime": "/run"}
_NO_PRIVILEGES = (
    "the service's sandbox allows no sudo and no privileged call; `systemctl cat epagent` shows it"
)
_HIGHER_PORT = "choose a port from 1024 up, as lower ones need privileges"
_BY_ERROR = {
    "Read-only file system": "choose a folder that can be written; `dmesg` shows whether the disk has failed",
    "No space left on device": "free some space on that disk",
    "database or disk is full": "free some space on that disk, or lower agent.history_mb and reload",
    "Disk quota exceeded": "free some space, or raise the quota",
    "Input/output error": "check the device and its cable; `dmesg` may say more",
    "Too many open files": "raise the limit on open files, which is LimitNOFILE= under systemd",
    "Device or resource busy": "stop the other program that uses it",
    "Address already in use": "choose another port, or stop the program that `ss -ltnp` shows on it",
    "Cannot assign requested address": "give an address of this machine, as `ip address` lists them",
    "Connection refused": "check the host and the port, and that the server runs",
    "No route to host": "check the host and the network",
    "Network is unreachable": "check the host and the network",
    "Name or service not known": "check the host's name, or give its address",
    "Temporary failure in name resolution": "check the name server, or give the host's address",
    "Exec format error": "start the script with a line such as #!/bin/sh",
    "No such file or directory": "check the path, and that its disk or device is connected",
    "Is a directory": "give the path of a file",
    "Not a directory": "check the path: one of its folders is really a file",
}


def with_remedy(problem: str) -> str:
    """Returns the problem with its remedy, or unchanged if no remedy is known."""
    remedy = "" if _MARK in problem else next(_remedies(problem), "")
    return f"{problem.rstrip('.')}{_MARK}{remedy}" if remedy else problem


def _remedies(problem: str) -> Iterator[str]:
    """Yields the remedies that fit, the most specific first."""

    def says(*phrases: str) -> bool:
        return any(phrase.lower() in problem.lower() for phrase in phrases)

    paths = [Path(found) for found in _PATH.findall(problem)]
    path = paths[-1] if paths else None
    if is_service():
        if says("Read-only file system", "readonly database", "unable to open database file"):
            yield _allow_writing(path, Unit())
        if says("Operation not permitted"):
            yield _allow_device(path) if path and path.is_relative_to("/dev") else _NO_PRIVILEGES
        if says("no new privileges"):
            yield _NO_PRIVILEGES
        if says("Address family not supported"):
            yield f"add the kind of socket, as in RestrictAddressFamilies=AF_CAN, {_EDIT}"
        if path and says("No such file", "not found") and (hidden := remedy_if_hidden(path, Unit())):
            yield hidden
    if says("Permission denied"):
        yield _HIGHER_PORT if says("listen on", "bind on") else _allow_user(path)
    yield from (remedy for phrase, remedy in _BY_ERROR.items() if says(phrase))


def remedy_if_hidden(path: Path, unit: Unit) -> str:
    """Returns advice if the service cannot see this path."""
    shared = [word.lstrip("-").partition(":")[0] for key in _BINDS for word in unit.words(key)]
    private = unit.value("PrivateTmp") not in ("", "no", "false", "off", "0")
    if not private or not _is_within(path, ["/tmp", "/var/tmp"]) or _is_within(path, shared):
        return ""
    return (
        "the service's sandbox has a /tmp and a /var/tmp of its own (PrivateTmp); "
        "use another folder, such as /var/spool/epagent for readings"
    )


def remedy_if_read_only(path: Path, unit: Unit) -> str:
    """Returns advice if the service cannot write to this path."""
    writable = [
        word.lstrip("-+").split(":")[0] for word in unit.words("ReadWritePaths") + unit.words("BindPaths")
    ]
    for key, root in _OWN_FOLDERS.items():
        writable += [f"{root}/{name}" for name in unit.words(f"{key}Directory")]
    if unit.value("ProtectSystem") != "strict" or _is_within(path, [*writable, "/dev", "/tmp", "/var/tmp"]):
        return ""
    return _writing_advice(path)


def remedy_if_device_blocked(path: Path, unit: Unit) -> str:
    """Returns advice if the service cannot open this device."""
    driver, allowed = _driver_of(path), unit.words("DeviceAllow")
    # The driver "mem" has /dev/null and similar devices, which are always allowed.
    if not driver or driver == "mem" or unit.value("DevicePolicy") != "closed":
        return ""
    if any(fnmatch(f"char-{driver}", kind) for kind in allowed) or _is_within(path, allowed):
        return ""
    return _allow_device(path)


def _is_within(path: Path, folders: list[str]) -> bool:
    real = Path(os.path.realpath(path))
    return any(real.is_relative_to(os.path.realpath(name)) for name in folders if name.startswith("/"))


def _allow_writing(path: Path | None, unit: Unit) -> str:
    if path and unit.value("ProtectSystem") and not remedy_if_read_only(path, unit):
        return "the sandbox allows this, so see in `dmesg` whether the disk has failed"
    return _writing_advice(path)


def _writing_advice(path: Path | None) -> str:
    folder = path.parent if path and path.suffix else path or "FOLDER"
    return (
        "the service's sandbox lets it write only to /var/lib/epagent; use that, or "
        f"give the folder to the user epagent, add ReadWritePaths={folder} {_EDIT}"
    )


def _allow_device(path: Path) -> str:
    kind = f"char-{driver}" if (driver := _driver_of(path)) else path
    return f"the service's sandbox blocks this kind of device; add `DeviceAllow={kind} rw` {_EDIT}"


def _driver_of(path: Path) -> str:
    """Returns the name of a character device's driver, such as "ttyUSB", or an empty text."""
    with suppress(OSError, ValueError):
        found = path.stat()
        if stat.S_ISCHR(found.st_mode):
            drivers = Path("/proc/devices").read_text().partition("Block devices")[0]
            names = re.findall(rf"^ *{os.major(found.st_rdev)} (\S+)$", drivers, re.MULTILINE)
            return str(names[-1]) if names else ""
    return ""


def _allow_user(path: Path | None) -> str:
    user = str(os.geteuid())
    with suppress(OSError, KeyError, ValueError):
        user = pwd.getpwuid(os.geteuid()).pw_name
        if path and path.is_char_device() and path.stat().st_gid:
            return f"add the user {user} to the group {path.group()}, and start again"
    return f"give the user {user} access to it and to the folders above it"
