"""Users' client settings, by librdkafka's names or by Java's, as librdkafka takes them.

No message here quotes a value that may be a secret.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from beam_fkc._errors import UsageError
from beam_fkc._hosts.live.kafka.login import translate_login
from beam_fkc._hosts.live.kafka.tls import translate_tls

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
_RESETS = {
    **dict.fromkeys(["earliest", "smallest", "beginning"], "earliest"),
    **dict.fromkeys(["latest", "largest", "end"], "latest"),
    **dict.fromkeys(["none", "error"], "none"),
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
    brokers: str
    shared: Mapping[str, str]  #: for every client
    group: str | None  #: whose offsets a fresh run starts at
    commits: bool  #: whether offsets are committed to the group
    reset: str  #: where a fresh run starts otherwise: "earliest", "latest" or "none"
    fail_on_loss: bool
    max_message_bytes: str | None

    @staticmethod
    def of(brokers: str, given: Mapping[str, str]) -> "ClientSettings":
        settings = {
            name: value if "password" in name else value.strip() for name, value in given.items()
        }
        _check_restricted(settings)
        translate_login(settings)
        translate_tls(settings)
        group = settings.pop("group.id", None) or None
        commits = _take_flag(settings, "enable.auto.commit", False) and group is not None
        fail_on_loss = _take_flag(settings, FAIL_ON_LOSS, True)
        if (reset := _RESETS.get(settings.pop("auto.offset.reset", "earliest").lower())) is None:
            raise UsageError("the Kafka setting auto.offset.reset must be earliest, latest or none")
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
        return {**self.shared, "allow.auto.create.topics": "false"}

    @property
    def consumer(self) -> dict[str, str]:
        """It never joins its group, so several runs may name the same."""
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
