"""Lets a source run without a running agent, as in `epagent tap` and the conformance tests."""

import asyncio
import secrets
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import structlog

from epagent.ingest.message import Message, Reason


def apply_positions(positions: dict[str, Any], changes: Mapping[str, Any] | None) -> None:
    """Updates a source's positions. None deletes one."""
    for key, value in (changes or {}).items():
        if value is None:
            positions.pop(key, None)
        else:
            positions[key] = value


class StandaloneContext:
    """A `SourceContext` that hands each delivery to a function, and stores nothing."""

    def __init__(self, name: str, agent: str, receive: Callable[[Sequence[Message]], object]) -> None:
        self.name, self.agent, self._receive = name, agent, receive
        self.instance = secrets.token_hex(4)
        self.log = structlog.get_logger().bind(source=name)
        self.is_text, self.whole_cycles, self.temporary = True, False, True
        self.positions: dict[str, Any] = {}
        self.state_dir: Path | None = None
        self.show: Callable[[str], object] = self.log.info  # prints what a station sees in its PLC
        self.reached: Callable[[float], object] = lambda rate: None  # gets a station's polls a second

    async def deliver(self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None) -> None:
        apply_positions(self.positions, positions)
        self._receive(messages)

    def deliver_unhurried(
        self, messages: Sequence[Message], positions: Mapping[str, Any] | None = None
    ) -> asyncio.Future[None]:
        apply_positions(self.positions, positions)
        self._receive(messages)
        stored = asyncio.get_running_loop().create_future()
        stored.set_result(None)
        return stored

    def refused(self, reason: Reason, detail: str, count: int = 1) -> None:
        self.log.warning("refused", reason=reason, detail=detail, count=count)

    def cannot_read(self, problem: str) -> None:
        if problem:
            self.log.error("input cannot be read", problem=problem)
