"""The process behind `AsyncuaServer`. It runs in the folder that holds its plan and its memory."""

import asyncio
import fcntl
import gc
import json
import os
import pickle
import struct
import sys
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from uuid import UUID

gc.disable()  # while the library loads, which takes a third less time so

from asyncua import Server, ua  # noqa: E402
from asyncua.common.utils import ServiceError  # noqa: E402
from asyncua.crypto.permission_rules import User, UserRole  # noqa: E402
from asyncua.server.internal_session import InternalSession  # noqa: E402
from asyncua.server.uaprocessor import UaProcessor  # noqa: E402
from cryptography import x509  # noqa: E402

CACHE = Path(__file__).parents[3] / ".pytest_cache" / f"asyncua-{version('asyncua')}-{sys.version_info.minor}"
POLICIES = {
    "none": ua.SecurityPolicyType.NoSecurity,
    "Basic256": ua.SecurityPolicyType.Basic256_SignAndEncrypt,
    "Basic256Sha256": ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    "Aes128_Sha256_RsaOaep": ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    "Aes256_Sha256_RsaPss": ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
}

plan = json.loads(Path("plan.json").read_text())
memory = os.open("memory", os.O_RDWR)
journal = os.open("journal", os.O_WRONLY | os.O_APPEND)


def note(kind, detail=None):
    os.write(journal, json.dumps([kind, detail]).encode() + b"\n")


class LazyNodes(dict):
    """The standard's thousands of nodes take seconds to build, so each is unpickled when it is asked for."""

    def __init__(self, pickles):
        self._pickles = pickles

    def __missing__(self, node):
        self[node] = pickle.loads(self._pickles[node.to_string()])
        return self[node]

    def __contains__(self, node):
        return super().__contains__(node) or node.to_string() in self._pickles

    def get(self, node, default=None):
        return self[node] if node in self else default  # noqa: SIM401


async def standard_nodes():
    CACHE.parent.mkdir(exist_ok=True)
    with Path(f"{CACHE}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not CACHE.exists():
            model = Server().iserver
            await model.load_standard_address_space()
            pickles = {node.to_string(): pickle.dumps(data) for node, data in model.aspace._nodes.items()}
            Path(f"{CACHE}.new").write_bytes(pickle.dumps(pickles))
            Path(f"{CACHE}.new").replace(CACHE)
    return LazyNodes(pickle.loads(CACHE.read_bytes()))


def load(point):
    data = os.pread(memory, 4 + point["size"], point["offset"])
    status, *values = struct.unpack(f"<I{point['format'][1:]}", data)
    if point["type"] == "String":
        values = [values[0].rstrip(b"\0").decode()]
    variant = ua.Variant(values if point["is_array"] else values[0], ua.VariantType[point["type"]])
    return ua.DataValue(variant, ua.StatusCode(status))


def store(item):
    name, value = item.NodeId.Identifier, item.Value
    if name == "ReadOnly":
        return ua.StatusCodes.BadNotWritable
    if name not in plan["points"] or name in plan["missing"]:
        return ua.StatusCodes.BadNodeIdUnknown
    point, variant = plan["points"][name], value.Value
    if value.SourceTimestamp or value.ServerTimestamp:
        return ua.StatusCodes.BadWriteNotSupported
    if variant.VariantType.name != point["type"] or variant.is_array or point["is_array"]:
        return ua.StatusCodes.BadTypeMismatch
    content = variant.Value.encode() if point["type"] == "String" else variant.Value
    if point["type"] == "String" and len(content) > point["size"]:
        return ua.StatusCodes.BadOutOfRange
    data = struct.pack(point["format"], content)
    note("write", [name, data.hex()])
    os.pwrite(memory, data, point["offset"] + 4)
    return ua.StatusCodes.Good


def limit(items):
    if len(items) > plan["most_nodes"]:
        note("too many")
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)


