"""OPC UA servers that stand in for a PLC: asyncua's, and node-opcua.

The memory file holds, for each point, a status code of four bytes and then the value, all little-endian.
Both servers also have the fixed nodes Matrix, Structure, Time, Names, Bits, ReadOnly and Folder, and a UInt16
under each other kind of id. Like an S7-1500, they refuse a write that has a timestamp.
"""

import functools
import hashlib
import json
import os
import re
import signal
import struct
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.support import free_port, wait_for

NAMESPACE = "urn:example:press"
SERVER_URI = "urn:example:plc"

_HERE = Path(__file__).parent
_TYPES = {
    "bool": ("Boolean", "?"),
    "i8": ("SByte", "b"),
    "u8": ("Byte", "B"),
    "i16": ("Int16", "h"),
    "u16": ("UInt16", "H"),
    "i32": ("Int32", "i"),
    "u32": ("UInt32", "I"),
    "i64": ("Int64", "q"),
    "u64": ("UInt64", "Q"),
    "f32": ("Float", "f"),
    "f64": ("Double", "d"),
    "text": ("String", "s"),
}


@functools.cache
def _key(_owner):
    return rsa.generate_private_key(65537, 2048)


def write_certificate(stem, uri, years=(2020, 2049)):
    """Makes STEM.pem and STEM.key, and returns the certificate's SHA-256."""
    key, name = _key(uri), x509.Name.from_rfc4514_string(f"CN={stem.name}")
    dates = [datetime(year, 1, 1, tzinfo=UTC) for year in years]
    names = [x509.DNSName("localhost"), *([x509.UniformResourceIdentifier(uri)] if uri else [])]
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *dates)
        .add_extension(x509.SubjectAlternativeName(names), False)
        .add_extension(x509.KeyUsage(True, True, True, True, False, True, False, False, False), True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    stem.with_suffix(".pem").write_bytes(certificate.public_bytes(pem))
    stem.with_suffix(".key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return hashlib.sha256(certificate.public_bytes(serialization.Encoding.DER)).hexdigest()


class _Server:
    """`options` may be changed between lives.

    security: the endpoints, of "none" and the policies' names. `keys` encrypts if it can.
    users: {name: password}; if there are any, there are no guests.
    picky: whether a client's certificate must have been given to `trust`.
    namespaces_before: how many others take an index ahead of ours.
    missing: the points that have no node.
    most_nodes: in one read or write. With `states_limits` false it is enforced, but not published.
    """

    command = ()

    def __init__(self, folder, points, *, years=(2020, 2049), **options):
        self.folder = Path(folder) / "opcua-server"
        (self.folder / "pki/trusted/certs").mkdir(parents=True, exist_ok=True)
        self.port, self.process, self._points = free_port(), None, {}
        self.options = {
            "security": ["none"],
            "users": {},
            "picky": False,
            "namespaces_before": 0,
            "missing": [],
            "most_nodes": 1000,
            "states_limits": True,
            "most_sessions": 100,
        } | options
        size = 0
        for name, kind in points.items():
            base, count = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", kind).groups()
            type_name, code = _TYPES[base]
            form = f"<{count or ''}{code}"
            self._points[name] = {
                "type": type_name,
                "format": form,
                "is_array": bool(count) and base != "text",
                "offset": size,
                "size": struct.calcsize(form),
            }
            size += 4 + struct.calcsize(form)
        (self.folder / "memory").write_bytes(bytes(size))
        (self.folder / "journal").write_bytes(b"")
        self._memory = (self.folder / "memory").open("r+b", buffering=0)
        self.fingerprint = write_certificate(self.folder / "server", SERVER_URI, years)
        self.addresses = {name: f"s={name}" for name in points}
        self.keys = {"type": "opcua", "host": "127.0.0.1", "port": self.port, "namespace": NAMESPACE}
        if self.options["security"] == ["none"]:
            self.keys["security"] = "none"
        else:
            self.keys["server_fingerprint"] = self.fingerprint

    def start(self):
        plan = {"port": self.port, "points": self._points, "namespace": NAMESPACE, "uri": SERVER_URI}
        (self.folder / "plan.json").write_text(json.dumps(plan | self.options))
        ready, log_path = self.folder / "ready", self.folder / "server.log"
        ready.unlink(missing_ok=True)
        with log_path.open("ab") as log:
            # It ends when its input closes. In a group of its own, it gets SIGHUP if it is stalled then.
            self.process = subprocess.Popen(
                self.command,
                cwd=self.folder,
                env=os.environ | {"XDG_CONFIG_HOME": str(self.folder)},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                process_group=0,
            )
        wait_for(lambda: ready.exists() or self.process.poll() is not None, log_path.read_text)
        assert ready.exists(), log_path.read_text()
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process.stdin.close()

    def stall(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOWAIT)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def set(self, **values):
        for name, value in values.items():
            point = self._points[name]
            if point["is_array"]:
                data = struct.pack(f"<{len(value)}{point['format'][-1]}", *value)
                assert len(data) <= point["size"]
            else:
                data = struct.pack(point["format"], value.encode() if isinstance(value, str) else value)
            os.pwrite(self._memory.fileno(), data, point["offset"] + 4)

    def set_status(self, name, code):
        os.pwrite(self._memory.fileno(), struct.pack("<I", code), self._points[name]["offset"])

    def get(self, name):
        return self._decode(
            name,
            os.pread(self._memory.fileno(), self._points[name]["size"], self._points[name]["offset"] + 4),
        )

    def trust(self, certificate):
        """Takes a DER file. It counts from the next start."""
        pem = x509.load_der_x509_certificate(certificate.read_bytes()).public_bytes(
            serialization.Encoding.PEM
        )
        (self.folder / "pki/trusted/certs/client.pem").write_bytes(pem)
        for rejected in self.folder.glob("pki/rejected/*"):  # for node-opcua, a rejection outweighs trust
            rejected.unlink()

    def writes(self):
        return [(name, self._decode(name, bytes.fromhex(data))) for name, data in self.journal("write")]

    def journal(self, kind):
        """Of "write", "session" (the timeout asked for), "login", "too many" or "cached"."""
        entries = map(json.loads, (self.folder / "journal").read_text().split("\n")[:-1])
        return [detail for entry_kind, detail in entries if entry_kind == kind]

    def _decode(self, name, data):
        point = self._points[name]
        values = struct.unpack(point["format"], data)
        if point["type"] == "String":
            return values[0].rstrip(b"\0").decode()
        return list(values) if point["is_array"] else values[0]


class AsyncuaServer(_Server):
    command = (sys.executable, "-P", str(_HERE / "opcua_asyncua.py"))


class NodeOpcua(_Server):
    command = ("node", str(_HERE / "peers/opcua_server.js"))
