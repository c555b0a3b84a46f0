"""Makes or loads the agent's certificate, chooses the server's endpoint, and checks its certificate."""

import hashlib
import os
import secrets
import socket
import threading
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.utils import CryptographyDeprecationWarning
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from epagent.plugin import PluginError, SourceContext
from epagent_plugins.opcua.settings import OpcUaSettings

# Neither a gateway nor a PLC can be relied on to know the date.
_VALID_FROM, _VALID_UNTIL = datetime(1970, 1, 1, tzinfo=UTC), datetime(2049, 12, 31, tzinfo=UTC)
_identity_lock = threading.Lock()  # all sources share one identity, and start at once

# A device's certificate may break small rules, and the library would say so in the middle of the log.
warnings.filterwarnings("ignore", category=CryptographyDeprecationWarning)

# The best first. Basic128Rsa15 and Basic256 rest on SHA-1, and the standard has withdrawn them.
POLICIES = {
    policy.URI: policy
    for policy in (
        security_policies.SecurityPolicyAes256Sha256RsaPss,
        security_policies.SecurityPolicyBasic256Sha256,
        security_policies.SecurityPolicyAes128Sha256RsaOaep,
    )
}


class Identity(NamedTuple):
    """The certificate and key with which the agent identifies itself to a server."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    uri: str
    path: Path | None  # of the certificate to give to the PLC; None for one that is not kept


def own_identity(settings: OpcUaSettings, context: SourceContext) -> Identity:
    """Loads the agent's identity, and makes one at the first use. It blocks."""
    if settings.cert_file and settings.key_file:
        return _load(settings.cert_file, settings.key_file)
    state_dir: Path | None = getattr(context, "state_dir", None)  # only a station's context has it
    if state_dir is None:
        return _make(f"{context.agent} (temporary)")
    private, public = state_dir / "opcua/private.pem", state_dir / "opcua/epagent.der"
    try:
        with _identity_lock:
            if not private.exists():
                if context.temporary:
                    return _make(f"{context.agent} (temporary)")
                _save(_make(context.agent), private)
                context.log.info("made the agent's OPC UA certificate", path=str(public))
            try:
                identity = _load(private, private)
            except _Unusable as error:
                raise PluginError(
                    f"{error}; delete it to have a new one made, which the PLC must then trust"
                ) from None
            encoded = identity.certificate.public_bytes(serialization.Encoding.DER)
            if not context.temporary and (not public.exists() or public.read_bytes() != encoded):
                _write(public, encoded, 0o644)
    except OSError as error:
        raise PluginError(f"cannot use the agent's certificate in {private.parent}: {error}") from None
    return identity._replace(path=public)


class _Unusable(PluginError):
    """A certificate or key file was read, but cannot be used."""


def _load(cert_file: Path, key_file: Path) -> Identity:
    try:
        cert_data, key_data = cert_file.read_bytes(), key_file.read_bytes()
    except OSError as error:
        raise PluginError(f"cannot read the agent's certificate or key: {error}") from None
    try:
        if b"-----BEGIN" in cert_data:
            certificate = x509.load_pem_x509_certificate(cert_data)
        else:
            certificate = x509.load_der_x509_certificate(cert_data)
        names = [e.value for e in certificate.extensions if isinstance(e.value, x509.SubjectAlternativeName)]
    except ValueError:
        raise _Unusable(f"{cert_file} holds no certificate in PEM or DER form") from None
    try:
        is_pem = b"-----BEGIN" in key_data
        load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
        key = load(key_data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise _Unusable(f"{key_file} holds no private key in PEM or DER form, without a passphrase") from None
    if not isinstance(key, rsa.RSAPrivateKey) or not 2048 <= key.key_size <= 4096:
        raise _Unusable(f"the key in {key_file} must be RSA, of 2048 to 4096 bits")
    if key.public_key() != certificate.public_key():
        raise _Unusable(f"the key in {key_file} does not belong to the certificate in {cert_file}")
    uris = names[0].get_values_for_type(x509.UniformResourceIdentifier) if names else []
    if not uris:
        raise _Unusable(f"the certificate in {cert_file} needs a URI in its subjectAltName for OPC UA")
    return Identity(certificate, key, uris[0], cert_file)


def _make(agent: str) -> Identity:
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    uri = f"urn:epagent:{quote(agent)}:{secrets.token_hex(4)}"
    common_name = f"epagent {agent}".encode()[:64].decode(errors="ignore")
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, common_name),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "epagent"),
        ]
    )
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,  # OPC UA asks this of a self-signed certificate
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), _VALID_FROM, _VALID_UNTIL
    )
    for extension, is_critical in (
        (x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), x509.DNSName(host)]), False),
        (x509.BasicConstraints(ca=False, path_length=None), True),
        (usage, True),
        (x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
    ):
        builder = builder.add_extension(extension, is_critical)
    return Identity(builder.sign(key, hashes.SHA256()), key, uri, None)


