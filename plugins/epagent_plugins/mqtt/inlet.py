"""Splits the bytes from a broker into packets, and bounds the memory that one can take."""

from epagent.plugin import MESSAGE_BYTES

# Room for the longest topic, and still enough payload for the agent to refuse it as too large.
KEPT_BYTES = MESSAGE_BYTES + 2**17


def _encode_length(length: int) -> bytes:
    return bytes([length]) if length < 128 else bytes([length & 127 | 128]) + _encode_length(length >> 7)


class Inlet:
    """paho would hold a packet of up to 256 MB. Here the end of an oversized one is cut off unread."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._discard = 0

    def feed(self, data: bytes) -> bytes:
        """Returns the packets that are now whole."""
        skipped = min(self._discard, len(data))
        self._discard -= skipped
        buffer, whole = self._buffer, 0
        buffer += data[skipped:]
        size = len(buffer)
        while whole + 1 < size:
            body, length = whole + 2, buffer[whole + 1] & 127
            while buffer[body - 1] & 128 and body < min(size, whole + 5):
                length |= (buffer[body] & 127) << 7 * (body - whole - 1)
                body += 1
            if buffer[body - 1] & 128 and body < whole + 5:
                break
            end = body + min(length, KEPT_BYTES)
            if end > size:
                break
            if length > KEPT_BYTES:
                self._discard = max(0, body + length - size)
                del buffer[end : body + length]
                encoded = _encode_length(KEPT_BYTES)
                buffer[whole + 1 : body] = encoded
                end, size = whole + 1 + len(encoded) + KEPT_BYTES, len(buffer)
            whole = end
        packets = bytes(buffer[:whole])
        del buffer[:whole]
        return packets
