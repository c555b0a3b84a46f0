"""Options and steps that several commands share."""

import argparse
import os
import sys
from pathlib import Path

import msgspec

from epagent.cli.failure import USAGE, Failure
from epagent.config.reader import ConfigError, load_config
from epagent.config.settings import Config
from epagent.unit import Unit
from epagent.wording import nearest

DEFAULT_CONFIG = "/etc/epagent/config.toml"


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        type=Path,
        default=os.environ.get("EPAGENT_CONFIG", DEFAULT_CONFIG),
        metavar="FILE",
        help=f"the configuration (default: $EPAGENT_CONFIG, or {DEFAULT_CONFIG})",
    )


def add_json(parser: argparse.ArgumentParser, what: str = "the result") -> None:
    parser.add_argument("--json", action="store_true", help=f"print {what} as JSON")


def config_of(options: argparse.Namespace) -> Config:
    return config_at(options.config)


def config_at(path: Path) -> Config:
    """The service's file means the service's state, unless a run by hand has left some beside it."""
    unit = Unit()
    if unit.state_dir and unit.runs(path) and not os.access(path.parent / "state", os.F_OK):
        os.environ.setdefault("STATE_DIRECTORY", str(unit.state_dir))
    try:
        return load_config(path)
    except ConfigError as error:
        raise Failure(str(error), USAGE) from None


def require_monitor(config: Config, name: str | None) -> None:
    """Takes MONITOR:MACHINE too, and no name at all."""
    if name and name.partition(":")[0] not in config.monitors:
        raise Failure(f"no monitor {name!r}; {nearest(name, config.monitors)}", USAGE)


def print_json(value: object) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(msgspec.json.encode(value) + b"\n")


def printable(text: str) -> str:
    """Text from readings must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