def _save(identity: Identity, path: Path) -> None:
    """Saves the key and the certificate in one file, so that a power cut cannot separate them."""
    pem = serialization.Encoding.PEM
    key = identity.key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.parent.mkdir(exist_ok=True)
    _write(path, key + identity.certificate.public_bytes(pem), 0o600)
    _sync(path.parent.parent)


def _write(path: Path, data: bytes, mode: int) -> None:
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
    _sync(draft)
    draft.replace(path)
    _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def choose_endpoint(
    endpoints: Sequence[ua.EndpointDescription], settings: OpcUaSettings
) -> ua.EndpointDescription:
    offered = {
        (endpoint.SecurityMode, endpoint.SecurityPolicyUri): endpoint
        for endpoint in reversed(endpoints)
        if (endpoint.EndpointUrl or "").startswith("opc.tcp")
    }
    if settings.security == "none":
        wanted = [(ua.MessageSecurityMode.None_, security_policies.SecurityPolicyNone.URI)]
        advice = 'leave out security = "none"'
    else:
        wanted = [(ua.MessageSecurityMode.SignAndEncrypt, uri) for uri in POLICIES]
        advice = 'turn on Basic256Sha256 with "Sign & Encrypt" in the PLC, or set security = "none"'
    for choice in wanted:
        if choice in offered:
            return _require_login(offered[choice], settings)
    names = sorted(f"{(uri or '').rpartition('#')[2]} ({mode.name.rstrip('_')})" for mode, uri in offered)
    raise PluginError(
        f"{settings.device} offers only this security: {', '.join(names) or 'nothing'}; {advice}"
    )


def _require_login(endpoint: ua.EndpointDescription, settings: OpcUaSettings) -> ua.EndpointDescription:
    logins = {policy.TokenType for policy in endpoint.UserIdentityTokens or ()}
    if logins and settings.username and ua.UserTokenType.UserName not in logins:
        raise PluginError(
            f"{settings.device} allows no login with a user name; leave out `username`, or add a user there"
        )
    if logins and not settings.username and ua.UserTokenType.Anonymous not in logins:
        raise PluginError(f"{settings.device} allows no anonymous login; give `username` and `password_file`")
    return endpoint


def trusted_certificate(chain: bytes, settings: OpcUaSettings) -> x509.Certificate:
    """Returns the server's certificate if it is the pinned one. Its issuers may follow it in `chain`."""
    encoded = chain[: 4 + int.from_bytes(chain[2:4])]
    try:
        certificate = x509.load_der_x509_certificate(encoded)
        subject = certificate.subject.rfc4514_string()
    except ValueError:
        raise PluginError(
            f"{settings.device} has no readable certificate; make a new one in the PLC"
        ) from None
    fingerprint = hashlib.sha256(encoded).hexdigest()
    if fingerprint != settings.pinned:
        thumbprint = hashlib.sha1(encoded, usedforsecurity=False).hexdigest().upper()
        fault = "another certificate than the trusted one" if settings.pinned else "an unknown certificate"
        raise PluginError(
            f"{settings.device} has {fault}: {subject[:100]!r}, with the SHA-1 thumbprint {thumbprint}. "
            f"If that is the PLC's, give the source this line: server_fingerprint = '{fingerprint}'"
        )
    return certificate


def is_in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc
