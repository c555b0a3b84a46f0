"""The cycles that wait for a calibration. Being in the state, they take no memory and survive a crash."""

import numpy as np

from epagent.ingest.cycles.assembly import Cycle
from epagent.store.records import Recording, WaitingCycle
from epagent.store.shelf import Shelf


class Waiting:
    def __init__(self, stored: Shelf[WaitingCycle]) -> None:
        self._stored = stored
        numbers = sorted(map(int, stored.names()))
        self._first, self._end = (numbers[0], numbers[-1] + 1) if numbers else (0, 0)

    def __len__(self) -> int:
        return self._end - self._first

    def add(self, cycle: Cycle) -> None:
        curves = cycle.curves
        recording = Recording.of(cycle.id, curves) if curves else None
        stored = WaitingCycle(cycle.id, cycle.recipe, cycle.problem, recording, findings=cycle.findings)
        self._stored.put(self._end, stored)
        self._end += 1

    def pop(self) -> Cycle:
        """The oldest."""
        stored = self._stored[self._first]
        self._stored.put(self._first, None)
        self._first += 1
        curves = stored.recording.curves if stored.recording else None
        if curves and stored.filled:
            curves = curves._replace(filled=np.frombuffer(stored.filled, bool).reshape(curves.values.shape))
        return Cycle(stored.id, stored.recipe, curves, stored.problem, stored.findings)

    def spoil(self, problem: str) -> None:
        for _ in range(len(self)):
            self.add(self.pop()._replace(curves=None, problem=problem, findings=()))
