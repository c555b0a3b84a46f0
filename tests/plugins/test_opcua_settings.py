"""What the OPC UA source refuses before it meets a server."""

import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509

from epagent.plugin import PluginError, Secret
from epagent.plugin.standalone_context import StandaloneContext
from epagent_plugins.opcua.certificates import own_identity
from epagent_plugins.opcua.settings import OpcUaSettings
from tests.support.plcs.opcua import write_certificate


def settings(**keys):
    usual = {"host": "127.0.0.1", "namespace": "urn:a", "rate": 1, "read": {"F": "s=F"}}
    return OpcUaSettings(**usual | keys)


def context(state_dir, temporary=False):
    made = StandaloneContext("plc", "cell7", print)
    made.state_dir, made.temporary = state_dir, temporary
    return made


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("s=F", "nsu=urn:a;s=F"),
        ("i=7", "i=007"),
        ("ns=0;i=2258", "nsu=http://opcfoundation.org/UA/;i=2258"),
        ("g=12345678-9abc-def0-1234-56789abcdef0", "g=12345678-9ABC-DEF0-1234-56789ABCDEF0"),
        ("nsu=urn:a%3Bb;s=F", "nsu=urn:a%3bb;s=F"),
    ],
)
def test_two_spellings_of_a_node_overlap(one, other):
    with pytest.raises(ValueError, match=r"read\.a and read\.b overlap"):
        settings(read={"a": one, "b": other})


def test_nodes_that_only_look_alike_are_apart():
    addresses = ["s=7", "i=7", "b=Nw==", "nsu=urn:b;s=7", "ns=0;i=7", "s=f", "s=F", 's="DB";s=F']
    assert len(set(settings(read=dict(zip("abcdefgh", addresses, strict=True))).places().values())) == 8


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"read": {"F": "ns=2;s=F"}}, "read.F: ns=2 may be another.*`namespace`.*'nsu=URI;s=F'"),
        ({"read": {"F": "Force"}}, "not a node id"),
        ({"read": {"F": "s="}}, "not a node id"),
        ({"read": {"F": "i=4294967296"}}, "whole number from 0"),
        ({"read": {"F": "i=-1"}}, "whole number from 0"),
        ({"read": {"F": "g=12"}}, "a GUID"),
        ({"read": {"F": "b=!"}}, "Base64"),
        ({"namespace": None}, "is in no namespace"),
        ({"host": None}, "give the PLC's `host`"),
        ({"host": "opc.tcp://plc"}, "address alone"),
        ({"host": "plc:4840"}, "address alone"),
        ({"url": "opc.tcp://plc"}, "either `url`"),
        ({"host": None, "url": "http://plc"}, "must look like"),
        ({"host": None, "url": "opc.tcp://plc:99999"}, "must look like"),
        ({"host": None, "url": "opc.tcp://me:hunter2@plc"}, "takes no user"),
        ({"server_fingerprint": "ab" * 20}, "not the SHA-1"),
        ({"security": "none", "server_fingerprint": "ab" * 32}, "no effect"),
        ({"cert_file": "a"}, "go together"),
        ({"password": Secret("hunter2")}, "needs a `username`"),
        ({"username": "me", "password": Secret("hunter2"), "password_file": "a"}, "only one of"),
        ({"username": "me", "password_file": "a", "security": "none"}, "expose_password = true"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(ValueError, match=words) as refusal:
        settings(**keys)
    assert "hunter2" not in str(refusal.value)


def test_a_server_has_one_name_however_it_is_given():
    by_url = settings(host=None, url="opc.tcp://PLC/UA/Press")
    assert by_url.device == settings(host="plc", port=4840).device == "plc:4840"
    assert by_url.endpoint == "opc.tcp://plc:4840/UA/Press"
    assert settings(host="::1").endpoint == "opc.tcp://[::1]:4840"


def test_the_password_comes_from_a_file_or_a_credential(tmp_path, monkeypatch):
    (tmp_path / "plc").write_text("sésame\r\n", encoding="utf-16")
    assert settings(username="me", password_file=tmp_path / "plc").read_password() == "sésame"
    by_credential = settings(username="me", password_credential="plc")
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    with pytest.raises(PluginError, match="LoadCredential"):
        by_credential.read_password()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert by_credential.read_password() == "sésame"


def test_the_certificate_is_made_once_and_its_key_is_private(tmp_path):
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: own_identity(settings(), context(tmp_path)), range(2))
    assert first.certificate == second.certificate
    assert stat.S_IMODE((tmp_path / "opcua/private.pem").stat().st_mode) == 0o600
    first.path.unlink()
    assert own_identity(settings(), context(tmp_path)).certificate == first.certificate
    assert x509.load_der_x509_certificate(first.path.read_bytes()) == first.certificate
    assert own_identity(settings(), context(tmp_path, temporary=True)).certificate == first.certificate


def test_a_damaged_key_is_not_replaced_unasked(tmp_path):
    (tmp_path / "opcua").mkdir()
    (tmp_path / "opcua/private.pem").write_text("rot")
    with pytest.raises(PluginError, match=r"private\.pem holds no certificate.*delete it"):
        own_identity(settings(), context(tmp_path))
    assert (tmp_path / "opcua/private.pem").read_text() == "rot"


def test_tap_keeps_no_certificate(tmp_path):
    assert own_identity(settings(), context(tmp_path, temporary=True)).path is None
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("certificate", "key", "words"),
    [
        ("a.pem", "b.key", "does not belong"),
        ("b.pem", "b.key", "needs a URI"),
        ("a.key", "a.key", "holds no certificate"),
        ("a.pem", "a.pem", "holds no private key"),
        ("a.pem", "c.key", r"cannot read.*c\.key"),
    ],
)
def test_unusable_certificate_files_are_named(certificate, key, words, tmp_path):
    write_certificate(tmp_path / "a", "urn:example:mine")
    write_certificate(tmp_path / "b", None)
    with pytest.raises(PluginError, match=words):
        own_identity(settings(cert_file=tmp_path / certificate, key_file=tmp_path / key), context(tmp_path))
