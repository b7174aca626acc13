"""Translates users' client settings, by Java's names or librdkafka's, into librdkafka's.

Where a setting is given by both names, librdkafka's wins. No message here quotes a value that may
be a secret.
"""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import reset_of

#: Spark's name for it. No Kafka client has such a setting.
FAIL_ON_LOSS = "fail.on.data.loss"

_RENAMED = {
    "fetch.max.wait.ms": "fetch.wait.max.ms",
    "send.buffer.bytes": "socket.send.buffer.bytes",
    "receive.buffer.bytes": "socket.receive.buffer.bytes",
}
#: What only tunes Java's client, or is not meant for a client at all, by the start of its name.
_IGNORED = (
    *("key.serializer", "value.serializer", "key.deserializer", "value.deserializer"),
    *("max.poll.records", "max.block.ms", "buffer.memory", "default.api.timeout.ms"),
    *("metadata.max.idle.ms", "exclude.internal.topics", "partition.assignment.strategy"),
    *("socket.connection.setup.timeout.max.ms", "metric.reporters", "metrics.", "sasl.login."),
    *("schema.registry.", "basic.auth.", "bearer.auth.", "specific.avro.reader"),
    *("auto.register.schemas", "use.latest.version"),
    # The URL names the brokers, and a message is sent again for as long as the run lasts.
    *("bootstrap.servers", "metadata.broker.list", "retries", "message.send.max.retries"),
    *("delivery.timeout.ms", "message.timeout.ms"),
)
#: Settings that may have only these values, and why.
_RESTRICTED = {
    "isolation.level": (["read_committed"], "only committed messages are read"),
    "acks": (["all", "-1", "1"], "every message must be acknowledged"),
    "request.required.acks": (["all", "-1", "1"], "every message must be acknowledged"),
    "transactional.id": ([], "output is written without transactions"),
    "partitioner.class": ([], "it names a Java class"),
    "interceptor.classes": ([], "it names a Java class"),
    "config.providers": ([], "it names a Java class"),
    "security.providers": ([], "it names a Java class"),
}

_CONSUMER_DEFAULTS = {
    "check.crcs": "true",  # as Java's
    "fetch.wait.max.ms": "100",
    "fetch.queue.backoff.ms": "10",  # by default, a full queue stops fetching for a second
}
_PRODUCER_DEFAULTS = {
    "partitioner": "murmur2_random",  # as Java's
    "batch.size": "16384",
    "message.max.bytes": str(64 << 20),  # so that the topic's own limit decides
    "queue.buffering.max.kbytes": str(128 << 10),
}


@dataclass(frozen=True, repr=False)
class ClientSettings:
    """Holds the settings of a run's Kafka clients."""

    brokers: str
    shared: Mapping[str, str]  #: for every client
    group: str | None  #: whose offsets a fresh run starts at
    commits: bool  #: whether offsets are committed to the group
    reset: str  #: where a fresh run starts otherwise: "earliest", "latest" or "none"
    fail_on_loss: bool
    max_message_bytes: str | None

    @staticmethod
    def of(brokers: str, given: Mapping[str, str]) -> "ClientSettings":
        """Check and translate what the user gave. Raise UsageError for what cannot be used."""
        settings = {
            name: value if "password" in name else value.strip() for name, value in given.items()
        }
        _check_restricted(settings)
        _translate_login(settings)
        _translate_tls(settings)
        group = settings.pop("group.id", None) or None
        commits = _take_flag(settings, "enable.auto.commit", False) and group is not None
        fail_on_loss = _take_flag(settings, FAIL_ON_LOSS, True)
        reset = reset_of(settings)
        settings.pop("auto.offset.reset", None)
        limit = settings.pop("max.request.size", None)
        shared = {
            _RENAMED.get(name, name): "0" if name in _RENAMED and value == "-1" else value
            for name, value in settings.items()
            if not name.startswith(_IGNORED)
        }
        shared = {"client.id": "beam-fkc", **shared, "bootstrap.servers": brokers}
        return ClientSettings(brokers, shared, group, commits, reset, fail_on_loss, limit)

    @property
    def admin(self) -> dict[str, str]:
        """Return the settings of a client that only asks questions."""
        return {**self.shared, "allow.auto.create.topics": "false"}

    @property
    def consumer(self) -> dict[str, str]:
        """Return the consumer's. It never joins its group, so runs may share one."""
        return _CONSUMER_DEFAULTS | {
            **self.admin,
            "group.id": self.group or "beam-fkc",
            "enable.auto.commit": str(self.commits).lower(),
            "enable.auto.offset.store": "false",
            "enable.partition.eof": "true",
            "auto.offset.reset": "error",
            "isolation.level": "read_committed",
        }

    @property
    def producer(self) -> dict[str, str]:
        """Return the producer's. It tries each message for as long as the run lasts."""
        acks = self.shared.get("acks") or self.shared.get("request.required.acks")
        limit = {"message.max.bytes": self.max_message_bytes} if self.max_message_bytes else {}
        return _PRODUCER_DEFAULTS | {
            "enable.idempotence": str(acks != "1").lower(),
            **self.shared,
            **limit,
            "message.timeout.ms": "0",
        }


