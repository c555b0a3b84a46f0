"""Holds each release's promises: its programs keep working, and what it stored opens whole.

Each folder named after a version is what that release made, and never changes. `make.py` adds one.
"""

from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.json"))
