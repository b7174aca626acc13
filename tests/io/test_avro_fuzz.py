"""Seeded damage to Avro files and messages. BEAM_FKC_FUZZ=50 runs fifty times as much."""

import faulthandler
import io
import os
import random
import sys
from decimal import Decimal

import fastavro
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from beam_fkc import DataError
from beam_fkc._formats.avro.container import AvroFile
from beam_fkc._formats.messages.decoding import MessageDecoder
from beam_fkc._formats.messages.framing import framing_named, single_object_header
from beam_fkc._records.column_names import MESSAGE
from beam_fkc._records.columns import to_list
from tests.io.support import (
    DECIMAL,
    ENUM,
    MILLIS,
    PACKERS,
    UUID_FIXED,
    array,
    container,
    long,
    record,
)

SCALE = int(os.environ.get("BEAM_FKC_FUZZ", "1"))
WIDE = record(
    x=["null", "int", "double"],
    v=array("float"),
    p=["null", record("Q", e=ENUM, t=MILLIS, s="string", u=UUID_FIXED)],
    m={"type": "map", "values": ["long", "bytes"]},
    d=DECIMAL,
    b="boolean",
)
UNBOUNDED = record("N", x="double", v=array("null"), p=["null", "N"])
ROWS = [
    (
        WIDE,
        {
            "x": 2.5,
            "v": [1, 2],
            "p": {"e": "b", "t": 10**12, "s": "é", "u": bytes(16)},
            "m": {"k": 5, "l": b"ab"},
            "d": Decimal("1.25"),
            "b": True,
        },
    ),
    (UNBOUNDED, {"x": 0.1, "v": [None], "p": {"x": 2, "v": [], "p": None}}),
]
EXTREMES = [long(n) for n in (-1, 2**31, -(2**31), 2**40, 2**63 - 1, -(2**63))] + [b"\xff" * 11]


@pytest.fixture(autouse=True)
def _no_hang():
    """A loop in compiled code would never notice a signal."""
    faulthandler.dump_traceback_later(120 + 10 * SCALE, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


def encoded(schema, row):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, row)
    return out.getvalue()


def damaged(whole, rng):
    data = bytearray(whole)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        patch = rng.choice([rng.randbytes(1), rng.randbytes(1), b"", rng.choice(EXTREMES)])
        data[at : at + rng.choice([0, 1, 1, 1, 5])] = patch
    return bytes(data)


@pytest.mark.parametrize(("schema", "row"), ROWS, ids=["wide", "unbounded"])
def test_a_damaged_file_gives_its_rows_or_an_error(schema, row):
    rng, data, refused = random.Random(1), encoded(schema, row) * 3, 0
    packed = {codec: pack(data) for codec, pack in PACKERS.items()}
    for _ in range(100 * SCALE):
        codec = rng.choice(list(PACKERS))
        for content in (
            damaged(container(schema, 3, packed[codec], codec), rng),
            container(schema, 3, damaged(packed[codec], rng), codec),
            container(schema, 3, damaged(data, rng)),
        ):
            try:
                file = AvroFile(io.BufferedReader(io.BytesIO(content)))
                names = file.schema.names
                names = rng.choice([names, rng.sample(names, min(2, len(names)))])
                tables = list(file.tables(names, 1 << 20))
                assert sum(map(len, tables)) == 3
                for table in tables:
                    for column in table.columns:
                        to_list(column.combine_chunks())
            except DataError:
                refused += 1
    assert 100 * SCALE < refused < 300 * SCALE


@pytest.mark.parametrize("framing", ["plain", "single-object"])
@pytest.mark.parametrize(("schema", "row"), ROWS, ids=["wide", "unbounded"])
def test_a_damaged_message_does_not_touch_its_neighbours(schema, row, framing):
    header = b"" if framing == "plain" else single_object_header(schema)
    decoder = MessageDecoder(framing_named(framing), {header: schema}, None, None)
    rng, valid = random.Random(2), header + encoded(schema, row)

    def valid_rows(messages):
        tables = list(decoder.tables(pa.table({MESSAGE: pa.array(messages, pa.large_binary())})))
        assert sum(map(len, tables)) == len(messages)
        return [r for t in tables for r in t.filter(pc.equal(t[MESSAGE], valid)).to_pylist()]

    [expected] = valid_rows([valid])
    assert float(expected["x"]) == row["x"]
    for _ in range(SCALE):
        messages = [each for _ in range(50) for each in (damaged(valid, rng), valid)]
        assert valid_rows(messages) == [expected] * messages.count(valid)