def _check_restricted(settings: Mapping[str, str]) -> None:
    for name, (allowed, why) in _RESTRICTED.items():
        if settings.get(name) and settings[name].lower() not in allowed:
            raise UsageError(f"the Kafka setting {name} cannot be used so without --runner: {why}")


def _take_flag(settings: dict[str, str], name: str, default: bool) -> bool:
    value = settings.pop(name, str(default)).lower()
    if value not in ("true", "false"):
        raise UsageError(f"the Kafka setting {name} must be true or false")
    return value == "true"


_VALUE = r"""(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;"']+))"""
_OPTION = re.compile(rf"([\w.-]+)\s*=\s*{_VALUE}", re.DOTALL)
_JAAS = re.compile(
    rf"(?:[\w$]+\.)*(\w+)\s+(?:required|requisite|sufficient|optional)((?:\s+{_OPTION.pattern})*)\s*;?",
    re.DOTALL | re.IGNORECASE,
)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "f": "\f"}

_PASSWORD = {"username": "sasl.username", "password": "sasl.password"}
_OAUTH = {
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
}
#: For each login module, the setting that each of its options becomes.
_MODULES = {
    "PlainLoginModule": _PASSWORD,
    "ScramLoginModule": _PASSWORD,
    "OAuthBearerLoginModule": _OAUTH,
}
_RENAMED_LOGIN = {
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
}
_CLASSES = (
    "sasl.client.callback.handler.class",
    "sasl.login.callback.handler.class",
    "sasl.login.class",
)
_EXTENSION = "extension_"


def _translate_login(settings: dict[str, str]) -> None:
    """Replace Java's SASL settings by librdkafka's."""
    for name in _CLASSES:
        value = settings.pop(name, "")
        if value and not value.endswith(".OAuthBearerLoginCallbackHandler"):
            raise UsageError(
                f"the Kafka setting {name} cannot be used without --runner: it names a Java class"
            )
    found = {new: settings.pop(old) for old, new in _RENAMED_LOGIN.items() if old in settings}
    if jaas := settings.pop("sasl.jaas.config", ""):
        found = _from_jaas(jaas) | found
    if "sasl.oauthbearer.token.endpoint.url" in settings:
        found["sasl.oauthbearer.method"] = "oidc"
    for name, value in found.items():
        settings.setdefault(name, value)


def _from_jaas(line: str) -> dict[str, str]:
    """Return the settings that a line of JAAS stands for."""
    if not (parsed := _JAAS.fullmatch(line)):
        raise UsageError(
            'the Kafka setting sasl.jaas.config must be one MODULE required NAME="VALUE" ...;'
        )
    if (names := _MODULES.get(parsed[1])) is None:
        raise UsageError(
            f"sasl.jaas.config has {parsed[1]}, which needs Java: without --runner, "
            "the logins are PLAIN, SCRAM and OAUTHBEARER"
        )
    found, extensions = {}, []
    for option, *spellings in _OPTION.findall(parsed[2]):
        value = re.sub(r"\\(.)", lambda each: _ESCAPED.get(each[1], each[1]), "".join(spellings))
        if option in names:
            found[names[option]] = value
        elif option.startswith(_EXTENSION) and names is _OAUTH:
            extensions.append(f"{option.removeprefix(_EXTENSION)}={value}")
        elif option != "serviceName":  # Only Kerberos reads it.
            raise UsageError(
                f"the option {option} of sasl.jaas.config cannot be used without --runner"
            )
    return found | ({"sasl.oauthbearer.extensions": ",".join(extensions)} if extensions else {})


_JAVA_STORES = (b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce")  # how JKS and JCEKS files start
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([A-Za-z0-9+/=\s]+)-----END \1-----")
_INLINE = {
    "ssl.truststore.certificates": "ssl.ca.pem",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
}
#: A store's type is told from its bytes, and the rest have no bearing outside Java.
_IGNORED_TLS = (
    *("ssl.truststore.type", "ssl.keystore.type", "ssl.protocol", "ssl.provider"),
    *("ssl.keymanager.algorithm", "ssl.trustmanager.algorithm", "ssl.secure.random.implementation"),
)


def _translate_tls(settings: dict[str, str]) -> None:
    """Replace Java's TLS settings, with their trust and key stores, by librdkafka's."""
    for name in _IGNORED_TLS:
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
    """Translate a key store in PEM. librdkafka reads one in PKCS12 under Java's names."""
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
    """Return PEM with the line breaks that a properties file removed, and that OpenSSL needs."""
    if not (blocks := _PEM.findall(text)):
        raise UsageError(f"the Kafka setting {name} is not in PEM")
    bodies = [(kind, textwrap.fill("".join(body.split()), 64)) for kind, body in blocks]
    return "".join(
        f"-----BEGIN {kind}-----\n{body}\n-----END {kind}-----\n" for kind, body in bodies
    )
