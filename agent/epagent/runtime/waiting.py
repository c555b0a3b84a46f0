"""The cycles that wait for a calibration. Being in the state, they take no memory and survive a crash."""

import msgspec
import numpy as np
from msgspec import msgpack

from epagent.ingest.assembly import Cycle
from epagent.runtime.baseline import Recording
from epagent.store.state import State


class _Stored(msgspec.Struct):
    id: str
    recipe: str
    problem: str
    recording: Recording | None
    filled: bytes | None


class Waiting:
    def __init__(self, state: State, monitor: str) -> None:
        self._state, self._owner = state, f"waiting/{monitor}"
        numbers = sorted(map(int, state.items(self._owner)))
        self._first, self._end = (numbers[0], numbers[-1] + 1) if numbers else (0, 0)

    def __len__(self) -> int:
        return self._end - self._first

    def add(self, cycle: Cycle) -> None:
        shape = cycle.shape
        recording = Recording.of(cycle.id, shape) if shape else None
        filled = shape.filled.tobytes() if shape and shape.filled is not None else None
        stored = _Stored(cycle.id, cycle.recipe, cycle.problem, recording, filled)
        self._state.put(self._owner, str(self._end), msgpack.encode(stored))
        self._end += 1

    def take(self) -> Cycle:
        stored = msgpack.decode(self._state.get(self._owner, str(self._first)) or b"", type=_Stored)
        self._state.put(self._owner, str(self._first), None)
        self._first += 1
        shape = stored.recording.shape if stored.recording else None
        if shape and stored.filled:
            shape = shape._replace(filled=np.frombuffer(stored.filled, bool).reshape(shape.values.shape))
        return Cycle(stored.id, stored.recipe, shape, stored.problem)

    def spoil(self, problem: str) -> None:
        for _ in range(len(self)):
            self.add(self.take()._replace(shape=None, problem=problem))
