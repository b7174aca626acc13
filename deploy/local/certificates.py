"""Make a throwaway certificate authority, and one certificate for loopback that it signs."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import pkcs12

from deploy.local.processes import HOST

_PEM = serialization.Encoding.PEM


class Certificates:
    """Names the files, in the forms that Java takes. `password` locks all but `authority`."""

    def __init__(self, folder: Path, password: str) -> None:
        self.authority = folder / "authority.pem"
        self.trust_store = folder / "authority.p12"
        self.key_pair = folder / "host.pem"  #: the key, and then its certificate
        self.key_store = folder / "host.p12"
        self._lock = serialization.BestAvailableEncryption(password.encode())

    def write(self) -> None:
        """Make new keys and certificates, and write all the files."""
        signer, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
        authority = _signed("authority", signer, signer, x509.BasicConstraints(True, None))
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
        host = _signed("host", key, signer, names)
        locked = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, self._lock)
        self.authority.parent.mkdir(parents=True, exist_ok=True)
        self.authority.write_bytes(authority.public_bytes(_PEM))
        self.key_pair.write_bytes(locked + host.public_bytes(_PEM))
        store = pkcs12.serialize_key_and_certificates
        self.trust_store.write_bytes(store(None, None, None, [authority], self._lock))
        self.key_store.write_bytes(store(b"host", key, host, None, self._lock))


def _signed(
    name: str,
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    extension: x509.ExtensionType,
) -> x509.Certificate:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={name}"))
        .issuer_name(x509.Name.from_rfc4514_string("CN=authority"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=7))
        .add_extension(extension, critical=False)
        .sign(signer, hashes.SHA256())
    )
