"""PLCs on libmodbus, over TCP and over a pseudo-terminal."""

import ctypes
import fcntl
import hashlib
import mmap
import os
import re
import signal
import struct
import subprocess
import tempfile
import termios
import tty
import weakref
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.support import free_port

SIZE = 32768
_RECORD = 256
_WRITE_COIL, _WRITE_REGISTER, _WRITE_REGISTERS = 5, 6, 16
_COUNTS = "requests applied last_unit"
_FAULTS = "refuse_from refuse_to refuse_with most_registers reply_twice"


class Memory(ctypes.Structure):
    _fields_ = (
        *((table, ctypes.c_uint16 * SIZE) for table in ("holding", "input")),
        *((table, ctypes.c_uint8 * SIZE) for table in ("coil", "discrete")),
        *((name, ctypes.c_uint32) for name in f"{_COUNTS} {_FAULTS}".split()),
    )


class Point(NamedTuple):
    table: str
    start: int
    kind: str
    length: int | None

    @property
    def dtype(self):
        return np.dtype(f">{self.kind[0]}{int(self.kind[1:]) // 8}")

    @property
    def end(self):
        if self.kind == "bool":
            return self.start + 1
        size = self.length + 1 if self.kind == "text" else (self.length or 1) * self.dtype.itemsize
        return self.start + size // 2

    def cells(self, value):
        if self.kind == "bool":
            return [int(value)]
        if self.kind == "text":
            data = value.encode("latin-1").ljust(2 * (self.end - self.start), b"\0")
        else:
            data = np.array(value, self.dtype).tobytes()
        return np.frombuffer(data, ">u2")

    def value(self, cells):
        if self.kind == "bool":
            return bool(cells[0])
        data = np.array(cells, ">u2").tobytes()
        if self.kind == "text":
            return data.rstrip(b"\0").decode("latin-1")
        values = np.frombuffer(data, self.dtype).tolist()
        return values if self.length else values[0]


def _server():
    source = Path(__file__).with_name("modbus_server.c")
    cache = Path(tempfile.gettempdir(), f"epagent-tests-{os.getuid()}")
    cache.mkdir(exist_ok=True)
    program = cache / f"modbus-{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}"
    with (cache / "modbus.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not program.exists():
            draft = program.with_suffix(".new")
            subprocess.run(["gcc", "-O1", "-Wall", "-o", draft, source, "-lmodbus"], check=True)
            draft.rename(program)
    return program


class _Libmodbus:
    """Points follow each other from 0, unless `starts` places them. A bool is a coil.

    `memory` has the four tables, the count of requests, and the switches for faults.
    """

    def __init__(self, folder, points, starts=None):
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self._file, self._journal = folder / "modbus.memory", folder / "modbus.journal"
        self._file.write_bytes(bytes(ctypes.sizeof(Memory)))
        self._journal.write_bytes(b"")
        with self._file.open("r+b") as file:
            self.memory = Memory.from_buffer(mmap.mmap(file.fileno(), 0))
        self._process = None
        self._points, self.addresses, free = {}, {}, {"holding": 0, "coil": 0}
        for name, form in points.items():
            kind, length = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", form).groups()
            table = "coil" if kind == "bool" else "holding"
            start = (starts or {}).get(name, free[table])
            self._points[name] = point = Point(table, start, kind, length and int(length))
            self.addresses[name] = f"coil:{start}" if kind == "bool" else f"{start}:{form}"
            free[table] = point.end

    def _launch(self, *arguments, descriptors=()):
        # In a group of its own, a stopped server is sent SIGHUP when its parent dies.
        self._process = subprocess.Popen(
            [_server(), self._file, self._journal, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=descriptors,
            process_group=0,
        )
        assert self._process.stdout.readline() == b"ready\n"
        return self

    def kill(self):
        process, self._process = self._process, None
        if process:
            process.kill()
            process.communicate()
            # The kill may have come between the journal and the memory.
            for table, start, cells in self.raw_writes()[self.memory.applied :]:
                self._table(table)[start : start + len(cells)] = cells
                self.memory.applied += 1

    def stall(self):
        self._process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self._process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self._process.send_signal(signal.SIGCONT)

    def refuse(self, start, end, code=2):
        """Answers every request that touches `start` to `end` - 1 with an exception."""
        self.memory.refuse_with, self.memory.refuse_from, self.memory.refuse_to = code, start, end

    def _table(self, name):
        return np.ctypeslib.as_array(getattr(self.memory, name))

    def set(self, **values):
        for name, value in values.items():
            point = self._points[name]
            cells = point.cells(value)
            assert len(cells) <= point.end - point.start, f"{name} cannot hold {value}"
            self._table(point.table)[point.start : point.start + len(cells)] = cells

    def get(self, name):
        point = self._points[name]
        return point.value(self._table(point.table)[point.start : point.end])

    def raw_writes(self):
        """The table, start and cells of each request."""
        journal, writes = self._journal.read_bytes(), []
        for offset in range(0, len(journal) - _RECORD + 1, _RECORD):
            function, start, word = struct.unpack_from(">BHH", journal, offset)
            if function == _WRITE_COIL:
                writes.append(("coil", start, [int(bool(word))]))
            elif function == _WRITE_REGISTER:
                writes.append(("holding", start, [word]))
            else:
                assert function == _WRITE_REGISTERS, f"a client used function {function}"
                writes.append(("holding", start, list(struct.unpack_from(f">{word}H", journal, offset + 6))))
        return writes

    def writes(self):
        places = {(point.table, point.start): (name, point) for name, point in self._points.items()}
        writes = []
        for table, first, cells in self.raw_writes():
            start, end = first, first + len(cells)
            while start < end:
                name, point = places.get((table, start), (None, None))
                if not point or point.end > end:
                    writes.append((None, cells))
                    break
                writes.append((name, point.value(cells[start - first : point.end - first])))
                start = point.end
        return writes


class LibmodbusTcp(_Libmodbus):
    def __init__(self, folder, points, starts=None):
        super().__init__(folder, points, starts)
        self.port = free_port()
        self.keys = {"type": "modbus", "host": "127.0.0.1", "port": self.port, "word_order": "big"}

    def start(self):
        return self._launch("tcp", self.port)


class LibmodbusRtu(_Libmodbus):
    """The line outlives the server, as a cable does. So a kill shows only as silence."""

    def __init__(self, folder, points, starts=None, unit=1):
        super().__init__(folder, points, starts)
        self._unit = unit
        self._far_end, self.near_end = os.openpty()
        tty.setraw(self.near_end)
        for end in (self._far_end, self.near_end):
            weakref.finalize(self, os.close, end)
        self.port = os.ttyname(self.near_end)
        self.keys = {
            "type": "modbus",
            "port": self.port,
            "baud": 115200,
            "unit_id": unit,
            "word_order": "big",
        }

    def start(self):
        termios.tcflush(self._far_end, termios.TCIFLUSH)  # a device that was off heard nothing
        return self._launch("rtu", self._far_end, self._unit, descriptors=[self._far_end])
