"""Mutual TLS between a scheduler and its workers. Plain TCP runs the code of anyone who can connect."""

from __future__ import annotations

import datetime
import ipaddress
import os
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from percogrid.engine.errors import UsageError
from percogrid.nodes.store import shared
from percogrid.nodes.store.disk import storage_errors

if TYPE_CHECKING:
    from distributed import Security

AUTHORITY = "ca.pem"
_VALID_DAYS = 3650


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def write_private(path: Path, content: bytes) -> None:
    """Make a new file that only its owner can read."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as handle:
        handle.write(content)


def make_certificates(folder: Path, hosts: Sequence[str] = ()) -> list[Path]:
    """Make an authority, and a certificate and key for the server and for nodes. The authority's key is not kept."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    names = [AUTHORITY, "server.pem", "server.key", "node.pem", "node.key"]
    if any((folder / name).exists() for name in names):
        raise UsageError(f"{folder}: holds certificates already; choose another folder")
    now = datetime.datetime.now(datetime.UTC)
    authority = ec.generate_private_key(ec.SECP256R1())

    def signed(role: str, key: Any, *extensions: Any) -> bytes:
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN=percogrid {name}") for name in (role, "authority"))
        start = now - datetime.timedelta(days=1)
        end = now + datetime.timedelta(days=_VALID_DAYS)
        builder = x509.CertificateBuilder(
            issuer_name=issuer,
            subject_name=subject,
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=start,
            not_valid_after=end,
        )
        builder = builder.add_extension(x509.BasicConstraints(ca=key is authority, path_length=None), critical=True)
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()),
        )
        for extension in (*identifiers, *extensions):
            builder = builder.add_extension(extension, critical=isinstance(extension, x509.KeyUsage))
        return builder.sign(authority, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    def alternative(host: str) -> Any:
        try:
            return x509.IPAddress(ipaddress.ip_address(host))
        except ValueError:
            return x509.DNSName(host.encode("idna").decode())

    known = dict.fromkeys(["localhost", "127.0.0.1", socket.gethostname(), *hosts])
    signs_only = x509.KeyUsage(
        key_cert_sign=True,
        crl_sign=True,
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    contents = [signed("authority", authority, signs_only)]
    for role, extensions in (("server", [x509.SubjectAlternativeName(map(alternative, known))]), ("node", [])):
        key = ec.generate_private_key(ec.SECP256R1())
        plain = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        contents += [signed(role, key, *extensions), plain]
    with storage_errors(folder):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        for name, content in zip(names, contents, strict=True):
            write_private(folder / name, content)
    return [folder / name for name in names]


def load_security(folder: Path, is_server: bool = False) -> Security:
    """Dask's settings for the certificates in a folder. Nodes and clients need only ca.pem, node.pem and node.key."""
    from percogrid.nodes.process.security import IsolatedSecurity

    roles = {"worker": "node", "client": "node"}
    if is_server:
        roles["scheduler"] = "server"
    files = {
        f"tls_{role}_{kind}": folder / f"{name}.{suffix}"
        for role, name in roles.items()
        for kind, suffix in (("cert", "pem"), ("key", "key"))
    }
    files["tls_ca_file"] = folder / AUTHORITY
    shared.look_up(files.values())
    missing = sorted({path.name for path in files.values() if not os.access(path, os.R_OK)})
    if missing:
        raise UsageError(f"{folder}: cannot read {', '.join(missing)}; make them with `percogrid certificates`")
    paths = {option: str(path.absolute()) for option, path in files.items()}
    return IsolatedSecurity(require_encryption=True, **paths)  # type: ignore[no-untyped-call]
