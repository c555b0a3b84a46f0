"""python-snap7's server on a memory file. Its arguments are those of s7_server.cpp."""

import fcntl
import logging
import mmap
import sys
import threading
from pathlib import Path

from snap7.datatypes import S7Area
from snap7.server import Server

AREA_BYTES = 65536
PLAIN_AREA_BYTES = 256


class LoggingServer(Server):
    def __init__(self, log_path, pdu_size):
        super().__init__(log=False)
        self.log_path, self.pdu_size = log_path, pdu_size

    def _handle_setup_communication(self, request):
        agreed = min(self.pdu_size, request["parameters"]["pdu_length"])
        return super()._handle_setup_communication(request)[:-2] + agreed.to_bytes(2)

    def _process_request(self, request, client):
        if request[10] != 5:
            return super()._process_request(request, client)
        with Path(self.log_path).open("a") as log:
            fcntl.flock(log, fcntl.LOCK_EX)
            reply = super()._process_request(request, client)
            if reply[-1] == 0xFF:
                print(request.hex(), file=log, flush=True)
        return reply

    def _parse_write_address(self, request):
        """The library's server takes a bit for its whole byte, which no PLC does."""
        area, block, start, count, data = super()._parse_write_address(request)
        item = request["raw_parameters"][2:]
        if item[3] == 1 and (byte := self._read_from_memory_area(area, block, start, 1)[1]):
            bit = item[-1] & 7
            data = bytearray([byte[0] & ~(1 << bit) | (data[0] & 1) << bit])
        return area, block, start, count, data


def main(port, memory_path, log_path, block_bytes, pdu_size):
    logging.disable()
    with Path(memory_path).open("r+b") as file:
        memory = memoryview(mmap.mmap(file.fileno(), 0))
    server = LoggingServer(log_path, int(pdu_size))
    for index, key in enumerate([(S7Area.DB, 10), (S7Area.MK, 0), (S7Area.PE, 0), (S7Area.PA, 0)]):
        # `register_area` would make a copy.
        server.memory_areas[key] = memory[index * AREA_BYTES :][
            : PLAIN_AREA_BYTES if index else int(block_bytes)
        ]
        server.area_locks[key] = threading.Lock()
    server.start_to("127.0.0.1", int(port))
    print("listening", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
