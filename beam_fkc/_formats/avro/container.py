"""Reads Avro container files, which are a header and then blocks that end with a sync marker.

fastavro decodes the header and each block's two numbers, and Arrow and the standard library unpack
the blocks. fastavro's `block_reader` would not do: it fails on metadata that is not text and on
schemas that Java writes, ignores snappy's checksum, and unpacks each block without a limit, even
just to count its rows.
"""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import fastavro
import pyarrow as pa

from beam_fkc._errors import DataError
from beam_fkc._formats.avro.decoders import MAGIC, AvroBlock, decode_by_columns, decode_by_rows
from beam_fkc._formats.avro.schema import WriterSchema, parse_json
from beam_fkc._formats.record_file import FileSplit, RecordFile

#: The limit on a block, both as stored and once decompressed.
MAX_BLOCK_BYTES = 256 << 20
MAX_HEADER_BYTES = 16 << 20

_READ_BYTES = 1 << 20
_SNAPPY = pa.Codec("snappy")
_CORRUPT = (ValueError, OSError, EOFError, zlib.error, lzma.LZMAError)
#: What follows the first four bytes of a file, as the specification gives it.
_HEADER = {
    "type": "record",
    "name": "Header",
    "fields": [
        {"name": "meta", "type": {"type": "map", "values": "bytes"}},
        {"name": "sync", "type": {"type": "fixed", "name": "Sync", "size": 16}},
    ],
}


class AvroFile(RecordFile):
    """Reads an Avro container file. Its splits are runs of whole blocks."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream = stream
        schema, self._codec, self._sync_marker = _read_header(stream)
        try:
            self._writer_schema = WriterSchema(schema)
        except ValueError as error:
            raise DataError(f"its Avro schema cannot be used: {error}") from None
        self.schema = self._writer_schema.schema

    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        """Decode these columns, with the fast decoder wherever it can read the blocks."""
        schema = self._writer_schema.columns(names, set(numeric))
        for blocks in self._chunks(chunk_bytes, split):
            table = decode_by_columns(self._writer_schema, blocks, schema)
            yield decode_by_rows(self._writer_schema, blocks, schema) if table is None else table

    def splits(self, split_bytes: int) -> list[FileSplit]:
        """Scan the whole file, since only that tells the number of each split's first row."""
        splits, start, first_row, rows = [], self._stream.tell(), 0, 0
        for block in self._blocks():
            rows += block.rows
            if (offset := self._stream.tell()) - start >= split_bytes:
                splits.append(FileSplit(start, offset, first_row))
                start, first_row = offset, rows
        if (end := self._stream.tell()) > start:
            splits.append(FileSplit(start, end, first_row))
        return splits

    def count_rows(self) -> int | None:
        """Add up the rows that the blocks declare, without unpacking any."""
        if not self._stream.seekable():  # It is compressed as a whole, and would be unpacked.
            return None
        return sum(block.rows for block in self._blocks())

    def _chunks(self, chunk_bytes: int, split: FileSplit | None) -> Iterator[list[AvroBlock]]:
        size, blocks = 0, []
        for block in self._blocks(split):
            blocks.append(_decompressed(block, self._codec))
            size += len(blocks[-1].data)
            if size >= chunk_bytes:
                yield blocks
                size, blocks = 0, []
        if blocks:
            yield blocks

    def _blocks(self, split: FileSplit | None = None) -> Iterator[AvroBlock]:
        """Read the blocks as they are stored."""
        stream, rows = self._stream, split.first_row if split else 0
        if split:
            stream.seek(split.start)
        while (split is None or stream.tell() < split.stop) and stream.peek(1):
            yield (block := self._next_block(rows))
            rows += block.rows
        if split and stream.tell() != split.stop:
            raise DataError("the file changed while it was being read")

    def _next_block(self, rows_before: int) -> AvroBlock:
        """Read one block: its number of rows, its size, its bytes and the sync marker."""
        stream = self._stream
        try:
            rows: Any = fastavro.schemaless_reader(stream, "long")
            size: Any = fastavro.schemaless_reader(stream, "long")
            if size > MAX_BLOCK_BYTES:
                raise _block_too_large()
            if 0 <= rows <= MAX_BLOCK_BYTES and size >= 0:
                data, marker = stream.read(size), stream.read(len(self._sync_marker))
                if marker == self._sync_marker:
                    return AvroBlock(rows, data)
                if len(marker) < len(self._sync_marker):
                    raise EOFError
        except EOFError:
            raise DataError(
                f"the file is cut short: it ends inside a block, after {rows_before:,} rows"
            ) from None
        raise DataError(
            f"the file is damaged: the block after the first {rows_before:,} rows is not valid"
        )


