"""Holds each release's promises: its programs keep working, and what it stored opens whole.

Each folder named after a version is what that release made, and never changes. `make.py` adds one. The folder
`format-2` holds the one format of stored state that no numbered release wrote.
"""

import gzip
import json
from pathlib import Path

HERE = Path(__file__).parent
STEP = " > "  # between the parts of a name in a surface
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.json"))
WITH_LESSONS = sorted(path.parent for path in HERE.glob("*/shop"))


def unpack(release, pattern, folder):
    for packed in release.glob(f"{pattern}.gz"):
        target = folder / packed.relative_to(release).with_suffix("")
        target.parent.mkdir(exist_ok=True)
        target.write_bytes(gzip.decompress(packed.read_bytes()))


def read_packed(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def holds(present, released):
    """Whether all that was released is there. Later releases may add fields."""
    if isinstance(released, dict):
        return all(key in present and holds(present[key], value) for key, value in released.items())
    if isinstance(released, list):
        return len(present) == len(released) and all(map(holds, present, released))
    return present == released
