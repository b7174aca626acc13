"""Columns that the names of a file's folders give, as in `region=EU/year=2024/part-0.parquet`."""

import io
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Protocol, runtime_checkable
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from apache_beam.io.filesystem import BeamIOError

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.avro import container
from beam_fkc._formats.avro.decoders import AvroFile
from beam_fkc._formats.parquet import ParquetFile
from beam_fkc._formats.read.content import Content, open_content
from beam_fkc._formats.record_file import FileSplit
from beam_fkc._formats.storage import is_local
from beam_fkc._formats.text.csv_file import CsvFile
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._formats.text.json_file import JsonFile
from beam_fkc._records.column_names import RESERVED, ROW, find_column, fold_name
from beam_fkc._records.origins import PARTITION_COLUMN, SourceInfo

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(path: str, own_columns: Iterable[str]) -> dict[str, str | None]:
    """A column that the file has itself wins, and so does the inner of two folders."""
    names = os.path.normpath(path).split(os.sep) if is_local(path) else path.split("/")
    values: dict[str, str | None] = {}
    for folder in names[:-1]:
        name, equals, value = folder.partition("=")
        if name and equals:
            values[_text(name)] = None if value == _NULL else _text(value)
    taken = {*map(fold_name, own_columns), *RESERVED} if values else ()
    return {name: value for name, value in values.items() if fold_name(name) not in taken}


def _text(escaped: str) -> str:
    return unquote(os.fsencode(escaped).decode(errors="replace"))


# TODO-JOINED Chooses the reader of a text file.

