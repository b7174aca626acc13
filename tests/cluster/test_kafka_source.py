"""Reading a real broker's topics in this process."""

import time

import pytest
from confluent_kafka import Producer

from beam_fkc import DataError, UsageError
from beam_fkc._formats.messages.framing import confluent_header, single_object_header
from beam_fkc._hosts.live.kafka import client as watcher
from beam_fkc._hosts.live.kafka import source as reader
from beam_fkc._hosts.live.kafka.partitions import PartitionQueue
from beam_fkc._operator.clock import wall_clock
from deploy.local.broker import PLAIN_LOGIN, SCRAM_LOGIN
from deploy.local.processes import HOST, free_ports, wait_for
from deploy.local.topics import Message, encode
from tests.cluster.local_kafka import LATEST, MOST, START, drained, in_order, point, read, source
from tests.io.mock_registry import serving
from tests.io.support import record

SKIP = {"fail.on.data.loss": "false"}
SCHEMAS = [record(x="double", g="string", t="long"), record(t="long", g="string", x="int", y="int")]


def position_of(url, **more):
    with source(url, **more) as opened:
        return opened.position()


def avro(second, header):
    schema = SCHEMAS[second % 2]
    [datum] = encode([{"x": second, "g": "a", "t": START + second, "y": 0}], schema)
    return Message(header(second % 2) + datum, second % 3 // 2)


@pytest.mark.parametrize("framing", ["single-object", "confluent"])
def test_schemas_and_bad_messages_keep_their_places(new_topic, framing):
    topic = new_topic(2)
    with serving() as registry:
        if framing == "confluent":
            for number, schema in enumerate(SCHEMAS):
                registry.add(number + 1, schema)
            header, more = lambda n: confluent_header(n + 1), {"registry": registry.url}
        else:
            header, more = lambda n: single_object_header(SCHEMAS[n]), {"schemas": SCHEMAS}
        messages = [avro(second, header) for second in range(100)]
        topic.send([*messages[:51], Message(None, 1), *messages[51:]])
        found = drained(topic.url, framing=framing, **more)
    assert found == [*range(51), "the message has no value (a tombstone)", *range(51, 100)]


@pytest.mark.parametrize("time_field", ["t", None])
def test_a_skewed_backlog_is_merged_in_bounded_memory_and_alike_from_any_cut(
    new_topic, monkeypatch, time_field
):
    """Each partition holds a third of the time, so two of them must be paused."""
    held, add = [], PartitionQueue.add
    monkeypatch.setattr(PartitionQueue, "add", lambda q, f: add(q, f) or held.append(q.size))
    for name, value in {"BATCH_MESSAGES": 500, "WAITING_BYTES": 0, "LEAST_SHARE": 50_000}.items():
        monkeypatch.setattr(reader, name, value)
    topic, cuts, found = new_topic(4), {}, []
    topic.send(point(n, 2 - n // 2500 if n % 50 else 3) for n in range(7500))
    with source(topic.url, drain=True, time=time_field) as opened:
        while not opened.ended:
            found += in_order(opened.read(1, MOST))
            cuts[len(found)] = opened.position()
    assert found == list(range(7500))
    assert max(held) < 1500
    for count in list(cuts)[10::8]:
        assert drained(topic.url, cuts[count], time=time_field) == found[count:]


def test_a_fresh_run_starts_at_the_oldest_message_or_where_it_is_told(new_topic):
    topic, group = new_topic(2), {"group.id": "fresh"}
    topic.send([point(1), point(2, 1)])
    newest = position_of(topic.url, kafka=LATEST)
    assert drained(topic.url) == drained(topic.url, kafka=group) == [1, 2]
    assert topic.committed("fresh") == 0
    assert drained(topic.url, kafka=group | {"enable.auto.commit": "true"}) == [1, 2]
    wait_for(lambda: topic.committed("fresh") == 2, "the offsets", 10)
    topic.send([point(3), point(4, 1)])
    assert drained(topic.url, newest) == drained(topic.url, kafka=group) == [3, 4]
    with pytest.raises(UsageError, match=r"no group\.id, and auto\.offset\.reset is none"):
        position_of(topic.url, kafka={"auto.offset.reset": "none"})


def test_a_drain_ends_where_the_topic_did(new_topic, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_MESSAGES", 16)
    topic = new_topic(2)
    topic.send(map(point, range(300)))
    with source(topic.url, drain=True) as opened:
        topic.send(point(n, n % 2) for n in range(300, 400))
        assert read(opened) == list(range(300))
        assert opened.position()["offsets"] == [300, 0]


def test_added_partitions_are_read_from_their_start(new_topic):
    topic = new_topic()
    with source(topic.url, kafka=LATEST) as opened:
        topic.grow(2)
        topic.send([point(1, 1)])
        assert read(opened, 1) == [1]
        position = opened.position()
    topic.grow(3)
    topic.send([point(2, 2), point(3, 0)])
    assert drained(topic.url, position, kafka=LATEST) == [2, 3]


def test_only_committed_messages_are_read(new_topic, broker):
    topic = new_topic()
    producer = Producer(
        {"bootstrap.servers": broker.address, "transactional.id": "t", "log_level": 0}
    )
    producer.init_transactions(60)
    for second, end in enumerate(["commit", "abort", "commit", "abort", None]):
        producer.begin_transaction()
        producer.produce(topic.name, point(second).value)
        producer.flush(60)
        if end:
            getattr(producer, f"{end}_transaction")(60)
    with source(topic.url, drain=True) as opened:
        assert read(opened) == [0, 2]
    producer.commit_transaction(60)
    assert wait_for(lambda: drained(topic.url, opened.position()), "the commit", 10) == [4]


def test_a_position_holds_for_its_own_topic_only(new_topic):
    topic = new_topic()
    position = position_of(topic.url)
    with pytest.raises(UsageError, match=f"of the topic {topic.name}, not topic-"):
        drained(new_topic().url, position)
    with pytest.raises(UsageError, match=f"cluster another, not {position['cluster']}"):
        drained(topic.url, position | {"cluster": "another"})
    with source(topic.url) as opened:
        topic.delete()
        new_topic(name=topic.name)
        with pytest.raises(UsageError, match="deleted and created again"):
            read(opened, 1)
    with pytest.raises(UsageError, match="deleted and created again"):
        drained(topic.url, position)


def test_offsets_that_retention_has_passed_are_refused(new_topic, capsys):
    topic = new_topic()
    position = position_of(topic.url)
    topic.send(map(point, range(5)))
    topic.truncate(0, 3)
    with pytest.raises(DataError, match=r"offsets 0 to 2.*--kafka fail\.on\.data\.loss=false"):
        drained(topic.url, position)
    assert drained(topic.url, position, kafka=SKIP) == [3, 4]
    assert "no longer has offsets 0 to 2" in capsys.readouterr().err


def test_retention_that_overtakes_a_run_is_noticed(new_topic, monkeypatch, capsys):
    monkeypatch.setattr(reader, "BATCH_MESSAGES", 16)
    topic, slow = new_topic(), {"queued.min.messages": "1", "max.partition.fetch.bytes": "1"}
    for start in range(0, 2000, 200):
        topic.send(map(point, range(start, start + 200)))
    with (
        source(topic.url, kafka=slow) as strict,
        source(topic.url, kafka=slow | SKIP, drain=True) as lenient,
    ):
        topic.truncate(0, 1990)
        with pytest.raises(DataError, match="to 1,989, which were never read"):
            read(strict, 2000)
        found = read(lenient)
    assert found == [*range(len(found) - 10), *range(1990, 2000)]
    assert f"offsets {len(found) - 10:,} to 1,989" in capsys.readouterr().err


def log_file(broker, topic):
    return broker.folder / "topics" / f"{topic.name}-0" / f"{0:020}.log"


def test_a_log_that_was_cut_and_has_grown_again_is_noticed(broker, new_topic, capsys):
    """The broker loses its last write, as it may in a crash."""
    topic = new_topic()
    topic.send(map(point, range(90)))
    kept = log_file(broker, topic).read_bytes()
    with source(topic.url, drain=True) as opened:
        read(opened)
        sound = opened.position()
    topic.send(map(point, range(90, 100)))
    with source(topic.url) as opened:
        read(opened, 100)
        position = opened.position()
        broker.kill()
        log_file(broker, topic).write_bytes(kept)
        broker.start()
        topic.send(map(point, range(200, 220)))
        with pytest.raises(DataError, match=r"read up to offset 100, and .* (back to|ends at) 90"):
            read(opened, 1)
    with pytest.raises(DataError, match=r"read up to offset 100, and .* cut back to 90"):
        drained(topic.url, position)
    assert drained(topic.url, position, kafka=SKIP) == list(range(200, 220))
    assert "cut back to 90" in capsys.readouterr().err
    assert drained(topic.url, sound) == list(range(200, 220))


def test_a_damaged_message_that_still_parses_is_no_record(broker, new_topic):
    (topic := new_topic()).send([point(1, note="good")])
    with log_file(broker, topic).open("r+b") as file:
        file.seek(file.read().index(b"good"))
        file.write(b"evil")
    with pytest.raises(DataError, match="CRC"):
        drained(topic.url)


def test_a_deleted_topic_ends_the_run(new_topic, monkeypatch):
    monkeypatch.setattr(watcher, "_GONE_SECONDS", 1)
    topic = new_topic(2)
    with source(topic.url) as opened:
        topic.delete()
        with pytest.raises(DataError, match="the topic was deleted"):
            read(opened, 1)


def test_an_unfinished_batch_is_given_again_whole(new_topic):
    (topic := new_topic(3)).send(point(n, n % 3) for n in range(5000))
    with source(topic.url, drain=True) as opened:
        before = read(opened, 1500)
        while not (batch := in_order(opened.read(1, MOST))):
            pass
        position = opened.position(again=True)
    with source(topic.url, position, drain=True) as opened:
        assert (opened.owes_batch, opened.position(again=True)) == (True, position)
        assert read(opened, until=lambda: not opened.owes_batch) == batch
        assert before + batch + read(opened) == list(range(5000))


def test_a_partition_holds_the_others_until_it_is_idle(new_topic):
    """The third partition never had a message, and the last of the fourth is old."""
    topic = new_topic(4)
    topic.send([point(0, 3), point(1, 1)._replace(millis=0), *map(point, range(2, 300))])
    with source(topic.url, idle="6s") as opened:
        found = read(opened, until=lambda: opened.backlog.cause and opened.backlog.messages < 270)
        assert "partition 1 holds the clock" in opened.backlog.cause
        assert (30 < max(found) < 60, opened.progress) == (True, None)
        found += read(opened, until=lambda: opened.progress)
        assert (found, opened.backlog) == (list(range(300)), (0, None, None))


def test_progress_and_the_watermark_wait_for_the_backlog(new_topic, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_MESSAGES", 100)
    topic, began = new_topic(3), wall_clock()
    topic.send(point(n, n // 500) for n in range(1000))
    times = {"time": None, "clock": "watermark", "kafka_timestamps": "create"}
    with source(topic.url, **times) as opened:
        taken, marks = 0, set()
        while taken < 1000:
            assert (opened.progress or 0) < began
            assert (opened.watermark or 0) <= (START + taken) * 10**6
            marks.add(opened.watermark)
            for _, points in opened.read(1, MOST).blocks:
                assert points.ids is None
                assert points.times.tolist() == ((START + points.vectors[:, 0]) * 10**6).tolist()
                taken += points.size
        assert len(marks) > 5
        now = wall_clock()
        read(opened, until=lambda: min(opened.progress or 0, opened.watermark or 0) > now)


def test_times_of_reading_do_not_wait_for_a_backlog(new_topic):
    (topic := new_topic()).send(map(point, range(1000)))
    with source(
        topic.url, time=None, drain=True, clock=None, kafka_timestamps="processing"
    ) as opened:
        while not opened.ended:
            mark = opened.watermark or 0
            for _, points in opened.read(1, MOST).blocks:
                assert mark < points.times.min() <= points.times.max() < opened.watermark


def test_a_registry_that_is_down_does_not_hold_up_a_stop(new_topic, caplog):
    topic = new_topic()
    topic.send([avro(0, confluent_header)])
    with serving() as registry:
        registry.troubles = [503] * 6
        with source(topic.url, framing="confluent", registry=registry.url) as opened:
            assert read(opened, until=lambda: "trying again" in caplog.text) == []
        assert registry.troubles
        assert (opened.position()["offsets"], opened.progress) == ([0], None)
        wait_for(lambda: len(registry.calls) > 4, "the retries")
        registry.troubles.clear()


def logins(broker):
    files, password = broker.certificates, broker.password
    trust = {"ssl.truststore.location": files.trust_store, "ssl.truststore.password": password}
    pem = {"ssl.truststore.type": "PEM", "ssl.truststore.location": files.authority}
    jaas = f' required username="job" password="{password}";'
    pair = files.key_pair.read_text().replace("\n", " ")
    key, _, chain = pair.partition(" -----BEGIN CERT")
    return {
        "plain": (
            "SASL_PLAINTEXT",
            {"sasl.mechanism": "PLAIN", "sasl.jaas.config": PLAIN_LOGIN + jaas},
        ),
        "scram": (
            "SASL_SSL",
            trust | {"sasl.mechanism": "SCRAM-SHA-512", "sasl.jaas.config": SCRAM_LOGIN + jaas},
        ),
        "librdkafka": (
            "SASL_SSL",
            {"ssl.ca.location": files.authority, "sasl.mechanisms": "SCRAM-SHA-512"}
            | {"sasl.username": "job", "sasl.password": password},
        ),
        "pkcs12": (
            "SSL",
            trust | {"ssl.keystore.location": files.key_store, "ssl.keystore.password": password},
        ),
        "pem": (
            "SSL",
            pem | {"ssl.keystore.location": files.key_pair, "ssl.key.password": password},
        ),
        "inline": (
            "SSL",
            {"ssl.truststore.certificates": files.authority.read_text().replace("\n", " ")}
            | {"ssl.keystore.key": key, "ssl.keystore.certificate.chain": "-----BEGIN CERT" + chain}
            | {"ssl.key.password": password},
        ),
    }


def log_in(broker, topic, way, **changes):
    protocol, settings = logins(broker)[way]
    settings = {"security.protocol": protocol} | settings | changes
    url = f"kafka://{broker.listeners[protocol]}/{topic.name}"
    return drained(url, kafka={name: str(value) for name, value in settings.items()})


@pytest.mark.parametrize("way", ["plain", "scram", "librdkafka", "pkcs12", "pem", "inline"])
def test_each_way_to_log_in(broker, new_topic, way):
    (topic := new_topic()).send([point(1)])
    assert log_in(broker, topic, way) == [1]


@pytest.mark.parametrize(
    ("way", "changes", "said"),
    [
        ("plain", {"sasl.password": "wrong"}, "cannot log in to kafka://"),
        ("scram", {"sasl.password": "wrong"}, "cannot log in to kafka://"),
        ("scram", {"ssl.truststore.location": ""}, "cannot set up TLS.*certificate verify failed"),
        ("pkcs12", {"ssl.keystore.password": "wrong"}, "PKCS"),
        ("pkcs12", {"security.protocol": "PLAINTEXT"}, r"check the address and security\.protocol"),
        ("plain", {"security.protocol": "PLAINTEXT"}, r"check the address and security\.protocol"),
    ],
)
def test_a_wrong_login_is_told(broker, new_topic, way, changes, said):
    with pytest.raises((UsageError, OSError), match=said):
        log_in(broker, new_topic(), way, **changes)


def test_a_wrong_address_or_topic_is_told_before_the_long_timeout(broker):
    began = time.monotonic()
    with pytest.raises(OSError, match=r"cannot reach kafka://.*Connection refused"):
        drained(
            f"kafka://{HOST}:{free_ports(1)[0]}/any", kafka={"bootstrap.servers": broker.address}
        )
    with pytest.raises(UsageError, match="/absent: there is no such topic"):
        drained(f"kafka://{broker.address}/absent")
    assert time.monotonic() - began < 15
