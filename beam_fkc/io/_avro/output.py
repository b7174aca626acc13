"""Summaries and rejects in Avro, by the schemas in schemas/."""

import functools
import io
import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from itertools import islice
from types import SimpleNamespace
from typing import Any, BinaryIO, Literal

import fastavro
from fastavro.schema import to_parsing_canonical_form
from fastavro.write import Writer

from beam_fkc.io._json_output import encode_json
from beam_fkc.io.schemas import load_schema

_Name = Literal["summary", "reject"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_BLOCK_ROWS = 256
# Naming a union's branch spares fastavro from trying each in turn.
_BRANCHES = {type(None): "null", int: "long", str: "string"}
# Fixed, so that the same summaries give the same bytes.
_SYNC_MARKER = bytes.fromhex("8d1f6be2a47c40d59b03f7c81e5a26b9")


def encode_summary(summary: Mapping[str, Any]) -> bytes:
    """One summary as a bare Avro datum."""
    datum = {
        **summary,
        "window_start": _micros(summary["window_start"]),
        "window_end": _micros(summary["window_end"]),
        "centers": _points(summary["centers"]),
        "outliers": _points(summary.get("outliers", ())),
    }
    return _datum("summary", datum)


def encode_reject(entry: Mapping[str, Any]) -> bytes:
    return _datum("reject", {**entry, "record": encode_json(entry["record"]).decode()})


def assemble_container(rows: Iterable[bytes], file: BinaryIO, schema: _Name = "summary") -> None:
    """An Avro file of datums that are already encoded."""
    writer = Writer(
        file, load_schema(schema), "deflate", sync_marker=_SYNC_MARKER, compression_level=1
    )
    rows = iter(rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        data = io.BytesIO(b"".join(block))
        writer.write_block(SimpleNamespace(num_records=len(block), bytes_=data))
    writer.flush()


def _points(points: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [
        {
            **point,
            "id": (_BRANCHES[type(point["id"])], point["id"]),
            "timestamp": _micros(point["timestamp"]),
            "record": encode_json(point["record"]).decode() if point["record"] else "{}",
        }
        for point in points
    ]


def _datum(schema: _Name, value: Mapping[str, Any]) -> bytes:
    out = io.BytesIO()
    fastavro.schemaless_writer(out, _schema(schema), value)
    return out.getvalue()


@functools.cache
def _schema(name: _Name) -> Any:
    """The schema without its logical types, which change no byte but slow the encoder down."""
    return fastavro.parse_schema(json.loads(to_parsing_canonical_form(load_schema(name))))


def _micros(time: str | None) -> tuple[str, int | None]:
    if time is None:
        return "null", None
    return "long", (datetime.fromisoformat(time) - _EPOCH) // _MICROSECOND
