"""Summaries and rejects in Avro."""

import functools
import io
import json
from collections.abc import Iterable, Mapping
from itertools import islice
from types import SimpleNamespace
from typing import Any, BinaryIO, Literal

import fastavro
from fastavro.schema import to_parsing_canonical_form
from fastavro.write import Writer

from beam_fkc._formats.avro.shipped_schemas import load_schema
from beam_fkc._formats.avro.summary import summary_to_avro
from beam_fkc._formats.json_output import encode_json
from beam_fkc._operator.record import NEWEST_VERSION

_Name = Literal["summary", "reject"]

_BLOCK_ROWS = 256
# Fixed, so that the same summaries give the same bytes.
_SYNC_MARKER = bytes.fromhex("8d1f6be2a47c40d59b03f7c81e5a26b9")


def encode_summary(summary: Mapping[str, Any], version: int = NEWEST_VERSION) -> bytes:
    """One summary as a bare Avro datum, without the fields that came after `version`."""
    return _datum(_schema("summary", version), summary_to_avro(summary))


def encode_reject(entry: Mapping[str, Any]) -> bytes:
    texts = {n: encode_json(entry[n]).decode() for n in ("record", "source") if n in entry}
    return _datum(_schema("reject"), {"source": None, **entry, **texts})


def assemble_container(rows: Iterable[bytes], file: BinaryIO, schema: _Name = "summary") -> None:
    """An Avro file of datums that are already encoded."""
    newest = load_schema(schema, NEWEST_VERSION if schema == "summary" else None)
    writer = Writer(file, newest, "deflate", sync_marker=_SYNC_MARKER, compression_level=1)
    rows = iter(rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        data = io.BytesIO(b"".join(block))
        writer.write_block(SimpleNamespace(num_records=len(block), bytes_=data))
    writer.flush()


def _datum(schema: Any, value: Mapping[str, Any]) -> bytes:
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, value)
    return out.getvalue()


@functools.cache
def _schema(name: _Name, version: int | None = None) -> Any:
    """The schema without its logical types, which change no byte but slow the encoder down."""
    return fastavro.parse_schema(json.loads(to_parsing_canonical_form(load_schema(name, version))))
