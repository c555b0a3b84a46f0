"""Turns bytes, cut anywhere and in any usual encoding, into whole lines of text."""

import codecs
import json
import re
from collections.abc import Collection
from operator import itemgetter
from typing import Literal

import msgspec

from epagent.ingest import capacity
from epagent.ingest.message import Message, Refuse, excerpt, place

NOISE_HINT = "it looks like line noise, a wrong baud rate or binary data"
CUT_LINE = "the agent joined in the middle of this line, so its beginning may be missing"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# The first is the default. Another is used only if more of the configured names are found with it.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp850",
    "mac-roman",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
)
_CONTROLS = bytes(set(range(32)) - set(b"\t\n"))
_CONTROL = re.compile(f"[{re.escape(_CONTROLS.decode())}]")
_PADDING = "\0\x02\x03\x0c\x1a\ufeff"
_NOISE_SAMPLE = 1024
_NOISY_CONTROLS = 5  # a line with this many different control characters is noise
_HOLE = "\0" * 256  # as a power cut leaves in a file, where it may join two rows
_AS_DAMAGE = {0x0B: 0xFFFD, 0x0C: 0xFFFD}  # float() would take these for spaces
_STX = b"\x02"
_FRAME_END = re.compile(rb"(?<=[!-~])[ ]*+([\0\x03\x04\x0c\x17\x1e])(?!\1)")  # as devices end their readings
_UNENDED_FRAMES = 30  # this many readings in one line show that no line end will come
_CHECKSUM_BYTES = 2


class StreamState(msgspec.Struct, omit_defaults=True):
    """How far the framing of a stream has come. A parser that must remember more makes a subclass.

    The fields are stored, so their stored names must stay, and a new one needs a default.
    """

    codec: str = ""
    code_page: str = ""  # for lines that are not UTF-8
    typed: Literal["", "sheet", "columns", "aligned"] = ""  # the kind of table, if the stream is typed rows
    live: bool = False  # the stream was joined under way, as a serial line is
    line: int = 0  # how many lines have been parsed
    undecoded: bytes = b""  # a part of a character, or too few bytes to show the encoding
    tail: bytes = b""  # the unfinished line or frame
    after_cr: bool = False
    skipping: bool = False  # the unfinished line has been read or refused already
    has_stx: bool = False  # frames begin with STX
    unended_pieces: int = 0  # how many pieces have come since the last line end
    cut_line: int = 0  # the number of a line that may have lost its beginning

    def rejoin(self, *, mid_line: bool) -> None:
        """Drops the unfinished reading, because the next bytes do not continue it."""
        self.undecoded = self.tail = b""
        self.skipping, self.has_stx, self.unended_pieces = False, False, 0
        self.cut_line = self.line + 1 if mid_line else 0

    def next_message(self) -> None:
        """Prepares for the next whole message on the same topic."""
        self.rejoin(mid_line=False)
        self.codec, self.line, self.after_cr = "", 0, False

    def follow(self, earlier: "StreamState") -> None:
        """Takes over what a rotated file inherits from the file before it."""

    def took_unended_line(self, line: str) -> None:
        """Notes that the tail was read during a pause, before its line end came."""
        self.tail, self.unended_pieces = b"", 0

    def skip_line(self) -> None:
        """Drops the tail, and all that comes before the next line end."""
        self.tail, self.skipping = b"", True

    def end_skipped_line(self, rest: str) -> str:
        """Takes the rest of the skipped line, and returns what is wrong with it, if anything."""
        self.skipping = False
        return ""


def detect_codec(start: bytes) -> str:
    for mark, codec in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return codec
    if (
        len(start) >= 4
        and (start[0] == start[2] == 0) != (start[1] == start[3] == 0)
        and start[:4].count(0) == 2
    ):
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def decode_file(data: bytes) -> str:
    """Decodes a small text file, however an editor has saved it."""
    try:
        text = data.decode(detect_codec(data))
    except UnicodeDecodeError:
        text = data.decode(_CODE_PAGES[0], "replace")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def frame_end_in(data: bytes) -> tuple[str, int]:
    """The control character that most often follows text, as ETX does, and how often."""
    marks = b"".join(_FRAME_END.findall(data))
    return max(
        ((chr(mark), marks.count(mark)) for mark in sorted(set(marks))), key=itemgetter(1), default=("", 0)
    )


