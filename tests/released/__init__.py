"""Holds each release's promises: its programs keep working, and what it stored opens whole.

Each folder named after a version is what that release made, and never changes. `make.py` adds one.
"""

import gzip
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.json"))


def unpack(release, pattern, folder):
    for packed in release.glob(f"{pattern}.gz"):
        target = folder / packed.relative_to(release).with_suffix("")
        target.parent.mkdir(exist_ok=True)
        target.write_bytes(gzip.decompress(packed.read_bytes()))
