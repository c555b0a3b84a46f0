"""Takes cycles that come whole."""

from epagent.ingest.cycles.assembly import Assembler
from epagent.ingest.cycles.progress import Open
from epagent.ingest.cycles.rows import Rows, Run


class ByMessage(Assembler):
    """A message or a file is a cycle, and so is any one record that holds arrays."""

    def _cut_run(self, run: Run) -> None:
        cycle = self._state.open.get(run.origin)
        if cycle and run.cycle != cycle.id and self._is_next_part(cycle, run):
            self._close(run.origin)
        self._add(run.origin, run, run.rows).rows_with_id += len(run.rows) if run.cycle else 0
        if run.whole and not self._layout.long:
            self._close(run.origin)

    def _is_next_part(self, cycle: Open, run: Run) -> bool:
        """Rows without an id may be a part that has none, or the rest of one that names it only once."""
        if run.cycle:
            return True
        is_fixed = self._layout.resample is None and not self._layout.is_split
        return is_fixed and cycle.rows_with_id == cycle.count >= (self._layout.samples or 0)

    def _end_message(self, origin: str) -> None:
        if origin in self._state.open:
            self._close(origin)

    def _is_redelivery(self, cycle_id: str, rows: Rows) -> bool:
        earlier = self._earlier(cycle_id) if cycle_id else None
        if earlier is None or not earlier.is_repeated_by(rows):
            return False
        self._turn_away("repeated", f"cycle {cycle_id} came again", len(rows))
        return True