def terminator_of(sample: bytes) -> str:
    """The control character that ends a sample's readings. Empty if line ends do."""
    start = sample[: 2**16]
    mark, count = frame_end_in(start)
    has_lines = 2 * max(start.count(b"\n"), start.count(b"\r")) > count
    is_text = _count_controls(start) < 3 * count + 3 and not _is_wide(detect_codec(start))
    return mark if count > 2 and is_text and not has_lines else ""


def terminator_hint(data: bytes) -> str:
    """Advises what to set where readings end in something other than a line end."""
    if mark := frame_end_in(data[-_NOISE_SAMPLE:])[0]:
        return f"set terminator = {json.dumps(mark)} for the source"
    return "set the source's `terminator` to what ends a reading"


def has_controls(text: str) -> bool:
    return bool(_CONTROL.search(text))


def refuse_noise(refuse: Refuse, line: str, where: str) -> None:
    """Refuses a line that has control characters."""
    hint = terminator_hint(line.encode()) if "\x03\x02" in line else NOISE_HINT
    refuse("noise", f"{where}: {excerpt(line)} is not text; {hint}")


class LineFramer:
    """Cuts a stream at its line ends, or at the configured terminator."""

    def __init__(
        self, encoding: str | None, names: Collection[str], refuse: Refuse, terminator: str | None = None
    ) -> None:
        self._terminator = (terminator or "").encode()
        self._encoding = codecs.lookup(encoding).name if encoding else ""
        self._foreign_names = [name.casefold() for name in names if not name.isascii()]
        self._refuse = refuse

    def lines(self, stream: StreamState, message: Message, *, final: bool) -> str:
        """The lines that this message completes, each with a line feed. Plain noise becomes an empty line."""
        data, unfinished = self._wide_to_utf8(stream, message, final), b""
        if self._terminator:
            data, unfinished = self._frames_as_lines(stream, stream.tail + data, message.origin, final)
            stream.tail = b""
        if stream.after_cr and data:
            data, stream.after_cr = data.removeprefix(b"\n"), False
        if b"\r" in data:
            stream.after_cr = data.endswith(b"\r")
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = len(data) if final else data.rfind(b"\n") + 1
        if end or final:
            data, stream.tail, stream.unended_pieces = stream.tail + data[:end], data[end:], 0
            if stream.skipping:
                data = self._without_first_line(stream, data, message.origin)
        else:
            data, stream.tail = b"", stream.tail + data
        stream.tail += unfinished
        stream.unended_pieces += bool(stream.tail and message.data)
        text = self._clean(stream, message, data) if data else ""
        if len(stream.tail) >= _UNENDED_FRAMES:  # a shorter one is within every bound
            self._bound_tail(stream, place(message.origin, stream.line + text.count("\n") + 1))
        return text

    def _frames_as_lines(
        self, stream: StreamState, data: bytes, origin: str, final: bool
    ) -> tuple[bytes, bytes]:
        """The whole frames, each with a line end, and the rest. A checksum between frames is left out."""
        *frames, rest = data.split(self._terminator)
        if final and not stream.has_stx and _STX not in data:
            frames, rest = [*frames, rest] if rest else frames, b""
        lines = []
        for frame in frames:
            before, stx, body = frame.rpartition(_STX)
            if not stx and stream.has_stx:
                before, body = _STX + body.strip(), b""
            stream.has_stx |= bool(stx)
            self._refuse_unframed(before, origin)
            lines.append(body.rstrip(b"\r\n") + b"\n")
        if final:
            self._refuse_unframed(rest, origin)
        return b"".join(lines), b"" if final else rest

    def _refuse_unframed(self, data: bytes, origin: str) -> None:
        between, *begun = data.split(_STX)
        if count := sum(map(bool, begun)) + (len(between.strip()) > _CHECKSUM_BYTES):
            problem = (
                f"{excerpt(data.strip(_STX).decode(errors='replace'))} lacks its STX or its `terminator`"
            )
            self._refuse("unreadable", f"{origin}: {problem}", count)

    def _without_first_line(self, stream: StreamState, data: bytes, origin: str) -> bytes:
        rest, line_end, others = data.partition(b"\n")
        if problem := stream.end_skipped_line(self.decode(stream, rest)):
            self._refuse("unreadable", f"{place(origin, stream.line + 1)}: {problem}")
        return line_end + others

    def decode(self, stream: StreamState, data: bytes) -> str:
        if stream.codec != "utf-8" and not _is_wide(stream.codec):
            return data.decode(stream.codec, "replace")
        try:
            return data.decode()
        except UnicodeDecodeError:
            return "\n".join(self._decode_line(stream, line) for line in data.split(b"\n"))

    def _decode_line(self, stream: StreamState, line: bytes) -> str:
        try:
            return line.decode()
        except UnicodeDecodeError:
            if self._foreign_names and not stream.code_page:
                texts = {page: line.decode(page, "replace").casefold() for page in _CODE_PAGES}
                found = {page: sum(n in text for n in self._foreign_names) for page, text in texts.items()}
                stream.code_page = max(found, key=found.__getitem__) if any(found.values()) else ""
            return line.decode(stream.code_page or _CODE_PAGES[0], "replace")

    def _wide_to_utf8(self, stream: StreamState, message: Message, final: bool) -> bytes:
        """Recodes UTF-16 and UTF-32 to UTF-8, in which a line end is one byte."""
        data, stream.undecoded = stream.undecoded + message.data, b""
        if not stream.codec:
            if len(data) < 4 and not final and not message.opening and not data.endswith((b"\n", b"\r")):
                stream.undecoded = data
                return b""
            # A live line has no beginning for a mark to be at, and its noise may look like one.
            found = "utf-8" if message.opening else detect_codec(data)
            given = {"utf-16": "utf-16-le", "utf-32": "utf-32-le", "utf-8-sig": "utf-8"}
            marked = _is_wide(found) or data.startswith(codecs.BOM_UTF8)
            stream.codec = found if marked else given.get(self._encoding, self._encoding) or found
        if not _is_wide(stream.codec):
            return data
        decoder = codecs.getincrementaldecoder(stream.codec)("replace")
        text = decoder.decode(data, final)
        stream.undecoded = decoder.getstate()[0]
        return text.encode()

    def _clean(self, stream: StreamState, message: Message, data: bytes) -> str:
        text = self.decode(stream, data if data.endswith(b"\n") else data + b"\n")
        if len(data) <= capacity.MESSAGE_BYTES and "\ufeff" not in text and not _count_controls(data):
            return text
        lines = [line.strip(_PADDING) for line in text.split("\n")]
        for at, line in enumerate(lines):
            where = place(message.origin, stream.line + at + 1)
            if len(line) > capacity.MESSAGE_BYTES:
                self._refuse_long_line(where)
                lines[at] = ""
            elif has_controls(line):
                lines[at] = line.translate(_AS_DAMAGE)
                if len(set(_CONTROL.findall(line))) >= _NOISY_CONTROLS or _HOLE in line or "\x03\x02" in line:
                    refuse_noise(self._refuse, line, where)
                    lines[at] = ""
        return "\n".join(lines)

    def _bound_tail(self, stream: StreamState, where: str) -> None:
        if len(stream.tail) > capacity.MESSAGE_BYTES:
            self._refuse_long_line(where)
        elif len(stream.tail) > _NOISE_SAMPLE and _is_noise(stream.tail[-_NOISE_SAMPLE:]):
            self._refuse("noise", f"{where}: no line end in {len(stream.tail)} bytes; {NOISE_HINT}")
        elif not self._terminator and (frames := _unended_frames(stream.tail)):
            problem = f"{frames} readings came with no line end; {terminator_hint(stream.tail)}"
            self._refuse("unreadable", f"{where}: {problem}", frames)
        else:
            return
        stream.skip_line()

    def _refuse_long_line(self, where: str) -> None:
        self._refuse("too_large", f"{where}: the line is longer than {capacity.MESSAGE_BYTES} bytes")


def _unended_frames(tail: bytes) -> int:
    """How many readings the unfinished line holds, or 0 while they are too few to be sure."""
    recent = tail[-_UNENDED_FRAMES * _NOISE_SAMPLE :]
    if _count_controls(recent) < _UNENDED_FRAMES or frame_end_in(recent)[1] < _UNENDED_FRAMES:
        return 0
    return frame_end_in(tail)[1]


def _is_wide(codec: str) -> bool:
    return codec.startswith(("utf-16", "utf-32"))


def _count_controls(data: bytes) -> int:
    return len(data) - len(data.translate(None, _CONTROLS))


def _is_noise(sample: bytes) -> bool:
    return _count_controls(sample) + sample.decode(errors="replace").count("\ufffd") > len(sample) // 2
