"""Summaries in Avro, by schemas/summary.avsc."""

import functools
import io
import json
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from itertools import islice
from types import SimpleNamespace
from typing import Any, BinaryIO

import fastavro
from fastavro.schema import to_parsing_canonical_form
from fastavro.write import Writer

from beam_fkc.io.json_output import encode_json
from beam_fkc.io.schemas import load_schema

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
        "centers": [
            {
                **center,
                "id": (_BRANCHES[type(center["id"])], center["id"]),
                "timestamp": _micros(center["timestamp"]),
                "record": encode_json(center["record"]).decode() if center["record"] else "{}",
            }
            for center in summary["centers"]
        ],
    }
    out = io.BytesIO()
    fastavro.schemaless_writer(out, _schema(), datum)
    return out.getvalue()


def assemble_container(rows: Iterable[bytes], file: BinaryIO) -> None:
    """An Avro file of datums that are already encoded."""
    writer = Writer(
        file, load_schema("summary"), "deflate", sync_marker=_SYNC_MARKER, compression_level=1
    )
    rows = iter(rows)
    while block := list(islice(rows, _BLOCK_ROWS)):
        data = io.BytesIO(b"".join(block))
        writer.write_block(SimpleNamespace(num_records=len(block), bytes_=data))
    writer.flush()


@functools.cache
def _schema() -> Any:
    """The schema without its logical types, which change no byte but slow the encoder down."""
    return fastavro.parse_schema(json.loads(to_parsing_canonical_form(load_schema("summary"))))


def _micros(time: str | None) -> tuple[str, int | None]:
    if time is None:
        return "null", None
    return "long", (datetime.fromisoformat(time) - _EPOCH) // _MICROSECOND
