"""feed.py RECORDING LOG [--sync]: appends a recording's cycles to a log, as a machine would."""

import os
import sys
import time

SAMPLES, PAUSE = 15, 0.1

recording, path, *sync = sys.argv[1:]
with open(recording, "rb") as source, open(path, "ab", buffering=0) as log:  # noqa: PTH123
    if sync:
        source.seek(log.tell())  # it goes on where the power cut stopped it
    while cycle := b"".join(source.readline() for _ in range(SAMPLES)):
        log.write(cycle)
        if sync:
            os.fsync(log.fileno())
        time.sleep(PAUSE)
