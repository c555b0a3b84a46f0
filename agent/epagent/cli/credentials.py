"""Lets a command find the credentials that systemd hands to the service."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epagent.unit import Unit

_VARIABLE = "CREDENTIALS_DIRECTORY"


@contextmanager
def service_credentials() -> Iterator[None]:
    """Offers the unit's credentials in a temporary folder.

    They are links, so no secret is copied, and the files' own permissions decide who reads them.
    """
    files = dict(value.split(":", 1) for value in Unit().values("LoadCredential") if ":/" in value)
    if _VARIABLE in os.environ or not files:
        yield
        return
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            Path(folder, Path(name).name).symlink_to(file)
        os.environ[_VARIABLE] = folder
        try:
            yield
        finally:
            del os.environ[_VARIABLE]