_JSON_NAMES = (".jsonl", ".ndjson", ".json")
# Past any byte-order mark, and with the zero bytes of UTF-16 left out.
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xfe\xff]*\s*(?:(?:\[\s*)?\{\s*["}]|\[\s*\[\s*[-\d"])')


def open_text(
    name: str, stream: io.BufferedReader, dialect: Dialect | None = None
) -> CsvFile | JsonFile:
    """JSON is detected by its start or, in case the first line is bad, by its name."""
    start = stream.peek(256)[:256].replace(b"\0", b"")
    if _JSON_START.match(start) or name.endswith(_JSON_NAMES):
        return JsonFile(stream, dialect)
    return CsvFile(stream, dialect)


# TODO-JOINED Opening an input file with the reader of its format.

#: A compressed Parquet file is unpacked to disk. It may grow to the larger of these two.
MAX_UNPACKED_BYTES, MAX_UNPACKED_FACTOR = 256 << 20, 1000

#: By a regular expression for their first bytes.
_OTHER_FORMATS = {
    rb"PARE\x15": "an encrypted Parquet file",
    rb"ARROW1\0": "an Arrow or Feather file",
    rb"\xd0\xcf\x11\xe0": "a workbook",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"(RDX[23]\n)?X\n\0\0\0": "an R data file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"(?s).{257}ustar(\x0000|  \0)": "a tar archive",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
}
#: By their names, where the first bytes do not tell.
_OTHER_SUFFIXES = {
    ".orc": "an ORC file",
    ".snappy": "compressed with Hadoop's snappy",
    ".deflate": "compressed with Hadoop's deflate",
}


class RecordFile(Protocol):
    """An open file of one format. Only one of its methods may be called, and only once."""

    schema: pa.Schema
    typed: bool  #: False if the format writes numbers as text

    def count_rows(self) -> int | None:
        """The number of rows, or None unless counting is much cheaper than reading them."""

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        """Every data row in order: these columns, and `FAULT` if some rows are unreadable."""


@runtime_checkable
class SplittableFile(Protocol):
    """A `RecordFile` that several workers can share."""

    def splits(self, split_bytes: int) -> list[FileSplit]:
        """Ranges of about `split_bytes` that together hold every row once, in order."""

    def restrict(self, split: FileSplit) -> None:
        """Makes a later call of `tables` read only this range."""


class PlacedFile:
    """A `RecordFile` with what its place adds: its folders' columns, and its archive's notes."""

    def __init__(
        self, reader: RecordFile, values: dict[str, str | None], notes: Sequence[str]
    ) -> None:
        self.reader, self._values, self._notes = reader, values, notes
        self.typed = reader.typed
        added = [pa.field(name, pa.string(), metadata=PARTITION_COLUMN) for name in values]
        self.schema = pa.schema([*reader.schema, *added])

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *getattr(self.reader, "notes", ())]

    def count_rows(self) -> int | None:
        return self.reader.count_rows()

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        keys = {name: key for name in names if (key := find_column(name, list(self._values)))}
        own = [name for name in names if name not in keys]
        counted = [] if own else self.reader.schema.names[:1]  # only to learn the number of rows
        for table in self.reader.tables(own or counted, chunk_bytes, numeric):
            for name, key in keys.items():
                value = pa.scalar(self._values[key], pa.string())
                table = table.append_column(name, pa.repeat(value, table.num_rows))
            yield table.drop_columns(counted) if counted else table


def reader_of(file: RecordFile) -> RecordFile:
    """The reader of the file's own format."""
    return file.reader if isinstance(file, PlacedFile) else file


@contextmanager
def open_records(path: str, dialect: Dialect | None = None) -> Iterator[RecordFile]:
    """Whatever goes wrong while the file is open is raised with its name."""
    with _naming(path), ExitStack() as stack:
        content = open_content(path, stack)
        reader = _reader(content, dialect or Dialect(), stack)
        values = partition_values(path, reader.schema.names)
        yield PlacedFile(reader, values, content.notes) if values or content.notes else reader


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except (DataError, UsageError) as error:
        raise type(error)(f"{path}: {error}") from None
    except pa.ArrowInvalid as error:
        raise DataError(f"{path}: {error}") from None
    except PermissionError:
        raise UsageError(f"{path}: no permission to read the file") from None
    except BeamIOError as error:
        raise UsageError(f"{path} cannot be read: {error}") from None


def read_tables(
    path: str,
    source: SourceInfo,
    names: Sequence[str] | None,
    chunk_bytes: int,
    dialect: Dialect | None = None,
    numeric: Sequence[str] = (),
    split: FileSplit | None = None,
) -> Iterator[pa.Table]:
    """A file's rows, with their numbers and `source`. Without `names`, all columns."""
    with open_records(path, dialect) as file:
        start = 0
        if split and isinstance(reader := reader_of(file), SplittableFile):
            reader.restrict(split)
            start = split.first_row
        for table in file.tables(names or distinct_names(file.schema), chunk_bytes, numeric):
            rows = np.arange(start, start + table.num_rows, dtype=np.int64)
            start += table.num_rows
            if table.num_rows:
                yield source.attach(table.append_column(ROW, pa.array(rows)))


def split_file(path: str, split_bytes: int) -> Sequence[FileSplit | None]:
    """Splits that together give all rows. None is the whole: text or compressed, it stays so."""
    with _naming(path), ExitStack() as stack:
        content = open_content(path, stack)
        if not content.stream.seekable() or not _typed_format(content):
            return [None]
        if content.stream.seek(0, io.SEEK_END) <= split_bytes:
            return [None]
    with open_records(path) as file:
        reader = reader_of(file)
        return reader.splits(split_bytes) if isinstance(reader, SplittableFile) else [None]


def distinct_names(schema: pa.Schema) -> list[str]:
    """The columns that can be asked for by name."""
    return [name for name in schema.names if len(schema.get_all_field_indices(name)) == 1]


def _typed_format(content: Content) -> str | None:
    """The content decides, and failing that the name, so that damage is not read as text."""
    start = content.stream.peek(8)
    if start.startswith(container.MAGIC):
        return "avro"
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t|_ ":
        return "parquet"
    return next((kind for kind in ("avro", "parquet") if content.name.endswith(f".{kind}")), None)


def _reader(content: Content, dialect: Dialect, stack: ExitStack) -> RecordFile:
    stream, kind = content.stream, _typed_format(content)
    others = [what for magic, what in _OTHER_FORMATS.items() if re.match(magic, stream.peek(8))]
    if kind is None:
        others += [what for end, what in _OTHER_SUFFIXES.items() if content.name.endswith(end)]
    if others:
        raise UsageError(
            f"this is {others[0]}; the formats that can be read are Avro, Parquet, CSV and "
            "JSON, plain or compressed with gzip, zstd, bzip2, xz, lz4 or zip"
        )
    if kind == "avro":
        return AvroFile(stream)
    if kind is None:
        return open_text(content.name, stream, dialect)
    return ParquetFile(stream if stream.seekable() else _on_disk(content, stack))


def _on_disk(content: Content, stack: ExitStack) -> IO[bytes]:
    """Parquet is read from its end."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while piece := content.stream.read(1 << 20):
        copy.write(piece)
        size = copy.tell()
        if size > MAX_UNPACKED_BYTES and size > MAX_UNPACKED_FACTOR * content.stored.tell():
            raise DataError(
                f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MB and {MAX_UNPACKED_FACTOR:,} "
                "times its size, the limit for Parquet: unpack it first"
            )
    return copy
