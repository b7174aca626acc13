"""What can be said of the Kafka transforms without Java. The rest is in tests/cluster."""

import struct
import time

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import UsageError
from beam_fkc._formats.messages.brokers import parse_url
from beam_fkc._formats.messages.decoding import JsonDecoder
from beam_fkc._records.fields import Fields
from beam_fkc._records.origins import CAUGHT_UP, NOT_KNOWN, SourceInfo
from beam_fkc._records.times import TimeParser
from beam_fkc.io import DecodeJson
from beam_fkc.io.decoding import DecodePacks, Order, unpack
from beam_fkc.io.kafka import ReadKafka, WriteKafka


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


def test_only_the_packed_reader_drains():
    with pytest.raises(UsageError, match="only the packed reader"):
        ReadKafka("kafka://h:1/t", packed=False, drain=True)


@pytest.mark.parametrize("name", ["auto.offset.reset", "fail.on.data.loss", "enable.auto.commit"])
def test_a_mistyped_setting_is_refused(name):
    with pytest.raises(UsageError, match=f"{name} must be"):
        ReadKafka("kafka://h:1/t", {name: "oldest"})


def test_the_lack_of_a_jdk_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(UsageError, match="needs a JDK"):
        beam.Pipeline("FnApiRunner") | ReadKafka("kafka://h:1/t")


def test_a_pack_of_08c0760_opens_and_keeps_none_apart_from_empty():
    table, lanes = unpack(struct.pack("<q3q6i", 3, 1, 2, 2**52, -1, 0, 2, 3, -1, 0) + b"kkabc")
    assert lanes == []
    assert list(table.to_pydict().values()) == [
        [b"abc", None, b""],
        [None, b"", b"kk"],
        [1000, 2000, 253_402_300_799_999_000],
    ]


START, IDLE = 1_700_000_000, 600_000


def pack(times, lanes, first=0):
    """`times` has each partition's, in seconds after START, and `lanes` its (left, quiet)."""
    rows = [(n, first + at, t) for n, own in times.items() for at, t in enumerate(own)]
    values = [b"{" if t is None else b'{"x": 1, "t": %d}' % (START + t) for *_, t in rows]
    size, ends = len(rows), {n: first + len(times.get(n, ())) for n in lanes}
    return b"".join(
        [
            struct.pack(f"<q{size}q", size, *(1000 * (START + 7) for _ in rows)),
            struct.pack(f"<{2 * size}i", *[-1] * size, *map(len, values)),
            *values,
            struct.pack(f"<{size}q{size}i", *(row[1] for row in rows), *(row[0] for row in rows)),
            *(struct.pack("<4q", n, ends[n], *lane) for n, lane in lanes.items()),
        ]
    )


def frontiers(*packs, time="t"):
    """After each pack, in seconds after START."""
    order = Order(time, TimeParser(), 1000 * IDLE)
    decode = DecodePacks(lambda: JsonDecoder(Fields(["x"], time=time)), "trips", False)
    decode.order = order
    decode.setup()
    found = [SourceInfo.of([*decode.process(each)][-1]).frontier for each in packs]
    return [
        each if each in (NOT_KNOWN, CAUGHT_UP, None) else each // 10**6 - START for each in found
    ]


BEHIND, JUST_READ, SILENT = (9, IDLE), (0, 0), (0, IDLE)


@pytest.mark.parametrize(
    ("times", "lanes", "frontier"),
    [
        ({0: [100] * 5, 1: [1, 2, 3, 4, 5]}, {0: BEHIND, 1: BEHIND}, 3),
        ({0: [100] * 5, 1: [5] * 5}, {0: BEHIND, 1: JUST_READ}, 5),
        ({0: [100] * 5, 1: [5] * 5}, {0: BEHIND, 1: SILENT}, 100),
        ({0: [100] * 5}, {0: SILENT, 1: SILENT}, CAUGHT_UP),
        ({0: [100] * 5}, {0: BEHIND, 1: BEHIND}, NOT_KNOWN),
        ({0: [5] * 40 + [9000] * 20}, {0: BEHIND}, 5),
        ({0: [5] * 60 + [9000] * 3}, {0: JUST_READ}, 9000),
        ({0: [5] * 3 + [9000] * 2}, {0: JUST_READ}, 5),
        ({0: [5] + [4 * 10**9 - START] * 9}, {0: BEHIND}, 5),
        ({0: [100] * 5, 1: [None]}, {0: BEHIND, 1: JUST_READ}, 100),
        ({0: [100] * 5, 1: [None]}, {0: BEHIND, 1: BEHIND}, NOT_KNOWN),
        ({0: [100] * 5}, {}, None),
    ],
)
def test_the_frontier_is_the_time_of_the_slowest_partition_that_lags(times, lanes, frontier):
    assert frontiers(pack(times, lanes)) == [frontier]


def test_a_partition_is_remembered_until_the_reader_goes_back():
    lanes = {0: JUST_READ, 1: JUST_READ}
    first = pack({0: [10] * 5, 1: [20] * 5}, lanes, 50)
    later, again = pack({0: [30] * 5}, lanes, 55), pack({0: [8] * 5}, lanes)
    assert frontiers(first, later, again) == [10, 20, NOT_KNOWN]


def test_without_a_time_field_the_frontier_is_by_kafkas_timestamps():
    assert frontiers(pack({0: [100] * 5}, {0: BEHIND}), time=None) == [7]


@pytest.mark.parametrize(
    ("timestamps", "own_time", "restamped"),
    [("processing", "t", True), ("processing", None, False), ("create", "t", False)],
)
def test_timestamps_are_kept_wherever_they_count(timestamps, own_time, restamped):
    class Topic(ReadKafka):
        def expand(self, begin):
            pairs = begin | beam.Create([(None, b'{"x": 1, "g": "a", "t": 1700000000}')])
            return pairs | beam.Map(beam.window.TimestampedValue, 5)

    start = int(time.time())
    with beam.Pipeline("FnApiRunner") as pipeline:
        tables = (
            pipeline
            | Topic("kafka://h:1/t", timestamps=timestamps, packed=False)
            | DecodeJson(Fields(["x"], "g", time=own_time))
        )
        found = tables | beam.Map(lambda t, at=beam.DoFn.TimestampParam: (len(t), at >= start))
        assert_that(found, equal_to([(1, restamped)]))
