"""The frame of an Avro container file: a header, then blocks that each end with a marker.

Walking the blocks here, and not in a decoder, finds a cut or damaged file whichever decoder runs,
counts rows without decoding them, and lets each run of blocks be decoded as a file of its own.
"""

import bz2
import io
import json
import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import cramjam
import fastavro
import pyarrow as pa

from beam_fkc.records.errors import DataError

MAGIC = b"Obj\x01"
MAX_BLOCK_BYTES = 1 << 30

_MARKER_BYTES = 16
_METADATA = {"type": "map", "values": "bytes"}


class Header(NamedTuple):
    schema: Any
    codec: str
    marker: bytes


class Block(NamedTuple):
    rows: int
    data: bytes


def _unsnappy(data: bytes) -> bytes:
    plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
    if zlib.crc32(plain) != int.from_bytes(data[-4:], "big"):
        raise ValueError("its checksum does not match")
    return plain


_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": lambda data: data,
    "deflate": lambda data: zlib.decompress(data, wbits=-15),
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
    "snappy": _unsnappy,
    "zstandard": lambda data: pa.input_stream(pa.py_buffer(data), compression="zstd").read(),
}


def decompress(block: Block, header: Header) -> Block:
    try:
        return Block(block.rows, _CODECS[header.codec](block.data))
    except (ValueError, OSError, zlib.error, lzma.LZMAError, cramjam.DecompressionError) as error:
        raise DataError(f"a {header.codec} block is damaged ({error})") from None


def as_file(schema: Any, rows: int, blocks: Sequence[Block]) -> bytes:
    """A container of one block that declares `rows` and holds all these decompressed ones."""
    head, marker = io.BytesIO(), bytes(_MARKER_BYTES)
    head.write(MAGIC)
    metadata = {"avro.schema": json.dumps(schema).encode(), "avro.codec": b"null"}
    fastavro.schemaless_writer(head, _METADATA, metadata)
    head.write(marker)
    for number in (rows, sum(len(block.data) for block in blocks)):
        fastavro.schemaless_writer(head, "long", number)
    return b"".join([head.getvalue(), *(block.data for block in blocks), marker])


def read_header(stream: BinaryIO) -> Header:
    if stream.read(len(MAGIC)) != MAGIC:
        raise DataError("it does not start as an Avro container file does")
    try:
        metadata: Any = fastavro.schemaless_reader(stream, _METADATA)
        schema = json.loads(metadata["avro.schema"])
        codec = metadata.get("avro.codec", b"null").decode()
        fastavro.parse_schema(schema)
    except Exception as error:  # fastavro raises many kinds, with no common base
        raise DataError(f"its Avro header is cut short or damaged ({error!r})") from None
    if codec not in _CODECS:
        raise DataError(f"its codec {codec!r} is none of Avro's: {', '.join(_CODECS)}")
    return Header(schema, codec, _read_exactly(stream, _MARKER_BYTES, 0))


def read_blocks(stream: BinaryIO, header: Header) -> Iterator[Block]:
    before = 0
    while first := stream.read(1):
        rows = _read_long(stream, first, before)
        size = _read_long(stream, _read_exactly(stream, 1, before), before)
        if rows < 0 or not 0 <= size <= MAX_BLOCK_BYTES:
            raise _damaged(before)
        data = _read_exactly(stream, size, before)
        if _read_exactly(stream, _MARKER_BYTES, before) != header.marker:
            raise _damaged(before)
        yield Block(rows, data)
        before += rows


def _read_long(stream: BinaryIO, raw: bytes, before: int) -> int:
    """A zigzag varint that starts with `raw`."""
    value = raw[0] & 0x7F
    while raw[-1] & 0x80:
        if len(raw) == 10:
            raise _damaged(before)
        raw += _read_exactly(stream, 1, before)
        value |= (raw[-1] & 0x7F) << 7 * (len(raw) - 1)
    return (value >> 1) ^ -(value & 1)


def _read_exactly(stream: BinaryIO, size: int, before: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise DataError(f"the file is cut short: it ends inside a block, after {before:,} rows")
    return data


def _damaged(before: int) -> DataError:
    return DataError(f"the file is damaged: the block after the first {before:,} rows is not valid")
