"""The types of Kafka Connect and Debezium, in files and messages, by each decoder."""

import io
from datetime import UTC, date, datetime

import fastavro
import pytest

from beam_fkc import Fields
from beam_fkc._formats.avro import datums
from beam_fkc._formats.avro.datums import DatumDecoder
from beam_fkc._formats.avro.schema import normal_form
from beam_fkc._records.mapping import map_table
from beam_fkc.io import DecodeAvro, survey
from tests.io.support import fates, record
from tests.records.support import METRIC, points


def connect(kind, name, **more):
    return {"type": kind, "connect.version": 1, "connect.name": name, **more}


VARIABLE = record("VariableScaleDecimal", scale="int", value="bytes") | {
    "namespace": "io.debezium.data",
    "connect.name": "io.debezium.data.VariableScaleDecimal",
}
NOON = 1_710_763_200
TIMES = {
    "day": (connect("int", "io.debezium.time.Date"), 19800),
    "ms": (["null", connect("long", "io.debezium.time.Timestamp")], NOON * 10**3),
    "us": (connect("long", "io.debezium.time.MicroTimestamp"), NOON * 10**6),
    "ns": (connect("long", "io.debezium.time.NanoTimestamp"), NOON * 10**9),
    "zoned": (connect("string", "io.debezium.time.ZonedTimestamp"), "2024-03-18T13:00:00+01:00"),
    "own_day": (connect("int", "org.apache.kafka.connect.data.Date"), 19800),
    "own_ms": (connect("long", "org.apache.kafka.connect.data.Timestamp"), NOON * 10**3),
}
PARAMETERS = {"connect.parameters": {"scale": "2"}}
COLUMNS = TIMES | {
    "price": (["null", VARIABLE], {"scale": 2, "value": b"\x04\xe2"}),
    "absent": (["null", "io.debezium.data.VariableScaleDecimal"], None),
    "prices": (
        {"type": "array", "items": "io.debezium.data.VariableScaleDecimal"},
        [{"scale": -2, "value": b"\xff"}, {"scale": 9, "value": b"\x01"}],
    ),
    "fixed": (connect("bytes", "org.apache.kafka.connect.data.Decimal", **PARAMETERS), b"\xfb\x1e"),
}
SCHEMA = record(
    "Envelope", after=["null", record("Value", **{n: kind for n, (kind, _) in COLUMNS.items()})]
)
ROW = {"after": {name: value for name, (_, value) in COLUMNS.items()}}


def message():
    fastavro.schemaless_writer(out := io.BytesIO(), SCHEMA, ROW)
    return out.getvalue()


@pytest.fixture
def point(decoder, tmp_path):
    """Give a function that reads the one point of a file."""
    with (path := tmp_path / "a.avro").open("wb") as file:
        fastavro.writer(file, SCHEMA, [ROW])

    def point(fields):
        [table] = survey(path, fields).tables()
        [found] = points(map_table(table, fields, METRIC))
        return found

    return point


def test_decimals_are_numbers_and_are_kept_exactly(point):
    found = point(Fields(["after.price", "after.fixed"], keep=["after"]))
    assert found["vector"] == [12.5, -12.5]
    expected = {"price": "12.50", "absent": None, "prices": ["-100", "0.000000001"]}
    expected |= {"fixed": "-12.50", "day": "2024-03-18", "us": "2024-03-18T12:00:00Z"}
    assert {name: found["record"]["after"][name] for name in expected} == expected
    assert point(Fields(["after.prices"]))["vector"] == [-100, 1e-9]


def test_times(point):
    for name in TIMES:
        seconds = NOON - 12 * 3600 * name.endswith("day")
        assert point(Fields(["after.price"], time=f"after.{name}"))["time"] == seconds * 10**6


def test_jobs_on_the_raw_integers_give_what_they_gave(point):
    fields = Fields(["after.day", "after.ms"], time="after.us", time_unit="us", timezone="+05:00")
    found = point(fields)
    assert (found["vector"], found["time"]) == ([19800, NOON * 10**3], NOON * 10**6)


@pytest.mark.parametrize("few", [True, False])
def test_messages(monkeypatch, few):
    if not few:
        monkeypatch.setattr(datums, "_MAX_VALUES", 0)
    fields = Fields(["after.price"], time="after.ms", keep=["after.day"])
    [found] = fates(DecodeAvro("plain", [SCHEMA], fields=fields), [message()]).values()
    noon = datetime(2024, 3, 18, 12, tzinfo=UTC)
    assert found == {"after.price": "12.50", "after.ms": noon, "after.day": date(2024, 3, 18)}


def test_a_registrys_normal_form_keeps_them():
    assert DatumDecoder(normal_form(SCHEMA), None).schema == DatumDecoder(SCHEMA, None).schema
