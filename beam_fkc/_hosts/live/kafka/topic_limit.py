"""Asks the brokers how large a message a topic takes."""

from collections.abc import Mapping

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import parse_url
from beam_fkc._hosts.live.kafka.client import Connection
from beam_fkc._hosts.live.kafka.settings import ClientSettings

_SECONDS = 3.0


def max_message_bytes(url: str, given: Mapping[str, str]) -> int | None:
    """None if this machine cannot ask: the brokers or the settings may be for workers alone."""
    brokers, topic = parse_url(url)
    try:
        settings = ClientSettings.of(brokers, given).admin
        admin = Connection(brokers, topic, lambda _: None).open(AdminClient, settings)
        resource = ConfigResource(ResourceType.TOPIC, topic)
        [answer] = admin.describe_configs([resource], request_timeout=_SECONDS).values()
        return int(answer.result(2 * _SECONDS)["max.message.bytes"].value)
    except (UsageError, KafkaException, KeyError, OSError):
        return None


def is_missing(url: str, given: Mapping[str, str]) -> bool:
    """Say whether the brokers answer this machine, and have no such topic."""
    brokers, topic = parse_url(url)
    try:
        settings = ClientSettings.of(brokers, given).admin
        admin = Connection(brokers, topic, lambda _: None).open(AdminClient, settings)
        return topic not in admin.list_topics(timeout=_SECONDS).topics
    except (UsageError, KafkaException, OSError):
        return False