class PlcSession(InternalSession):
    async def create_session(self, params, *more, **named):
        note("session", params.RequestedSessionTimeout)
        return await super().create_session(params, *more, **named)

    async def read(self, params):
        limit(params.NodesToRead)
        if params.MaxAge:
            note("cached")
        return await super().read(params)

    async def write(self, params):
        limit(params.NodesToWrite)
        return [ua.StatusCode(store(item)) for item in params.NodesToWrite]


async def keep_session(processor, close=UaProcessor.close):
    """A PLC keeps the session of a broken link until it times out. asyncua would end it at once."""
    processor.session = None
    await close(processor)


class Users:
    def get_user(self, _server, username=None, password=None, certificate=None):
        if username:
            note("login", username)
        if not plan["users"] or (username, password) in plan["users"].items():
            return User(role=UserRole.User)
        return None


async def check_client(certificate, description):
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    if description.ApplicationUri not in names.get_values_for_type(x509.UniformResourceIdentifier):
        raise ServiceError(ua.StatusCodes.BadCertificateUriInvalid)
    trusted = [x509.load_pem_x509_certificate(p.read_bytes()) for p in Path("pki/trusted/certs").iterdir()]
    if plan["picky"] and certificate not in trusted:
        raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)


async def add_nodes(server):
    for number in range(plan["namespaces_before"]):
        await server.register_namespace(f"urn:example:other{number}")
    index = await server.register_namespace(plan["namespace"])
    folder = await server.nodes.objects.add_folder(ua.NodeId("Folder", index), "Folder")
    for name, point in plan["points"].items():
        if name not in plan["missing"]:
            node = await folder.add_variable(ua.NodeId(name, index), f"{index}:{name}", load(point).Value)
            server.set_attribute_value_callback(node.nodeid, lambda *_, point=point: load(point))
    word = ua.Variant(7, ua.VariantType.UInt16)
    fixed = {
        "Matrix": ua.Variant([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]], ua.VariantType.Double),
        "Structure": ua.Variant(ua.Range(0.0, 1.0)),
        "Time": ua.Variant(datetime.now(UTC)),
        "Names": ua.Variant(["a", "b"]),
        "Bits": ua.Variant([True, False]),
        "ReadOnly": word,
        70000: word,
        UUID("12345678-9abc-def0-1234-56789abcdef0"): word,
        b"abc": word,
    }
    for number, (identifier, variant) in enumerate(fixed.items()):
        await folder.add_variable(ua.NodeId(identifier, index), f"{index}:fixed{number}", variant)
    stated = ua.Variant(plan["most_nodes"] if plan["states_limits"] else 0, ua.VariantType.UInt32)
    for service in ("Read", "Write"):
        number = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}")
        await server.get_node(number).write_value(stated)


async def main():
    server, nodes = Server(user_manager=Users()), await standard_nodes()
    inner = server.iserver

    async def use_cached_nodes(_shelf):
        inner.aspace._nodes = nodes

    def create_session(*arguments, **named):
        session = plain_session(*arguments, **named)
        session.__class__ = PlcSession
        return session

    inner.load_standard_address_space = use_cached_nodes
    plain_session, inner.create_session = inner.create_session, create_session
    UaProcessor.close = keep_session
    InternalSession.max_connections = plan["most_sessions"]
    await server.init()
    await server.set_application_uri(plan["uri"])
    server.set_endpoint(f"opc.tcp://127.0.0.1:{plan['port']}")
    server.set_security_policy([POLICIES[name] for name in plan["security"]])
    server.set_identity_tokens([ua.UserNameIdentityToken if plan["users"] else ua.AnonymousIdentityToken])
    if plan["security"] != ["none"]:
        await server.load_certificate("server.pem")
        await server.load_private_key("server.key", format="pem")
    server.set_certificate_validator(check_client)
    await add_nodes(server)
    await server.start()
    gc.freeze()
    gc.enable()
    Path("ready").touch()
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)


asyncio.run(main())
