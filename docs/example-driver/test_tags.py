import json
import threading
from socketserver import StreamRequestHandler, ThreadingTCPServer

from epagent_tags import TagSettings, TagStation

from epagent.plugin.testing import check_station

TAGS = {"Count": 0, "Force": [0.0] * 20, "Result": 0, "Done": 0}


class Controller(StreamRequestHandler):
    def handle(self):
        for request in map(json.loads, self.rfile):
            TAGS.update(request.get("set", {}))
            found = {name: TAGS[name] for name in request.get("get", []) if name in TAGS}
            self.wfile.write(json.dumps({"ok": True} if "set" in request else found).encode() + b"\n")


def test_it_conforms():
    with ThreadingTCPServer(("127.0.0.1", 0), Controller) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        settings = TagSettings(
            host="127.0.0.1",
            port=server.server_address[1],
            trigger="counter",
            read={"counter": "Count", "force": "Force"},
            write={"result": "Result", "done": "Done"},
        )
        check_station(TagStation, settings, get=TAGS.get, put=TAGS.__setitem__)
        server.shutdown()
