"""A file that is still being uploaded is read once it has its real name."""

import os

import pytest

from epagent.cli.recordings import files_in
from epagent.plugin.standalone_context import apply_positions
from epagent_plugins.file.reader import Reader
from epagent_plugins.file.settings import FileSettings


class Folder:
    def __init__(self, path, *, whole=True):
        self._positions, self.refusals = {}, []
        self._reader = Reader(FileSettings(path=path, settle=0), self._positions, whole=whole, is_text=True)

    def read(self):
        """The name and bytes of what is new."""
        found = []
        for _ in range(3):
            messages, changes = self._reader.next_batch()
            apply_positions(self._positions, changes)
            self.refusals += self._reader.refusals
            found += [(m.origin.rpartition("/")[2], m.data) for m in messages if m.data]
        return found


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("pattern", ["", "*", "up*.csv*"])
@pytest.mark.parametrize("ending", [".filepart", ".part", ".TMP", ".crdownload"])
def test_half_an_upload_is_not_read(tmp_path, ending, pattern, whole):
    folder, upload = Folder(tmp_path / pattern, whole=whole), tmp_path / f"up.csv{ending}"
    upload.write_bytes(b"v\n1\n")
    assert folder.read() == []
    upload.write_bytes(b"v\n1\n2\n")
    upload.rename(tmp_path / "up.csv")
    assert (folder.read(), folder.refusals) == ([("up.csv", b"v\n1\n2\n")], [])


def test_an_abandoned_upload_is_counted_once_and_read_if_the_pattern_names_it(tmp_path):
    (tmp_path / "7.part").write_bytes(b"v\n1\n")
    os.utime(tmp_path / "7.part", (1, 1))
    folder = Folder(tmp_path)
    assert folder.read() == [] and [reason for reason, _ in folder.refusals] == ["skipped"]
    assert Folder(tmp_path / "*.part").read() == [("7.part", b"v\n1\n")]


def test_the_commands_skip_an_upload_aloud(tmp_path, capfd):
    for name in ("1.csv", "2.csv.filepart"):
        (tmp_path / name).write_bytes(b"v\n1\n")
    assert files_in(tmp_path) == [tmp_path / "1.csv"] and "not finished" in capfd.readouterr().err
