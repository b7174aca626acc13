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

from beam_fkc._errors import DataError
from beam_fkc.io._nested import Part

MAGIC = b"Obj\x01"
#: As stored, and once decompressed.
MAX_BLOCK_BYTES = 256 << 20
MAX_HEADER_BYTES = 16 << 20

_MARKER_BYTES = 16
_PIECE_BYTES = 1 << 20
_METADATA = {"type": "map", "values": "bytes"}


class Header(NamedTuple):
    schema: Any
    codec: str
    marker: bytes


class AvroBlock(NamedTuple):
    rows: int
    data: bytes


def _unsnappy(data: bytes) -> bytes:
    _check_size(cramjam.snappy.decompress_raw_len(data[:-4]))
    plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
    if zlib.crc32(plain) != int.from_bytes(data[-4:], "big"):
        raise ValueError("its checksum does not match")
    return plain


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj(wbits=-15)
    plain = inflater.decompress(data, MAX_BLOCK_BYTES + 1)
    _check_size(len(plain))
    if not inflater.eof:
        raise EOFError("it ends too soon")
    return plain


def _drain(stream: Any) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(_PIECE_BYTES):
        _check_size(size := size + len(piece))
        pieces.append(piece)
    return b"".join(pieces)


def _check_size(size: int) -> None:
    if size > MAX_BLOCK_BYTES:
        raise DataError(
            f"a block is over the limit of {MAX_BLOCK_BYTES >> 20} MB: "
            "the file is damaged, or must be written with smaller blocks"
        )


_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": lambda data: data,
    "deflate": _inflate,
    "bzip2": lambda data: _drain(bz2.BZ2File(io.BytesIO(data))),
    "xz": lambda data: _drain(lzma.LZMAFile(io.BytesIO(data))),  # noqa: SIM115
    "snappy": _unsnappy,
    "zstandard": lambda data: _drain(pa.input_stream(pa.py_buffer(data), compression="zstd")),
}
_DAMAGE = (ValueError, OSError, EOFError, zlib.error, lzma.LZMAError, cramjam.DecompressionError)


def decompress(block: AvroBlock, header: Header) -> AvroBlock:
    try:
        data = _CODECS[header.codec](block.data)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"a {header.codec} block is damaged ({error})") from None
    if block.rows > len(data):
        raise DataError(f"a block declares {block.rows:,} rows in {len(data):,} bytes")
    return AvroBlock(block.rows, data)


def as_file(schema: Any, rows: int, blocks: Sequence[AvroBlock]) -> bytes:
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
    metadata = _read_metadata(stream)
    try:
        schema = json.loads(metadata[b"avro.schema"])
        codec = metadata.get(b"avro.codec", b"null").decode()
    except RecursionError:
        raise DataError("its Avro schema nests too deep to be read") from None
    except (KeyError, ValueError) as error:
        raise DataError(f"its Avro header is damaged ({error!r:.200})") from None
    if codec not in _CODECS:
        raise DataError(f"its codec {codec!r} is none of Avro's: {', '.join(_CODECS)}")
    return Header(schema, codec, _read_exactly(stream, _MARKER_BYTES, None))


def read_blocks(stream: BinaryIO, header: Header, part: Part | None = None) -> Iterator[AvroBlock]:
    before = 0
    if part:
        stream.seek(part.start)
        before = part.first_row
    while (part is None or stream.tell() < part.stop) and (first := stream.read(1)):
        rows = _read_long(stream, before, first)
        size = _read_long(stream, before)
        if not 0 <= rows <= MAX_BLOCK_BYTES or size < 0:
            raise _damaged(before)
        _check_size(size)
        data = _read_exactly(stream, size, before)
        if _read_exactly(stream, _MARKER_BYTES, before) != header.marker:
            raise _damaged(before)
        yield AvroBlock(rows, data)
        before += rows
    if part and stream.tell() != part.stop:
        raise DataError("the file changed while it was being read")


def find_parts(stream: BinaryIO, header: Header, part_bytes: int) -> list[Part]:
    """Runs of whole blocks. Only a walk from the start can tell the number of each one's rows."""
    parts, start, first_row, rows = [], stream.tell(), 0, 0
    for block in read_blocks(stream, header):
        rows += block.rows
        if (place := stream.tell()) - start >= part_bytes:
            parts.append(Part(start, place, first_row))
            start, first_row = place, rows
    return parts if stream.tell() == start else [*parts, Part(start, stream.tell(), first_row)]


def _read_metadata(stream: BinaryIO) -> dict[bytes, bytes]:
    room = MAX_HEADER_BYTES

    def text() -> bytes:
        nonlocal room
        if (size := _read_long(stream, None)) < 0:
            raise _damaged(None)
        if (room := room - size - _MARKER_BYTES) < 0:  # an empty entry is not free
            raise DataError(f"its Avro header is over the limit of {MAX_HEADER_BYTES >> 20} MB")
        return _read_exactly(stream, size, None)

    metadata = {}
    while count := _read_long(stream, None):
        if count < 0:
            _read_long(stream, None)  # the entries' size in bytes
        for _ in range(abs(count)):
            name = text()
            metadata[name] = text()
    return metadata


def _read_long(stream: BinaryIO, before: int | None, first: bytes = b"") -> int:
    """A zigzag varint. `before` counts the rows so far, and is None in the header."""
    raw = first or _read_exactly(stream, 1, before)
    value = raw[0] & 0x7F
    while raw[-1] & 0x80:
        if len(raw) == 10:
            raise _damaged(before)
        raw += _read_exactly(stream, 1, before)
        value |= (raw[-1] & 0x7F) << 7 * (len(raw) - 1)
    return (value >> 1) ^ -(value & 1)


def _read_exactly(stream: BinaryIO, size: int, before: int | None) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        where = "its Avro header" if before is None else f"a block, after {before:,} rows"
        raise DataError(f"the file is cut short: it ends inside {where}")
    return data


def _damaged(before: int | None) -> DataError:
    what = "its Avro header" if before is None else f"the block after the first {before:,} rows"
    return DataError(f"the file is damaged: {what} is not valid")
