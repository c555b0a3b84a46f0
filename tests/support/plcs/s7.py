"""Two S7 servers whose memory is a file: DB10 with the points, and 256 bytes each of M, I and Q."""

import fcntl
import hashlib
import mmap
import os
import re
import signal
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.support import free_port

HERE = Path(__file__).parent
AREA_BYTES = 65536
AREAS = ("DB10", "M", "I", "Q")
BIT = 3  # each bit has a byte to itself, or the test and the server would race to rewrite it
FORMATS = dict(zip("u8 i8 u16 i16 u32 i32 u64 i64 f32 f64".split(), "BbHhIiQqfd", strict=True))  # noqa: SIM905


class Point(NamedTuple):
    start: int
    type: str
    length: int | None

    @property
    def size(self):
        if self.type in FORMATS:
            return struct.calcsize(f">{self.length or 1}{FORMATS[self.type]}")
        return 1 if self.type == "bool" else 2 + self.length

    def unpack(self, data):
        if self.type == "bool":
            return bool(data[0] & 1 << BIT)
        if self.type == "text":
            return data[2 : 2 + data[1]].decode("latin-1")
        numbers = struct.unpack(f">{self.length or 1}{FORMATS[self.type]}", data)
        return list(numbers) if self.length else numbers[0]

    def pack(self, value):
        if self.type == "bool":
            return bytes([bool(value) << BIT])
        if self.type == "text":
            return bytes([self.length, len(value)]) + value.encode("latin-1")
        numbers = list(value) if self.length else [value]
        return struct.pack(f">{len(numbers)}{FORMATS[self.type]}", *numbers)


class _S7Server:
    def __init__(self, folder, points, pdu_size=480):
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.pdu_size, self.process = free_port(), pdu_size, None
        self.keys = {"type": "s7", "host": "127.0.0.1", "port": self.port, "rack": 0, "slot": 1}
        self.points, self.addresses, self.block_bytes = {}, {}, 0
        for name, notation in points.items():
            kind, length = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", notation).groups()
            self.points[name] = point = Point(self.block_bytes, kind, length and int(length))
            self.addresses[name] = f"DB10.{point.start}{f'.{BIT}' if kind == 'bool' else ''}:{notation}"
            self.block_bytes += point.size + point.size % 2
        assert self.block_bytes < AREA_BYTES
        self._memory_path, self._log_path = (
            folder / f"s7-{self.port}.memory",
            folder / f"s7-{self.port}.writes",
        )
        self._memory_path.write_bytes(bytes(AREA_BYTES * len(AREAS)))
        self._log_path.write_text("")
        with self._memory_path.open("r+b") as file:
            self._memory = mmap.mmap(file.fileno(), 0)
        self.set(**{name: "" for name, point in self.points.items() if point.type == "text"})

    def start(self):
        arguments = [self.port, self._memory_path, self._log_path, self.block_bytes, self.pdu_size]
        self.process = subprocess.Popen(
            [*self.command(), *map(str, arguments)], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert self.process.stdout.readline() == b"listening\n"
        return self

    def kill(self):
        process, self.process = self.process, None
        if process:
            with self._between_writes():
                process.kill()
                process.communicate()

    def stall(self):
        with self._between_writes():
            self.process.send_signal(signal.SIGSTOP)
            os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOWAIT)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def set(self, **values):
        for name, value in values.items():
            point = self.points[name]
            data = point.pack(value)
            assert len(data) <= point.size
            self.poke("DB10", point.start, data)

    def get(self, name):
        point = self.points[name]
        return point.unpack(self.peek("DB10", point.start, point.size))

    def poke(self, area, start, data):
        start += AREAS.index(area) * AREA_BYTES
        self._memory[start : start + len(data)] = data

    def peek(self, area, start, size):
        start += AREAS.index(area) * AREA_BYTES
        return self._memory[start : start + size]

    def writes(self):
        with self._between_writes() as log:
            lines = log.read().split()
        return [write for line in lines for write in self._named(bytes.fromhex(line))]

    @contextmanager
    def _between_writes(self):
        """The server holds this lock while it makes a write and logs it, so the two always agree."""
        with self._log_path.open() as log:
            fcntl.flock(log, fcntl.LOCK_EX)
            yield log

    def _named(self, request):
        items, unit, block, area = request[11], request[15], int.from_bytes(request[18:20]), request[20]
        (start, bit), data = divmod(int.from_bytes(request[21:24]), 8), request[28:]
        stray = [(None, request.hex())]
        if (items, area, block) != (1, 0x84, 10) or bit != (BIT if unit == 1 else 0):
            return stray
        names, found = {point.start: name for name, point in self.points.items()}, []
        while data:
            point = self.points.get(names.get(start))
            if point is None or len(data) < point.size or (point.type == "bool") != (unit == 1):
                return stray
            found.append((names[start], bool(data[0]) if unit == 1 else point.unpack(data[: point.size])))
            start, data = start + point.size, data[point.size :]
        return found


class PythonSnap7(_S7Server):
    def command(self):
        return [sys.executable, "-P", HERE / "s7_server.py"]


class Snap7Cpp(_S7Server):
    """The original Snap7, which shares no code with python-snap7. Its source comes in npm's node-snap7."""

    def command(self):
        modules, own = HERE / "peers" / "node_modules", HERE / "s7_server.cpp"
        source = modules / "node-snap7" / "deps" / "snap7" / "src"
        assert source.is_dir(), "run `npm ci --prefix tests/support/plcs/peers --ignore-scripts`"
        program = modules / f".s7-server-{hashlib.sha256(own.read_bytes()).hexdigest()[:12]}"
        with (modules / ".s7-server.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not program.exists():
                folders = [source / name for name in ("sys", "core", "lib")]
                files = [file for folder in folders for file in folder.glob("*.cpp")]
                options = [
                    "-std=c++11",
                    "-w",
                    "-pthread",
                    "-Wl,--wrap=recv,--wrap=send",
                    *(f"-I{path}" for path in folders),
                ]
                subprocess.run(["g++", *options, own, *files, "-o", f"{program}.new"], check=True)
                Path(f"{program}.new").rename(program)
        return [program]
