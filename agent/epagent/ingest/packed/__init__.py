"""Files that must be unpacked or converted before they can be read."""

from epagent.ingest.packed.archives import Unpacked, is_packed, unpack
from epagent.ingest.packed.members import MissingExtra, UnpackedFile, UnpackError

__all__ = ["MissingExtra", "UnpackError", "Unpacked", "UnpackedFile", "is_packed", "unpack"]
