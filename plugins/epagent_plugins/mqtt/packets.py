"""Splits the bytes from a broker into packets, and parses those that carry messages.

paho would buffer a packet of up to 256 MB, and takes longer to parse a message than all later steps together.
"""

import time
from typing import NamedTuple

from epagent.plugin import MESSAGE_BYTES

# Room for the longest topic, and still enough payload for the agent to refuse it as too large.
KEPT_BYTES = MESSAGE_BYTES + 2**17
_PUBLISH = 3


class Publication(NamedTuple):
    """One message from the broker."""

    topic: str
    payload: bytes
    number: bytes  # the packet id; empty at QoS 0
    repeat: bool  # the DUP flag
    retained: bool
    arrived: float
    qos_2: bool = False  # never asked for, but Aedes sends it all the same


def acknowledgement(message: Publication) -> bytes:
    """Returns the PUBACK or PUBREC packet. Until it has that, the broker keeps the message."""
    if not message.number:
        return b""
    return (b"\x50\x02" if message.qos_2 else b"\x40\x02") + message.number


def _length_at(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """Returns a variable-length integer, and where it ends. Raises IndexError if it is not all there."""
    length = 0
    for shift in (0, 7, 14, 21):
        byte = data[at]
        at += 1
        length |= (byte & 127) << shift
        if byte < 128:
            return length, at
    raise ValueError("a length of more than four bytes")


class PacketSplitter:
    """Cuts a stream of bytes into packets. The end of an oversized packet is dropped unread."""

    def __init__(self, *, has_properties: bool) -> None:
        self._has_properties = has_properties
        self._buffer = bytearray()
        self._discard = 0

    def feed(self, data: bytes) -> list[Publication | bytes]:
        """Returns the packets that are now complete. Raises ValueError if the bytes are not MQTT."""
        skipped, now = min(self._discard, len(data)), time.monotonic()
        self._discard -= skipped
        buffer, start = self._buffer, 0
        buffer += data[skipped:]
        packets: list[Publication | bytes] = []
        while True:
            try:
                length, body = _length_at(buffer, start + 1)
            except IndexError:
                break
            end = body + min(length, KEPT_BYTES)
            if end > len(buffer):
                break
            if buffer[start] >> 4 == _PUBLISH:
                packets.append(self._publication(buffer[start], bytes(buffer[body:end]), now))
            else:
                packets.append(bytes(buffer[start:end]))
            start = body + length
        self._discard += max(0, start - len(buffer))
        del buffer[:start]
        return packets

    def _publication(self, flags: int, body: bytes, now: float) -> Publication:
        topic_end = 2 + int.from_bytes(body[:2])
        number_end = payload = topic_end + (2 if flags & 6 else 0)
        shortest = number_end + 1 if self._has_properties else number_end
        if flags & 6 == 6 or shortest > len(body):
            raise ValueError("a message that is cut short, or at a QoS that does not exist")
        if self._has_properties:
            length, properties = _length_at(body[number_end : number_end + 4] + b"\0", 0)
            payload += properties + length
        topic = body[2:topic_end].decode(errors="replace")
        number = body[topic_end:number_end]
        repeat, retained = bool(flags & 8), bool(flags & 1)
        return Publication(topic, body[payload:], number, repeat, retained, now, bool(flags & 4))
