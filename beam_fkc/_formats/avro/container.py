"""The structure of an Avro container file: a header, then blocks that end with a sync marker.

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
from beam_fkc._formats.avro.schema import parse_json
from beam_fkc._formats.record_file import FileSplit

MAGIC = b"Obj\x01"
#: The limit on a block, both as stored and once decompressed.
MAX_BLOCK_BYTES = 256 << 20
MAX_HEADER_BYTES = 16 << 20

_SYNC_BYTES = 16
_READ_BYTES = 1 << 20
_METADATA = {"type": "map", "values": "bytes"}


class Header(NamedTuple):
    schema: Any
    codec: str
    sync_marker: bytes


class AvroBlock(NamedTuple):
    rows: int
    data: bytes


def _decompress_snappy(data: bytes) -> bytes:
    _check_size(cramjam.snappy.decompress_raw_len(data[:-4]))
    plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
    if zlib.crc32(plain) != int.from_bytes(data[-4:], "big"):
        raise ValueError("its checksum does not match")
    return plain


def _decompress_deflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj(wbits=-15)
    plain = inflater.decompress(data, MAX_BLOCK_BYTES + 1)
    _check_size(len(plain))
    if not inflater.eof:
        raise EOFError("it ends too soon")
    return plain


def _read_limited(stream: Any) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(_READ_BYTES):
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
    "deflate": _decompress_deflate,
    "bzip2": lambda data: _read_limited(bz2.BZ2File(io.BytesIO(data))),
    "xz": lambda data: _read_limited(lzma.LZMAFile(io.BytesIO(data))),  # noqa: SIM115
    "snappy": _decompress_snappy,
    "zstandard": lambda data: _read_limited(pa.input_stream(pa.py_buffer(data), "zstd")),
}
_CORRUPT = (ValueError, OSError, EOFError, zlib.error, lzma.LZMAError, cramjam.DecompressionError)


def decompress(block: AvroBlock, header: Header) -> AvroBlock:
    try:
        data = _CODECS[header.codec](block.data)
    except DataError:
        raise
    except _CORRUPT as error:
        raise DataError(f"a {header.codec} block is damaged ({error})") from None
    if block.rows > len(data):
        raise DataError(f"a block declares {block.rows:,} rows in {len(data):,} bytes")
    return AvroBlock(block.rows, data)


def as_file(schema: Any, rows: int, blocks: Sequence[AvroBlock]) -> bytes:
    """A container of one block that declares `rows` and holds all these decompressed ones."""
    prefix, sync_marker = io.BytesIO(), bytes(_SYNC_BYTES)
    prefix.write(MAGIC)
    metadata = {"avro.schema": json.dumps(schema).encode(), "avro.codec": b"null"}
    fastavro.schemaless_writer(prefix, _METADATA, metadata)
    prefix.write(sync_marker)
    for number in (rows, sum(len(block.data) for block in blocks)):
        fastavro.schemaless_writer(prefix, "long", number)
    return b"".join([prefix.getvalue(), *(block.data for block in blocks), sync_marker])


def read_header(stream: BinaryIO) -> Header:
    if stream.read(len(MAGIC)) != MAGIC:
        raise DataError("it does not start as an Avro container file does")
    metadata = _read_metadata(stream)
    try:
        schema = parse_json(metadata[b"avro.schema"])
        codec = metadata.get(b"avro.codec", b"null").decode()
    except RecursionError:
        raise DataError("its Avro schema nests too deep to be read") from None
    except (KeyError, ValueError) as error:
        raise DataError(f"its Avro header is damaged ({error!r:.200})") from None
    if codec not in _CODECS:
        raise DataError(f"its codec {codec!r} is none of Avro's: {', '.join(_CODECS)}")
    return Header(schema, codec, _read_exactly(stream, _SYNC_BYTES, None))


def read_blocks(
    stream: BinaryIO, header: Header, split: FileSplit | None = None
) -> Iterator[AvroBlock]:
    seen = 0
    if split:
        stream.seek(split.start)
        seen = split.first_row
    while (split is None or stream.tell() < split.stop) and (first := stream.read(1)):
        rows = _read_long(stream, seen, first)
        size = _read_long(stream, seen)
        if not 0 <= rows <= MAX_BLOCK_BYTES or size < 0:
            raise _damaged(seen)
        _check_size(size)
        data = _read_exactly(stream, size, seen)
        if _read_exactly(stream, _SYNC_BYTES, seen) != header.sync_marker:
            raise _damaged(seen)
        yield AvroBlock(rows, data)
        seen += rows
    if split and stream.tell() != split.stop:
        raise DataError("the file changed while it was being read")


def find_splits(stream: BinaryIO, header: Header, split_bytes: int) -> list[FileSplit]:
    """Runs of whole blocks. Finding each one's first row takes a scan from the start."""
    splits, start, first_row, rows = [], stream.tell(), 0, 0
    for block in read_blocks(stream, header):
        rows += block.rows
        if (offset := stream.tell()) - start >= split_bytes:
            splits.append(FileSplit(start, offset, first_row))
            start, first_row = offset, rows
    if (end := stream.tell()) > start:
        splits.append(FileSplit(start, end, first_row))
    return splits


def _read_metadata(stream: BinaryIO) -> dict[bytes, bytes]:
    budget = MAX_HEADER_BYTES

    def read_bytes() -> bytes:
        nonlocal budget
        if (size := _read_long(stream, None)) < 0:
            raise _damaged(None)
        if (budget := budget - size - _SYNC_BYTES) < 0:  # empty entries count too
            raise DataError(f"its Avro header is over the limit of {MAX_HEADER_BYTES >> 20} MB")
        return _read_exactly(stream, size, None)

    metadata = {}
    while count := _read_long(stream, None):
        if count < 0:
            _read_long(stream, None)  # the entries' size in bytes
        for _ in range(abs(count)):
            name = read_bytes()
            metadata[name] = read_bytes()
    return metadata


def _read_long(stream: BinaryIO, seen: int | None, first: bytes = b"") -> int:
    """A zigzag varint. `seen` is the number of rows so far, and is None in the header."""
    raw = first or _read_exactly(stream, 1, seen)
    value = raw[0] & 0x7F
    while raw[-1] & 0x80:
        if len(raw) == 10:
            raise _damaged(seen)
        raw += _read_exactly(stream, 1, seen)
        value |= (raw[-1] & 0x7F) << 7 * (len(raw) - 1)
    return (value >> 1) ^ -(value & 1)


def _read_exactly(stream: BinaryIO, size: int, seen: int | None) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        where = "its Avro header" if seen is None else f"a block, after {seen:,} rows"
        raise DataError(f"the file is cut short: it ends inside {where}")
    return data


def _damaged(seen: int | None) -> DataError:
    what = "its Avro header" if seen is None else f"the block after the first {seen:,} rows"
    return DataError(f"the file is damaged: {what} is not valid")
