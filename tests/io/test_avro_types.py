"""Avro's types by either decoder, in files and in messages, and the limits."""

import io
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import fastavro
import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.avro import decoders
from beam_fkc.io import DecodeAvro, survey
from tests.io.support import (
    DECIMAL,
    ENUM,
    MILLIS,
    PACKERS,
    PLAIN,
    UUID_FIXED,
    array,
    container,
    fates,
    long,
    record,
    rows_of,
    write_avro,
)
from tests.records.support import column, read

either = pytest.mark.usefixtures("decoder")
MOMENT = datetime(2020, 1, 2, tzinfo=UTC)


@either
@pytest.mark.parametrize(
    ("kind", "values", "numbers"),
    [
        (DECIMAL, [Decimal("-1.25"), Decimal("0.10")], [-1.25, 0.1]),
        (DECIMAL | {"precision": 50}, [Decimal("1e40")], [1e40]),
        (["null", "int", "double"], [1, None, 2.5, 3], [1, 2.5, 3]),
        (["long", "double"], [2**60 + 1], [2.0**60]),
        (["int", "null", "long"], [2**40, None, -1], [2**40, -1]),
        (["double"], [0.5], [0.5]),
        (["string", "double"], ["1.5", 2.0, "no"], [1.5, 2]),
        ({"type": "long", "logicalType": "furlongs"}, [7], [7]),
    ],
)
def test_numbers(tmp_path, kind, values, numbers):
    path = write_avro(tmp_path / "in.avro", {"x": kind, "g": "string"}, [(x, "a") for x in values])
    found, rejects = read(path, PLAIN)
    assert column(found, "vector") == [[number] for number in numbers]
    assert len(rejects) == len(values) - len(numbers)


@either
@pytest.mark.parametrize(
    ("kind", "value", "kept"),
    [
        (["null", "int", "string"], "7", "7"),
        (["null", "int", "double"], 7, 7),
        (UUID_FIXED, UUID(int=1).bytes, str(UUID(int=1))),
        ({"type": "int", "logicalType": "date"}, date(1969, 12, 31), "1969-12-31"),
        (array(["null", "int", "double"]), [1, None, 2.5], [1.0, None, 2.5]),
        (array(array(ENUM)), [["b"], []], [["b"], []]),
        (array(record("Q", n="int")), [{"n": 1}], [{"n": 1}]),
        (record("Q", t=MILLIS), {"t": MOMENT}, {"t": "2020-01-02T00:00:00Z"}),
        (record("Q", m={"type": "map", "values": "int"}), {"m": {"k": 1}}, {"m": {"k": 1}}),
    ],
)
def test_kept_values(tmp_path, kind, value, kept):
    path = write_avro(
        tmp_path / "in.avro", {"x": "int", "g": "string", "z": kind}, [(1, "a", value)]
    )
    [point], _ = read(path, Fields(["x"], "g", keep=["z"]))
    assert repr(point["record"]) == repr({"z": kept})


@either
def test_a_malformed_uuid_is_kept_as_its_text(tmp_path):
    """The bytes are spelled out, since fastavro refuses to write such a value."""
    schema = record("R", x="int", g="string", z={"type": "string", "logicalType": "uuid"})
    data = long(1) + long(1) + b"a" + long(7) + b"not one"
    (path := tmp_path / "in.avro").write_bytes(container(schema, 1, data))
    [point], _ = read(path, Fields(["x"], "g", keep=["z"]))
    assert point["record"] == {"z": "not one"}


def test_recursive_records_and_logical_types_inside_json(tmp_path):
    clock = {"type": "int", "logicalType": "time-millis"}
    node = record("N", at=clock, when=["null", MILLIS, "string"], next=["null", "N"])
    value = {"at": time(1), "when": MOMENT, "next": {"at": time(2), "when": "x", "next": None}}
    path = write_avro(
        tmp_path / "in.avro", {"x": "int", "g": "string", "z": node}, [(1, "a", value)]
    )
    [point], _ = read(path, Fields(["x"], "g", time="z.when", keep=["z"]))
    assert point["time"] == MOMENT.timestamp() * 10**6
    inner = {"at": "02:00:00", "when": "x", "next": None}
    assert point["record"]["z"] == {"at": "01:00:00", "when": "2020-01-02T00:00:00Z", "next": inner}


TRIP = {
    "start": record("Place", lat=["null", "int", "double"], zone=ENUM, t=MILLIS),
    "end": ["null", "Place"],
}
TRIPS = [
    ({"lat": 1, "zone": "a", "t": 5}, {"lat": 2.5, "zone": "b", "t": 6}),
    ({"lat": 3, "zone": "a", "t": 7}, None),
]
ENDS = Fields(["start.lat", "end.lat"], "end.zone", time="end.t")


