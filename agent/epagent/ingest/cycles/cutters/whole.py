"""Takes cycles that come whole."""

from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.rows import Rows, Run


class ByMessage(Assembler):
    """A message or a file is a cycle, and so is any one record that holds arrays."""

    def _cut_run(self, run: Run) -> None:
        cycle = self._state.open.get(run.origin)
        if cycle and run.cycle and run.cycle != cycle.id:
            self._close(run.origin)
        self._add(run.origin, run, run.rows)
        if run.whole and not self._layout.long:
            self._close(run.origin)

    def _end_message(self, origin: str) -> None:
        if origin in self._state.open:
            self._close(origin)

    def _is_redelivery(self, cycle_id: str, rows: Rows) -> bool:
        earlier = self._earlier(cycle_id) if cycle_id else None
        if earlier is None or not earlier.is_repeated_by(rows):
            return False
        self._turn_away("repeated", f"cycle {cycle_id} came again", len(rows))
        return True
