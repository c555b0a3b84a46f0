"""Reads the installed systemd unit, with its drop-ins and its credentials."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NAME = "epagent.service"
_CREDENTIALS = "CREDENTIALS_DIRECTORY"
_FOLDERS = "/etc/systemd/system:/run/systemd/system:/usr/local/lib/systemd/system:/usr/lib/systemd/system"


def is_service() -> bool:
    """Whether systemd started this very process."""
    return os.environ.get("SYSTEMD_EXEC_PID") == str(os.getpid())


class Unit:
    """The settings of the installed systemd unit. It is empty if no unit is installed."""

    def __init__(self) -> None:
        self._settings: dict[str, list[str]] = {}
        folders = [Path(name) for name in os.environ.get("SYSTEMD_UNIT_PATH", _FOLDERS).split(":") if name]
        with suppress(OSError):
            units = [folder / _NAME for folder in folders if (folder / _NAME).exists()]
            drop_ins = {p.name: p for folder in reversed(folders) for p in folder.glob(f"{_NAME}.d/*.conf")}
            for path in [*units[:1], *(drop_ins[name] for name in sorted(drop_ins))]:
                self._read(path.read_text(errors="replace"))

    def _read(self, text: str) -> None:
        for line in text.replace("\\\n", " ").splitlines():
            key, _, value = (part.strip() for part in line.partition("="))
            self._settings[key] = [*self._settings.get(key, []), value] if value else []  # empty resets

    def values(self, key: str) -> list[str]:
        return self._settings.get(key, [])

    def value(self, key: str) -> str:
        """Returns the key's last value, or an empty text."""
        return "".join(self.values(key)[-1:])

    def words(self, key: str) -> list[str]:
        """Splits all of the key's values at spaces, except within quotes."""
        found = (re.findall(r'"([^"]*)"|(\S+)', value) for value in self.values(key))
        return [quoted or bare for words in found for quoted, bare in words]

    def runs(self, config: Path) -> bool:
        """Whether the unit starts the agent with this configuration file."""
        paths = (word.removeprefix("--config=") for word in self.words("ExecStart"))
        return os.path.realpath(config) in (os.path.realpath(path) for path in paths if path.startswith("/"))

    @property
    def state_dir(self) -> Path | None:
        names = self.words("StateDirectory")
        return Path("/var/lib", names[0]) if names else None


@contextmanager
def service_credentials() -> Iterator[None]:
    """Lets a command find the credentials that systemd gives the service, in a temporary folder.

    They are links, so no secret is copied, and the files' own permissions decide who reads them.
    """
    files = dict(value.split(":", 1) for value in Unit().values("LoadCredential") if ":/" in value)
    if _CREDENTIALS in os.environ or not files:
        yield
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            Path(folder, Path(name).name).symlink_to(file)
        os.environ[_CREDENTIALS] = folder
        try:
            yield
        finally:
            del os.environ[_CREDENTIALS]
