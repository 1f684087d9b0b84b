"""Self-signed certificates for rehearsing a secure OPC UA session."""

import ipaddress
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID
from embedsysid_sim.servers import HOST

DAYS = 3650


def ensure_certificate(folder: Path, role: str) -> tuple[Path, Path]:
    """The files of the certificate and key for "server" or "client", made unless they are there."""
    certificate, key = folder.absolute() / f"{role}.pem", folder.absolute() / f"{role}-key.pem"
    if not (certificate.exists() or key.exists()):
        private = cert_gen.generate_private_key()
        names = [
            x509.UniformResourceIdentifier(application_uri(role)),
            x509.IPAddress(ipaddress.ip_address(HOST)),
        ]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        made = cert_gen.generate_self_signed_app_certificate(
            private, f"embedsysid-sim {role}", {}, names, uses, DAYS
        )
        folder.mkdir(parents=True, exist_ok=True)
        key.touch(0o600)
        key.write_bytes(cert_gen.dump_private_key_as_pem(private))
        certificate.write_bytes(made.public_bytes(Encoding.PEM))
    return certificate, key


def application_uri(role: str) -> str:
    return f"urn:embedsysid-sim:{role}"