class LimitedReader:
    """Stands between fastavro and a stream, since fastavro reads whatever a damaged size says.

    It raises OverflowError for a read that would take it past `limit` bytes in all, and EOFError
    for one that the stream cannot fill.
    """

    def __init__(self, stream: BinaryIO, limit: int) -> None:
        self._stream, self._left = stream, limit

    def read(self, size: int) -> bytes:
        """Return exactly `size` bytes."""
        if not 0 <= size <= self._left:
            raise OverflowError(f"a part of it declares {size:,} bytes")
        data = self._stream.read(size)
        self._left -= size
        if len(data) < size:
            raise EOFError("it ends too soon")
        return data


def _read_header(stream: BinaryIO) -> tuple[Any, str, bytes]:
    """Return a file's schema, the name of its codec, and its sync marker."""
    if stream.read(len(MAGIC)) != MAGIC:
        raise DataError("it does not start as an Avro container file does")
    source: Any = LimitedReader(stream, MAX_HEADER_BYTES)
    try:
        header: Any = fastavro.schemaless_reader(source, _HEADER)
        schema = parse_json(header["meta"]["avro.schema"])
        codec = header["meta"].get("avro.codec", b"null").decode()
    except DataError:  # of a compression around the whole file
        raise
    except EOFError:
        raise DataError("the file is cut short: it ends inside its Avro header") from None
    except OverflowError:
        limit = MAX_HEADER_BYTES >> 20
        raise DataError(f"its Avro header is damaged, or over the limit of {limit} MB") from None
    except RecursionError:
        raise DataError("its Avro schema nests too deep to be read") from None
    except (KeyError, ValueError) as error:
        raise DataError(f"its Avro header is damaged ({error!r:.200})") from None
    if codec not in _CODECS:
        raise DataError(f"its codec {codec!r} is none of Avro's: {', '.join(_CODECS)}")
    return schema, codec, header["sync"]


def _decompressed(block: AvroBlock, codec: str) -> AvroBlock:
    try:
        data = _CODECS[codec](block.data)
    except DataError:
        raise
    except _CORRUPT as error:
        raise DataError(f"a {codec} block is damaged ({error})") from None
    if block.rows > len(data):
        raise DataError(f"a block declares {block.rows:,} rows in {len(data):,} bytes")
    return AvroBlock(block.rows, data)


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj(wbits=-15)
    plain = inflater.decompress(data, MAX_BLOCK_BYTES + 1)
    if len(plain) > MAX_BLOCK_BYTES:
        raise _block_too_large()
    if not inflater.eof:
        raise EOFError("it ends too soon")
    return plain


def _unsnappy(data: bytes) -> bytes:
    """Unpack a snappy block. It starts with its size as a varint, and ends with a checksum."""
    size = 0
    for place, byte in enumerate(data[:5]):
        size |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            break
    if size > MAX_BLOCK_BYTES:
        raise _block_too_large()
    plain = _SNAPPY.decompress(memoryview(data)[:-4], size, asbytes=True)
    if zlib.crc32(plain) != int.from_bytes(data[-4:], "big"):
        raise ValueError("its checksum does not match")
    return plain


def _read_limited(stream: Any) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(_READ_BYTES):
        if (size := size + len(piece)) > MAX_BLOCK_BYTES:
            raise _block_too_large()
        pieces.append(piece)
    return b"".join(pieces)


def _block_too_large() -> DataError:
    return DataError(
        f"a block is over the limit of {MAX_BLOCK_BYTES >> 20} MB: "
        "the file is damaged, or must be written with smaller blocks"
    )


_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": lambda data: data,
    "deflate": _inflate,
    "bzip2": lambda data: _read_limited(bz2.BZ2File(io.BytesIO(data))),
    "xz": lambda data: _read_limited(lzma.LZMAFile(io.BytesIO(data))),  # noqa: SIM115
    "snappy": _unsnappy,
    "zstandard": lambda data: _read_limited(pa.input_stream(pa.py_buffer(data), "zstd")),
}