@either
def test_nested_fields_of_a_type_that_is_used_twice(tmp_path):
    [point], [reject] = read(write_avro(tmp_path / "in.avro", TRIP, TRIPS), ENDS)
    assert (point["vector"], point["group"], point["time"]) == ([1, 2.5], "b", 6000)
    assert "row 1" in reject["reason"]


@pytest.mark.parametrize("fast", [True, False])
def test_nested_fields_in_messages(monkeypatch, fast):
    if fast:
        monkeypatch.delattr("beam_fkc._formats.avro.datums.table_of")
    else:
        monkeypatch.setattr(decoders, "_native_decoder", lambda: None)
    schema, messages = record(**TRIP), []
    for start, end in TRIPS:
        fastavro.schemaless_writer(out := io.BytesIO(), schema, {"start": start, "end": end})
        messages.append(out.getvalue())
    found = fates(DecodeAvro("plain", schema, fields=ENDS), messages)
    assert [list(found[message].values())[:3] for message in messages] == [
        [1.0, 2.5, "b"],
        [3.0, None, None],
    ]


@either
@pytest.mark.parametrize("zone", ["", "local-"])
@pytest.mark.parametrize(
    ("unit", "second"), [("millis", 10**3), ("micros", 10**6), ("nanos", 10**9)]
)
def test_timestamps_of_every_unit(tmp_path, zone, unit, second):
    schema = record(x="int", t={"type": "long", "logicalType": f"{zone}timestamp-{unit}"})
    data = long(1) + long(0) + long(2) + long(second)
    (path := tmp_path / "in.avro").write_bytes(container(schema, 2, data))
    assert column(read(path, Fields("x", time="t"))[0], "time") == [0, 10**6]


@either
def test_nulls_in_lists_and_enums(tmp_path):
    types = {"v": ["null", array(["null", "long"])], "e": ["null", ENUM]}
    rows = [([1, 2, 3], "b"), ([None, 1], None), (None, "a")]
    found = rows_of(write_avro(tmp_path / "in.avro", types, rows))
    assert [(row["v"], row["e"]) for row in found] == rows


def refusal(tmp_path, data):
    (tmp_path / "in.avro").write_bytes(data)
    with pytest.raises(DataError, match=r"in\.avro: ") as caught:
        read(tmp_path / "in.avro", PLAIN)
    return str(caught.value)


@pytest.mark.parametrize("codec", PACKERS)
def test_a_block_that_swells_past_the_limit(tmp_path, monkeypatch, codec):
    monkeypatch.setattr("beam_fkc._formats.avro.container.MAX_BLOCK_BYTES", 1 << 20)
    data = container(record(x="int", g="int"), 1, PACKERS[codec](bytes(2 << 20)), codec)
    assert "over the limit of 1 MB" in refusal(tmp_path, data)


def nest(levels):
    return array(nest(levels - 1)) if levels else "int"


def doubling(levels):
    if not levels:
        return record("D0", n="int")
    return record(f"D{levels}", a=doubling(levels - 1), b=f"D{levels - 1}")


@pytest.mark.parametrize(
    ("kind", "rows", "data", "message"),
    [
        ("int", 10**8, bytes(3), "declares 100,000,000 rows in 3 bytes"),
        ("int", 2**62, bytes(3), "is not valid"),
        (array("null"), 1, bytes(2) + long(10**15) + b"\0", "1,000,000,000,000,000 items"),
        (array("double"), 1, bytes(2) + long(10**15) + b"\0", "1,000,000,000,000,000 items"),
        (["null", "R"], 1, b"\0\0\x02" * 10**5 + bytes(3), "deeper than 48"),
        (["null", "int", "string"], 1, b"\0\0\x01\0", "does not fit"),
        (nest(60), 1, bytes(3), "deeper than 48"),
        (doubling(40), 1, bytes(3), "more than 100,000 types"),
    ],
    ids=range(8),
)
def test_counts_and_depths_that_cannot_be(tmp_path, kind, rows, data, message):
    schema = record("R", x="int", g="int", z=kind)
    assert message in refusal(tmp_path, container(schema, rows, data))


def test_headers_past_the_limits(tmp_path):
    assert "limit of 16 MB" in refusal(tmp_path, b"Obj\x01" + long(1) + long(2**40))
    assert "too deep" in refusal(tmp_path, container("[" * 10**5, 0, b""))
    with pytest.raises(UsageError, match="deeper than 48"):
        DecodeAvro("plain", record(x=nest(60)))


def test_a_wrong_name_lists_the_nested_ones(tmp_path):
    with pytest.raises(UsageError, match=r"did you mean 'end\.lat'"):
        survey(write_avro(tmp_path / "in.avro", TRIP, TRIPS), Fields("end.latt", "end.zone"))
