"""The frame of an Avro container file: a header, then blocks that each end with a marker.

Walking the blocks here, and not in a decoder, finds a cut or damaged file whichever decoder runs,
counts rows without decoding them, and lets each run of blocks be decoded as a file of its own.
"""

import io
import json
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import fastavro

from beam_fkc.records.errors import DataError

MAGIC = b"Obj\x01"
MAX_BLOCK_BYTES = 1 << 30

_MARKER_BYTES = 16
_METADATA = {"type": "map", "values": "bytes"}


class Header(NamedTuple):
    schema: Any
    codec: bytes
    marker: bytes

    def to_bytes(self) -> bytes:
        """Without the writer's other metadata, which a decoder may choke on."""
        out = io.BytesIO()
        metadata = {"avro.schema": json.dumps(self.schema).encode(), "avro.codec": self.codec}
        fastavro.schemaless_writer(out, _METADATA, metadata)
        return MAGIC + out.getvalue() + self.marker


class Block(NamedTuple):
    rows: int
    data: bytes  #: as in the file, with its counts and its marker


def read_header(stream: BinaryIO) -> Header:
    if stream.read(len(MAGIC)) != MAGIC:
        raise DataError("it does not start as an Avro container file does")
    try:
        metadata = fastavro.schemaless_reader(stream, _METADATA)
        schema = json.loads(metadata["avro.schema"])  # type: ignore[call-overload,index]
        codec = metadata.get("avro.codec", b"null")  # type: ignore[union-attr]
        fastavro.parse_schema(schema)
    except Exception as error:  # fastavro raises many kinds, with no common base
        raise DataError(f"its Avro header is cut short or damaged ({error!r})") from None
    return Header(schema, codec, _read_exactly(stream, _MARKER_BYTES, 0))


def read_blocks(stream: BinaryIO, header: Header) -> Iterator[Block]:
    before = 0
    while first := stream.read(1):
        rows, counted = _read_long(stream, first, before)
        size, sized = _read_long(stream, _read_exactly(stream, 1, before), before)
        if rows < 0 or not 0 <= size <= MAX_BLOCK_BYTES:
            raise _damaged(before)
        body = _read_exactly(stream, size + _MARKER_BYTES, before)
        if not body.endswith(header.marker):
            raise _damaged(before)
        if rows:
            yield Block(rows, counted + sized + body)
        before += rows


def _read_long(stream: BinaryIO, raw: bytes, before: int) -> tuple[int, bytes]:
    """A zigzag varint that starts with `raw`, and its bytes."""
    value = raw[0] & 0x7F
    while raw[-1] & 0x80:
        if len(raw) == 10:
            raise _damaged(before)
        raw += _read_exactly(stream, 1, before)
        value |= (raw[-1] & 0x7F) << 7 * (len(raw) - 1)
    return (value >> 1) ^ -(value & 1), raw


def _read_exactly(stream: BinaryIO, size: int, before: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise DataError(f"the file is cut short: it ends inside a block, after {before:,} rows")
    return data


def _damaged(before: int) -> DataError:
    return DataError(f"the file is damaged: the block after the first {before:,} rows is not valid")
