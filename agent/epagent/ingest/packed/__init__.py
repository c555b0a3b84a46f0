"""Files that must be unpacked or converted before they can be read."""

from epagent.ingest.packed.archives import Unpacked, is_packed, unpack
from epagent.ingest.packed.members import Member, MissingExtra, UnpackError

__all__ = ["Member", "MissingExtra", "UnpackError", "Unpacked", "is_packed", "unpack"]
