"""Builds Avro files and messages, and runs the decoders on them, for the tests of several files."""

import bz2
import io
import json
import lzma
import struct
import zlib
from typing import ClassVar

import apache_beam as beam
import fastavro
import pyarrow as pa
from apache_beam.io.filesystem import FileMetadata, FileSystem
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.utils.timestamp import Timestamp

from beam_fkc import Fields
from beam_fkc._records.column_names import FAULT, MESSAGE, RESERVED
from beam_fkc.io import survey
from beam_fkc.io.decoding import Decode


def record(name="P", **fields):
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def array(items):
    return {"type": "array", "items": items}


DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
ENUM = {"type": "enum", "name": "E", "symbols": ["a", "b"]}
UUID_FIXED = {"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"}
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
PLAIN = Fields(["x"], "g")


def write_avro(path, types, rows, **options):
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    with path.open("wb") as out:
        records = [dict(zip(types, row, strict=True)) for row in rows]
        fastavro.writer(out, {"type": "record", "name": "R", "fields": fields}, records, **options)
    return path


def numbered(path, **options):
    rows = [(n, "abc"[n % 3]) for n in range(60)]
    return write_avro(path, {"x": "double", "g": "string"}, rows, sync_interval=100, **options)


def long(number):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, "long", number)
    return out.getvalue()


def container(schema, rows, data, codec="null"):
    text = schema if isinstance(schema, str) else json.dumps(schema)
    texts = [each.encode() for each in ("avro.schema", text, "avro.codec", codec)]
    head = b"Obj\x01" + long(2) + b"".join(long(len(each)) + each for each in texts) + b"\0"
    return head + bytes(16) + long(rows) + long(len(data)) + data + bytes(16)


PACKERS = {
    "null": bytes,
    "deflate": lambda data: zlib.compress(data, wbits=-15),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "snappy": lambda d: pa.compress(d, "snappy", asbytes=True) + zlib.crc32(d).to_bytes(4, "big"),
    "zstandard": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def rows_of(path, names=None):
    """Return the rows of a file as dicts, with these columns or with all."""
    return [row for table in survey(path).tables(names) for row in table.to_pylist()]


V1 = record(x="double", y="double", g="string")
V2 = record(g="string", note=["null", "string"], y="float", x="double")
POINT = {"x": 1.25, "y": -73.5, "g": "a", "note": "hi", "extra": 7}
FIELDS = Fields(("x", "y"), "g")


def datum(schema, **changes):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, POINT | changes)
    return out.getvalue()


def confluent(schema_id, body):
    return struct.pack(">bI", 0, schema_id) + body


def fates(transform, *bundles):
    """Each message's decoded fields, or the reason why it has none."""
    fn, found = Decode(transform._make_decoder), {}
    fn.setup()
    for bundle in bundles:
        fn.start_bundle()
        made = [each for message in bundle for each in fn.process(message, Timestamp(1))]
        rows = [row for each in [*made, *fn.finish_bundle()] for row in each.value.to_pylist()]
        assert len(rows) == len(bundle)
        for row in rows:
            found[row[MESSAGE]] = row.get(FAULT) or {k: row[k] for k in row if k not in RESERVED}
    return found


def run(build, folder):
    """What the collections that `build` gives hold, and the counters."""

    def save(element, name):
        with (folder / name).open("a") as file:
            print(json.dumps(element, default=list), file=file)

    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    collections = build(pipeline)
    for name, collection in collections.items():
        (folder / name).touch()
        collection | f"Save {name}" >> beam.Map(save, name)
    result = pipeline.run()
    counters = result.metrics().query(MetricsFilter().with_namespace("beam_fkc"))["counters"]
    counts = {}
    for counter in counters:
        counts[counter.key.metric.name] = counts.get(counter.key.metric.name, 0) + counter.result
    held = {n: list(map(json.loads, (folder / n).read_text().splitlines())) for n in collections}
    return held, counts


class AnyVector:
    def invalid_rows(self, _):
        return {}


class Memory(FileSystem):
    """An object store, which Beam finds by its scheme. It can only be read."""

    objects: ClassVar[dict[str, bytes]] = {}

    @classmethod
    def scheme(cls):
        return "fkcmemory"

    def has_dirs(self):
        return False

    def _list(self, prefix):
        return [FileMetadata(p, len(d)) for p, d in self.objects.items() if p.startswith(prefix)]

    def exists(self, path):
        return path in self.objects

    def metadata(self, path):
        return FileMetadata(path, len(self.objects[path]))

    def open(self, path, *_, **__):
        return io.BytesIO(self.objects[path])


Memory.__abstractmethods__ = frozenset()
