import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import suppress

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support import PATIENCE, free_port, wait_for

MOSQUITTO = (
    None
    if os.environ.get("EPAGENT_NO_MOSQUITTO")
    else shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
)


class Broker:
    """Mosquitto on loopback where it is installed, and the demo's broker otherwise."""

    def __init__(self, folder, *settings, embedded=False):
        self.folder, self.port, self.process = folder, free_port(), None
        self.settings, self.embedded = list(settings), embedded or not MOSQUITTO
        self.log_path, self._clients = folder / f"mosquitto-{self.port}.log", []

    def start(self):
        config = self.folder / f"mosquitto-{self.port}.conf"
        lines = [f"user {getpass.getuser()}", "max_queued_messages 0", "set_tcp_nodelay true"]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true"]
        overridden = {setting.split()[0] for setting in self.settings} - {"listener"}
        config.write_text(
            "\n".join([line for line in lines if line.split()[0] not in overridden] + self.settings) + "\n"
        )
        embedded = [sys.executable, "-m", "epagent.demo.broker", str(self.port)]
        return self._launch(embedded if self.embedded else [MOSQUITTO, "-c", config])

    def _launch(self, command, **options):
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **options)
        wait_for(self._listens, "the broker")
        return self

    def _listens(self):
        assert self.process.poll() is None, self.log_path.read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()

    def close(self):
        for client in self._clients:
            client.close()
        self.stop()

    def client(self, *topics, **options):
        self._clients.append(MqttClient(self.port, topics, **options))
        return self._clients[-1]


class MqttClient:
    """Publishes, and keeps what it hears. With a `session`, it misses nothing across a broker's restart."""

    def __init__(self, port, topics, session=""):
        self.heard = []
        subscribed = threading.Event()
        self.paho = client = Client(CallbackAPIVersion.VERSION2, session, clean_session=not session)
        client.on_connect = lambda *_: (
            client.subscribe([(t, 1) for t in topics]) if topics else subscribed.set()
        )
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _client, _data, message: self.heard.append(message)
        client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.reconnect_delay_set(0.05, 0.2)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert subscribed.wait(PATIENCE)

    def publish(self, topic, payloads, **options):
        """Returns once the broker has them all."""
        payloads = payloads if isinstance(payloads, list) else [payloads]
        for start in range(0, len(payloads), 500):
            part = [json.dumps(p) if isinstance(p, dict) else p for p in payloads[start : start + 500]]
            for sent in [self.paho.publish(topic, payload, **{"qos": 1} | options) for payload in part]:
                sent.wait_for_publish(PATIENCE)
                assert sent.is_published()

    def payloads(self, ending):
        return [bytes(message.payload) for message in list(self.heard) if message.topic.endswith(ending)]

    def events(self, ending):
        """In order of first arrival. A message that came twice must be the same both times."""
        by_id = {}
        for event in map(json.loads, self.payloads(ending)):
            assert by_id.setdefault(event["id"], event) == event
        return list(by_id.values())

    def wait_for_events(self, ending, count):
        wait_for(
            lambda: len(self.events(ending)) >= count,
            lambda: f"{count} x {ending}, with {len(self.events(ending))}",
        )
        return self.events(ending)

    def wait_for_latest(self, ending, accept):
        """Waits until the latest JSON message on a topic passes, and returns it."""

        def latest():
            payloads = self.payloads(ending)
            return json.loads(payloads[-1]) if payloads and payloads[-1] else None

        return wait_for(
            lambda: (found := latest()) and accept(found) and found, lambda: f"{ending}, which is {latest()}"
        )

    def wait_for_status(self, status):
        wait_for(lambda: self.payloads("/status")[-1:] == [status.encode()], f"status {status}")

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


class Cable:
    """A TCP relay on loopback that can be cut, or can swallow what passes in one direction."""

    def __init__(self, target_port):
        self._target, self._listener = target_port, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._connected, self._sockets = True, []
        self.swallow_from_client = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            try:
                near, _ = self._listener.accept()
            except OSError:
                return
            try:
                far = socket.create_connection(("127.0.0.1", self._target)) if self._connected else None
            except OSError:
                far = None
            if far is None:
                near.close()
                continue
            self._sockets += near, far
            for ends in ((near, far, True), (far, near, False)):
                threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, target, from_client):
        with suppress(OSError):
            while data := source.recv(65536):
                if not (from_client and self.swallow_from_client):
                    target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
        source.close()

    def cut(self):
        self._connected = False
        while self._sockets:
            with suppress(OSError):
                self._sockets.pop().shutdown(socket.SHUT_RDWR)

    def mend(self):
        self._connected, self.swallow_from_client = True, False

    def close(self):
        self.cut()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
