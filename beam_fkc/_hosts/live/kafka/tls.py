"""Java's TLS settings, with their trust and key stores, to librdkafka's."""

import re
import textwrap
from pathlib import Path

from beam_fkc._errors import UsageError

_JAVA_STORES = (b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce")  # how JKS and JCEKS files start
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([A-Za-z0-9+/=\s]+)-----END \1-----")
_INLINE = {
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
}
#: A store's type is told from its bytes, and the rest have no bearing outside Java.
_IGNORED = (
    *("ssl.truststore.type", "ssl.keystore.type", "ssl.protocol", "ssl.provider"),
    *("ssl.keymanager.algorithm", "ssl.trustmanager.algorithm", "ssl.secure.random.implementation"),
)


def translate_tls(settings: dict[str, str]) -> None:
    """In place. A setting given by librdkafka's name wins over the same in Java's."""
    for name in _IGNORED:
        settings.pop(name, None)
    if "TLSv1.2" not in settings.pop("ssl.enabled.protocols", "TLSv1.2"):
        raise UsageError(
            "the Kafka setting ssl.enabled.protocols cannot leave out TLSv1.2 without --runner: "
            "the client takes the newer of TLS 1.2 and 1.3 that the broker has"
        )
    if (check := settings.get("ssl.endpoint.identification.algorithm")) is not None:
        settings["ssl.endpoint.identification.algorithm"] = check.lower() or "none"
    found = _trust_store(settings) | _key_store(settings)
    for java, ours in _INLINE.items():
        if text := settings.pop(java, ""):
            found[ours] = _pem(java, text)
    for name, value in found.items():
        settings.setdefault(name, value)


def _trust_store(settings: dict[str, str]) -> dict[str, str]:
    name = "ssl.truststore.location"
    password = settings.pop("ssl.truststore.password", "")
    if not (path := settings.pop(name, "")):
        return {}
    if b"-----BEGIN" in (data := _read_store(name, path)):
        return {"ssl.ca.location": path}
    from cryptography.hazmat.primitives.serialization import Encoding, pkcs12

    try:
        _, own, others = pkcs12.load_key_and_certificates(data, password.encode() or None)
    except ValueError:
        raise UsageError(
            f"{name} {path} cannot be opened as PKCS12: check ssl.truststore.password"
        ) from None
    certificates = [each.public_bytes(Encoding.PEM) for each in (own, *others) if each]
    return {"ssl.ca.pem": b"".join(certificates).decode()}


def _key_store(settings: dict[str, str]) -> dict[str, str]:
    """librdkafka reads a PKCS12 store itself, under the same names."""
    name = "ssl.keystore.location"
    if not (path := settings.get(name)) or b"-----BEGIN" not in _read_store(name, path):
        return {}
    del settings[name]
    return {"ssl.key.location": path, "ssl.certificate.location": path}


def _read_store(name: str, path: str) -> bytes:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {name} {path}: {error.strerror}") from None
    if data.startswith(_JAVA_STORES):
        raise UsageError(
            f"{name} {path} is in JKS, which only Java reads: convert it with keytool "
            f"-importkeystore -srckeystore {path} -destkeystore store.p12 -deststoretype PKCS12"
        )
    return data


def _pem(name: str, text: str) -> str:
    """A properties file joins a value's lines, and OpenSSL wants them back."""
    if not (blocks := _PEM.findall(text)):
        raise UsageError(f"the Kafka setting {name} is not in PEM")
    bodies = [(kind, textwrap.fill("".join(body.split()), 64)) for kind, body in blocks]
    return "".join(
        f"-----BEGIN {kind}-----\n{body}\n-----END {kind}-----\n" for kind, body in bodies
    )
