"""Aedes and RabbitMQ on loopback, and a restricted account on them and on Mosquitto.

`restrict` names the last levels of the topics that the account may not publish, and whether it may subscribe.
"""

import base64
import hashlib
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import free_port, wait_for
from tests.support.brokers import MOSQUITTO, Broker

LOGIN = 'username = "gateway"\npassword = "hunter2"'
AEDES = Path(__file__).parent / "aedes"
RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
NAMES = os.environ.get("EPAGENT_BROKERS", "mosquitto aedes").split()


class Mosquitto(Broker):
    missing = "" if MOSQUITTO else "Mosquitto is not installed"

    def restrict(self, no_publish=(), *, subscribe=True):
        lines = ["topic readwrite #", "user gateway", f"topic {'readwrite' if subscribe else 'write'} #"]
        lines += [f"topic deny epagent/{levels}/{last}" for last in no_publish for levels in ("+", "+/+")]
        (self.folder / "acl").write_text("\n".join(lines) + "\n")
        self.settings.append(f"acl_file {self.folder}/acl")
        return self


class Aedes(Broker):
    _ready = shutil.which("node") and (AEDES / "node_modules").exists()
    missing = "" if _ready else "Aedes needs node, and `npm ci` in tests/support/aedes"
    _patterns = ()

    def restrict(self, no_publish=(), *, subscribe=True):
        self._patterns = "|".join(f"/{last}$" for last in no_publish), "" if subscribe else "."
        return self

    def start(self):
        return self._launch(["node", AEDES / "broker.js", str(self.port), *self._patterns])


class RabbitMq(Broker):
    """A node of its own, with its own epmd, which shares nothing with the system's service."""

    missing = "" if RABBITMQ.exists() else "rabbitmq-server is not installed"
    _write = _read = ".*"
    _epmd = None

    def restrict(self, no_publish=(), *, subscribe=True):
        self._write = "^" + "".join(rf"(?!.*\.{last}$)" for last in no_publish)
        self._read = ".*" if subscribe else "^$"
        return self

    def start(self):
        home, epmd_port, node_port = self.folder / "rabbitmq", free_port(), free_port()
        home.mkdir()
        (home / "plugins").write_text("[rabbitmq_mqtt].")
        (home / "accounts.json").write_text(json.dumps(self._accounts()))
        (home / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            f"mqtt.prefetch = 100\nload_definitions = {home}/accounts.json\n"
        )
        env = {
            "HOME": home,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": epmd_port,
            "ERL_AFLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": node_port,
            "RABBITMQ_CONF_ENV_FILE": home / "none",
            "RABBITMQ_CONFIG_FILE": home / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": home / "plugins",
            "RABBITMQ_MNESIA_BASE": home / "data",
            "RABBITMQ_LOG_BASE": home,
            "RABBITMQ_LOGS": "-",
        }
        self._epmd = subprocess.Popen(["epmd", "-address", "127.0.0.1", "-port", str(epmd_port)])
        self._launch([RABBITMQ], env=os.environ | {key: str(value) for key, value in env.items()}, cwd=home)
        wait_for(lambda: "startup complete" in self.log_path.read_text(), self.log_path.read_text)
        for port in (self.port, epmd_port, node_port):
            listing = subprocess.check_output(["ss", "-Hltn", f"sport = {port}"], text=True)
            hosts = {line.split()[3].rpartition(":")[0] for line in listing.splitlines()}
            assert hosts and hosts <= {"127.0.0.1", "[::1]"}, listing
        return self

    def _accounts(self):
        def user(name, password):
            salted = b"salt" + hashlib.sha256(b"salt" + password).digest()
            hashing = "rabbit_password_hashing_sha256"
            return {
                "name": name,
                "password_hash": base64.b64encode(salted).decode(),
                "hashing_algorithm": hashing,
                "tags": "",
            }

        everything = {"vhost": "/", "configure": ".*", "write": ".*", "read": ".*"}
        topics = {"vhost": "/", "exchange": "amq.topic", "write": self._write, "read": self._read}
        return {
            "vhosts": [{"name": "/"}],
            "users": [user("guest", b"guest"), user("gateway", b"hunter2")],
            "permissions": [everything | {"user": name} for name in ("guest", "gateway")],
            "topic_permissions": [topics | {"user": "gateway"}],
        }

    def stop(self):
        super().stop()
        if self._epmd:
            self._epmd.terminate()
            self._epmd.wait()


def make(name, folder):
    kind = {"mosquitto": Mosquitto, "aedes": Aedes, "rabbitmq": RabbitMq}[name]
    if kind.missing:
        pytest.skip(kind.missing)
    return kind(folder)
