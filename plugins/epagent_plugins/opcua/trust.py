"""Chooses among what a server offers, and checks its certificate."""

import hashlib
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.utils import CryptographyDeprecationWarning

from epagent.plugin import PluginError
from epagent_plugins.opcua.settings import OpcUaSettings

# The best first. Basic128Rsa15 and Basic256 rest on SHA-1, and the standard has withdrawn them.
POLICIES = {
    policy.URI: policy
    for policy in (
        security_policies.SecurityPolicyAes256Sha256RsaPss,
        security_policies.SecurityPolicyBasic256Sha256,
        security_policies.SecurityPolicyAes128Sha256RsaOaep,
    )
}

# A device's certificate may break small rules, and the library would say so in the middle of the log.
warnings.filterwarnings("ignore", category=CryptographyDeprecationWarning)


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
            f"{settings.device} has no login by name; leave out `username`, or add a user there"
        )
    if logins and not settings.username and ua.UserTokenType.Anonymous not in logins:
        raise PluginError(f"{settings.device} lets in no guests; give `username` and `password_file`")
    return endpoint


def trusted_certificate(chain: bytes, settings: OpcUaSettings) -> x509.Certificate:
    """The server's own certificate, if it is the pinned one. Its issuers may follow it in `chain`."""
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
