"""The file source's reader with the real decoder, one scan at a time."""

from epagent.ingest.format_settings import Format
from epagent.ingest.formats.decoder import Decoder
from epagent.ingest.table import Table
from epagent.plugin.standalone_context import apply_positions
from epagent_plugins.file.reader import Reader
from epagent_plugins.file.settings import FileSettings


class Watch:
    def __init__(self, pattern, whole=False, **settings):
        self._settings, self._whole = FileSettings(**{"path": pattern, "settle": 0} | settings), whole
        self.positions, self.refusals = {}, []
        self._decoder = Decoder(
            Format(format="csv"), ["v"], [], lambda reason, *_: self.refusals.append(reason)
        )
        self.restart()

    def restart(self):
        self.reader = Reader(self._settings, self.positions, whole=self._whole, is_text=True)
        return self

    def scan(self):
        """The values that are new."""
        values = []
        while True:
            messages, changes = self.reader.next_batch()
            apply_positions(self.positions, changes)
            values += (
                int(v) for t in self._decoder.decode(messages) if isinstance(t, Table) for v in t.cells("v")
            )
            if not self.reader.has_more:
                return values
