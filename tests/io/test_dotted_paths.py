"""A dotted path means the same field by every route that a record can take."""

import io
import json

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc import Fields
from beam_fkc._formats.messages.framing import single_object_header
from beam_fkc._records.mapping import map_records
from beam_fkc.io import DecodeAvro, DecodeJson
from tests.io.support import fates, record
from tests.records.support import METRIC, points, read

FIELDS = Fields(["a.b.c"])
#: In each, the field that the path means holds 2.
RECORDS = {
    "the longest prefix": {"a": {"b.c": 1}, "a.b": {"c": 2}},
    "in either order": {"a.b": {"c": 2}, "a": {"b.c": 1}},
    "the literal name": {"a.b": {"c": 1}, "a.b.c": 2},
    "at every level": {"a": {"b": {"c": 1}, "b.c": 2}},
    "a prefix that has the field": {"a.b": {"d": 1}, "a": {"b": {"c": 2}}},
}


def schema_of(value, name="R"):
    if not isinstance(value, dict):
        return "long"
    inner = enumerate(value.items())
    return record(name, **{key: schema_of(each, f"{name}{n}") for n, (key, each) in inner})


@pytest.mark.parametrize("case", RECORDS)
def test_a_dotted_path_means_one_field_by_every_route(tmp_path, case):
    value = RECORDS[case]
    schema, text = schema_of(value), json.dumps(value).encode()
    (tmp_path / "in.jsonl").write_bytes(text + b"\n")
    pq.write_table(pa.Table.from_pylist([value]), tmp_path / "in.parquet")
    with (tmp_path / "in.avro").open("wb") as file:
        fastavro.writer(file, schema, [value])
    found = {path.name: read(path, FIELDS)[0][0]["vector"][0] for path in tmp_path.iterdir()}

    fastavro.schemaless_writer(datum := io.BytesIO(), schema, value)
    avro = single_object_header(schema) + datum.getvalue()
    decode = DecodeAvro("single-object", schema, fields=FIELDS)
    found["Avro message"] = fates(decode, [avro])[avro]["a.b.c"]
    found["JSON message"] = fates(DecodeJson(FIELDS), [text])[text]["a.b.c"]
    found["dict"] = points(map_records([value], FIELDS, METRIC))[0]["vector"][0]
    assert list(found.values()) == [2] * 6, found
