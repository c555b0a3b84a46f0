"""Finds sources whose library is not installed, without importing it. An extra has its source type's name."""

import re
from collections.abc import Iterator
from importlib import metadata

from epagent.config.settings import Config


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
