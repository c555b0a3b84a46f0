"""The keys of a file source."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from epagent.plugin import Settings


class FileSettings(Settings, frozen=True, kw_only=True):
    """Which files to watch, and whether each is read whole or as it grows."""

    path: Path
    mode: Literal["auto", "tail", "whole"] = "auto"
    poll_every: Annotated[float, Meta(ge=0.01, le=3600)] = 0.25
    settle: Annotated[float, Meta(ge=0, le=3600)] = 1.0
    skip_older_than: Annotated[float, Meta(gt=0, le=10**10)] | None = None
