"""What can be said of the Kafka transforms without Java. The rest is in tests/cluster."""

import pytest

from beam_fkc import UsageError
from beam_fkc.io.kafka import ReadKafka, WriteKafka, parse_url


@pytest.mark.parametrize("brokers", ["kafka:9092", "a.example:1,10.0.0.2:9093", "[::1]:9092"])
def test_an_address_names_brokers_and_a_topic(brokers):
    assert parse_url(f"kafka://{brokers}/trips.v1") == (brokers, "trips.v1")


@pytest.mark.parametrize("url", ["kafka://host/t", "kafka://h:1", "kafka://h:1/a/b", "h:1/t"])
def test_other_addresses_are_refused(url):
    with pytest.raises(UsageError, match="kafka://HOST:PORT/TOPIC"):
        WriteKafka(url)


def test_a_password_in_an_address_is_refused_without_echo():
    with pytest.raises(UsageError, match="no user or password") as refusal:
        ReadKafka("kafka://me:hunter2@h:1/t")
    assert "hunter2" not in str(refusal.value)


def test_unknown_timestamps_are_refused():
    with pytest.raises(UsageError, match="processing, create or append"):
        ReadKafka("kafka://h:1/t", timestamps="event")
