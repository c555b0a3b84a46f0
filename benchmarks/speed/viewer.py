"""Open pages, as web/static/live.js keeps them: each asks every second, and loads itself after a change."""

import json
import sys
import time
from itertools import cycle
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

port, *paths = sys.argv[1:]
versions, opener = {}, build_opener(ProxyHandler({}))


def get(path: str) -> bytes:
    with opener.open(f"http://127.0.0.1:{port}{path}") as response:
        return response.read()


print("ready", flush=True)
for page, path in cycle(enumerate(paths)):
    due = time.monotonic() + 1 / len(paths)
    version = json.loads(get(f"/changes?{urlsplit(path).query}"))["version"]
    if version != versions.get(page):
        versions[page] = version
        get(path)
    time.sleep(max(0, due - time.monotonic()))
