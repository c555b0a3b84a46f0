"""Converts what earlier releases stored, so that the rest of the code sees only today's records.

Release 0.1.0 wrote format 1, and release 0.2.0 wrote format 3. The migrations in schema.py upgrade the
tables. The records in them are converted here each time that they are read. A converter takes a record as
MessagePack, and returns it in today's form, or None if it has that form already.
"""

import msgspec
import numpy as np
from msgspec import msgpack

FIRST_WITH_CHECKSUMS = 2  # format versions
FIRST_WITH_INDEX = 3
FIRST_WITH_ANSWERS = 4
LEFTOVER_FILES = ("restoring.db",)  # in the state folder, after a failed restore

_NONE = msgspec.Raw(msgpack.encode(None))


class _Cycle(msgspec.Struct):
    """The one field of a baseline's cycle that only format 1 could set."""

    accepted: bool = False


class _Baseline(msgspec.Struct):
    """The fields of a baseline that show its format. Reading them copies no curves."""

    method: str
    cycles: list[_Cycle]
    detector: memoryview


def convert_baseline(data: bytes) -> bytes | None:
    """Format 1 fitted accepted cycles into the detector, and did not store the traits that lessons need.

    The detector is left as it is, so the baseline gives the same verdicts until its lessons are changed.
    """
    found = msgpack.decode(data, type=_Baseline)
    accepted = [at for at, cycle in enumerate(found.cycles) if cycle.accepted]
    if not accepted and (found.method != "full" or _has_traits(found.detector)):
        return None
    return msgpack.encode({"accepted": accepted} | msgpack.decode(data) | {"needs_refit": True})


def _has_traits(detector: memoryview) -> bool:
    try:
        return msgpack.decode(detector, type=dict[str, msgspec.Raw]).get("traits", _NONE) != _NONE
    except ValueError:  # it is damaged, which is reported when it is loaded
        return True


def convert_monitor(data: bytes) -> bytes | None:
    """Gives an active alarm the span of its bad cycles (new in format 2) and its causes (new after 0.2.0)."""
    record = msgpack.decode(data)
    alarm = record.get("alarm", {})
    verdict = alarm.get("raised_by")
    if not verdict or (alarm.get("latest") and alarm.get("causes")):
        return None
    if not alarm.get("latest"):
        alarm["latest"] = {"raised_by": verdict["id"], "last": alarm.get("latest_bad", "")}
    if not alarm.get("causes"):
        cause = {"verdict": verdict, "symptoms": [], "severity": verdict["score"] or 1.0}
        alarm["causes"] = [cause | {"acknowledged": alarm.get("acknowledged", False)}]
    return msgpack.encode(record)


def convert_waiting_cycle(data: bytes) -> bytes | None:
    """Earlier releases marked filled-in values beside the recording, with a byte for each and not a bit."""
    cycle = msgpack.decode(data)
    if not (cycle.get("filled") and cycle["recording"]):
        return None
    cycle["recording"]["filled"] = np.packbits(np.frombuffer(cycle.pop("filled"), bool)).tobytes()
    return msgpack.encode(cycle)


def names_broken_limit(reason: str, limit: str) -> bool:
    """Whether a verdict of release 0.2.0 broke this limit. It has no `deviation.limits`, only these words."""
    _, named, complaint = reason.partition(f'limit "{limit}": ')
    return bool(named) and not complaint.startswith("cannot be measured")
