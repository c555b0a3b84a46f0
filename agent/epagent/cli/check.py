"""`epagent check`: validates a configuration without connecting to anything."""

import argparse
import re
from collections.abc import Iterator
from importlib import metadata

from epagent.cli.common import add_config, add_json, config_of, print_json
from epagent.cli.failure import USAGE, Failure
from epagent.config.sandbox import barred_by_sandbox
from epagent.config.settings import Config
from epagent.unit import service_credentials
from epagent.wording import counted


def add_arguments(parser: argparse.ArgumentParser, _command: str) -> None:
    add_config(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    try:
        config = config_of(options)
        if missing := "\n".join(missing_extras(config)):
            raise Failure(missing, USAGE)
    except Failure as failure:
        if options.json:
            print_json({"ok": False, "problems": str(failure).splitlines()})
        raise
    with service_credentials():
        warnings = barred_by_sandbox(config) + (config.web.warnings() if config.web else [])
    if options.json:
        print_json({"ok": True, "problems": []} | ({"warnings": warnings} if warnings else {}))
        return
    parts = (len(config.sources), "source"), (len(config.monitors), "monitor"), (len(config.sinks), "sink")
    print(f"{options.config} is valid: {', '.join(counted(*part) for part in parts)}")
    for warning in warnings:
        print(f"Warning: {warning}")
    if not config.sinks:
        print("With no sink, alarms show only in the log and in `epagent status`.")


def missing_extras(config: Config) -> Iterator[str]:
    for name, source in config.sources.items():
        extra = source.type_name
        for library in _libraries_of(extra):
            try:
                metadata.distribution(library)
            except metadata.PackageNotFoundError:
                yield (
                    f"sources.{name}: {library} is not installed; it comes with the {extra} extra. "
                    f'In epagent\'s source folder, run pip install ".[{extra}]". '
                    'For the service, see "Install and upgrade" in docs/operating.md'
                )


def _libraries_of(extra: str) -> Iterator[str]:
    for requirement in metadata.requires("epagent") or ():
        if requirement.endswith(f'extra == "{extra}"'):
            yield re.split(r"[^\w.-]", requirement)[0]
