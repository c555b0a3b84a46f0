"""The PLC's side of the handshake, played on a counterpart's memory."""

import time

from tests.support import PATIENCE

RESULTS = {1: "ok", 2: "alarm", 3: "invalid", 4: "learning"}


class Program:
    """Uses the points `counter` or `flag`, `result` and `done`. `explain` says more when no answer comes."""

    def __init__(self, plc, explain=str):
        self.plc, self._explain = plc, explain
        self.is_flag = "flag" in plc.addresses
        self.count = 0

    def offer(self, count=None, **values):
        """Fills the buffer, and raises the trigger last."""
        self.count = self.count + 1 if count is None else count
        self.plc.set(**values)
        self.plc.set(**{"flag": True} if self.is_flag else {"counter": self.count})

    @property
    def is_answered(self):
        return self.plc.get("done") == (True if self.is_flag else self.count)

    def answer(self):
        """The result as it stood when the echo came. A flag's handshake is then taken to its end."""
        self._wait(lambda: self.is_answered, "an answer")
        result = RESULTS[self.plc.get("result")]
        if self.is_flag:
            self.plc.set(flag=False)
            self._wait(lambda: not self.plc.get("done"), "the echo to fall")
        return result

    def run(self, count=None, **values):
        self.offer(count, **values)
        return self.answer()

    def _wait(self, condition, what):
        """Looks as often as a PLC's task does."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, f"part {self.count} waited for {what}\n{self._explain()}"
            time.sleep(0.002)
