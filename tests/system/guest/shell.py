"""Runs the host's commands in the guest, one JSON line each way, over the virtio serial port."""

import json
import subprocess
from pathlib import Path

port = next(Path("/dev").glob("vport*")).open("r+b", buffering=0)
requests = open(port.fileno(), "rb", closefd=False)  # noqa: SIM115
replies = open(port.fileno(), "wb", closefd=False)  # noqa: SIM115


def reply(**fields):
    replies.write(json.dumps(fields).encode() + b"\n")
    replies.flush()


reply()
for line in requests:
    request = json.loads(line)
    done = subprocess.run(
        request["command"], shell=True, input=request["input"], capture_output=True, errors="replace"
    )
    reply(code=done.returncode, out=done.stdout, err=done.stderr)
