"""Make, fill and read Kafka topics from outside a pipeline."""

import io
from collections.abc import Iterable
from contextlib import closing
from typing import Any, NamedTuple

import fastavro
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    ResourceType,
)

from deploy.local.processes import wait_for


class Message(NamedTuple):
    """Holds a message to send."""

    value: bytes | None
    partition: int = 0
    millis: int = 0  #: the message's timestamp; 0 means now
    key: bytes | None = None


def encode(records: Iterable[dict[str, Any]], schema: Any) -> list[bytes]:
    """Return each record in plain Avro."""
    parsed, values = fastavro.parse_schema(schema), []
    for record in records:
        fastavro.schemaless_writer(buffer := io.BytesIO(), parsed, record)
        values.append(buffer.getvalue())
    return values


class Topic:
    """Creates a topic and works on it. `settings` are its own, such as `max.message.bytes`."""

    def __init__(
        self, broker: str, name: str, partitions: int = 1, settings: dict[str, str] | None = None
    ) -> None:
        self.name = name
        self.url = f"kafka://{broker}/{name}"
        self._partitions = partitions
        self._config = {"bootstrap.servers": broker, "log_level": 0}
        self._consumer: Consumer | None = None
        self._messages: list[Any] = []
        self._values: list[bytes] = []
        admin = AdminClient(self._config)
        admin.create_topics([NewTopic(name, partitions, 1, config=settings or {})])[name].result(
            120
        )
        self._await_leaders(admin)

    def grow(self, partitions: int) -> None:
        """Add partitions until there are so many."""
        admin, self._partitions = AdminClient(self._config), partitions
        admin.create_partitions([NewPartitions(self.name, partitions)])[self.name].result(120)
        self._await_leaders(admin)

    def configure(self, settings: dict[str, str]) -> None:
        """Change some of the topic's settings."""
        admin, change = AdminClient(self._config), AlterConfigOpType.SET
        entries = [ConfigEntry(n, v, incremental_operation=change) for n, v in settings.items()]
        resource = ConfigResource(ResourceType.TOPIC, self.name, incremental_configs=entries)
        admin.incremental_alter_configs([resource])[resource].result(120)

    def exists(self) -> bool:
        """Say whether the broker lists the topic."""
        return self.name in AdminClient(self._config).list_topics(timeout=60).topics

    def truncate(self, partition: int, offset: int) -> None:
        """Delete the messages before `offset`, as retention does."""
        admin = AdminClient(self._config)
        [deleted] = admin.delete_records([TopicPartition(self.name, partition, offset)]).values()
        deleted.result(120)

    def delete(self) -> None:
        """Delete the topic."""
        admin = AdminClient(self._config)
        admin.delete_topics([self.name])[self.name].result(120)

    def send(self, messages: Iterable[Message]) -> None:
        """Send messages, in order within each partition, and wait until the broker has them."""
        errors: list[Any] = []
        settings = {
            "enable.idempotence": True,
            "queue.buffering.max.messages": 0,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: errors.append(error),
        }
        producer = Producer(self._config | settings)
        for value, partition, millis, key in messages:
            producer.produce(self.name, value, key, partition=partition, timestamp=millis)
        if producer.flush(120) or any(errors):
            raise KafkaException(f"not all messages reached {self.name}: {errors[:1]}")

    def values(self) -> list[bytes]:
        """Return the values of all the messages so far."""
        self._values += [message.value() for message in self.messages()[len(self._values) :]]
        return self._values

    def messages(self) -> list[Any]:
        """Return all the messages so far."""
        parts = [TopicPartition(self.name, n, OFFSET_BEGINNING) for n in range(self._partitions)]
        if self._consumer is None:
            settings = {"group.id": "watcher", "enable.auto.commit": False, "fetch.wait.max.ms": 20}
            self._consumer = Consumer(self._config | settings)
            self._consumer.assign(parts)
        total = sum(self._consumer.get_watermark_offsets(part, 60)[1] for part in parts)
        if (missing := total - len(self._messages)) > 0:
            batch = self._consumer.consume(missing, 60)
            self._messages += [message for message in batch if not message.error()]
        return self._messages

    def committed(self, group: str) -> int:
        """Return how many messages a consumer group has committed."""
        parts = [TopicPartition(self.name, n) for n in range(self._partitions)]
        with closing(Consumer(self._config | {"group.id": group})) as consumer:
            return sum(max(part.offset, 0) for part in consumer.committed(parts, 60))

    def close(self) -> None:
        """Close the consumer that `messages` has opened."""
        if self._consumer is not None:
            self._consumer.close()

    def _await_leaders(self, admin: AdminClient) -> None:
        def have_leaders() -> bool:
            found = admin.list_topics(self.name, 60).topics[self.name].partitions.values()
            return sum(partition.leader >= 0 for partition in found) == self._partitions

        wait_for(have_leaders, f"the topic {self.name}")
