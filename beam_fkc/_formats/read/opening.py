"""Opens an input file with the reader of its format, and reads it as tables of numbered rows.

A file's first bytes say what its format is. Folders with names such as `region=EU`, as Spark and
pandas write them, add a column each.
"""

import io
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.arrow import ArrowFile, NumpyFile
from beam_fkc._formats.columnar import WideIntegerError, with_wide_integers_as_text
from beam_fkc._formats.parquet import ParquetFile
from beam_fkc._formats.read.content import ZIP_START, Content, open_content
from beam_fkc._formats.record_file import FileSplit, RecordFile, WholeFile
from beam_fkc._formats.storage import is_local
from beam_fkc._formats.text.csv_file import CsvFile
from beam_fkc._formats.text.dialect import Dialect, Utf8Reader
from beam_fkc._formats.text.json_file import JsonFile
from beam_fkc._formats.workbook import WorkbookFile
from beam_fkc._records.column_names import RESERVED, ROW, find_column, fold_name
from beam_fkc._records.origins import PARTITION_COLUMN, SourceInfo
from beam_fkc._records.paths import holder

#: A compressed file of columns is unpacked to disk. It may grow to this size, or by this factor.
MAX_UNPACKED_BYTES, MAX_UNPACKED_FACTOR = 256 << 20, 1000

_JSON_NAMES = (".jsonl", ".ndjson", ".json", ".geojson", ".geojsonl", ".geojsons")
_JSON_START = re.compile(rb'\x1e?\s*(?:(?:\[\s*)?\{\s*["}]|\[\s*\[\s*[-\d"])')
#: The formats that are not text, each with the pattern of its first bytes and with its endings.
_TYPED_FORMATS = {
    "avro": (rb"Obj\x01", (".avro",)),
    "parquet": (rb"PAR1[^0-9A-Za-z,;\t|_ ]", (".parquet",)),
    "arrow": (rb"ARROW1\0|FEA1\0|\xff{4}", (".arrow", ".arrows", ".feather")),
    "numpy": (rb"\x93NUMPY", (".npy",)),
    "workbook": (b"|".join(ZIP_START), ()),  # `open_content` unpacks any other archive.
}
#: Formats that are refused by name, by the pattern of their first bytes.
_OTHER_FORMATS = {
    rb"PARE\x15": "an encrypted Parquet file",
    rb"\xd0\xcf\x11\xe0": "a workbook of the old .xls kind, or one with a password",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"(RDX[23]\n)?X\n\0\0\0": "an R data file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"(?s).{257}ustar(\x0000|  \0)": "a tar archive",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
}
#: The same by their endings, where the first bytes do not tell.
_OTHER_SUFFIXES = {
    ".orc": "an ORC file",
    ".snappy": "compressed with Hadoop's snappy",
    ".deflate": "compressed with Hadoop's deflate",
}
#: A folder's name for a value that is null.
_NULL = "__HIVE_DEFAULT_PARTITION__"


def read_tables(
    path: str,
    source: SourceInfo,
    names: Sequence[str] | None,
    chunk_bytes: int,
    dialect: Dialect | None = None,
    numeric: Sequence[str] = (),
    split: FileSplit | None = None,
) -> Iterator[pa.Table]:
    """Read the columns `names` of a file, or with None all, as tables that carry `source`.

    Each table also has its rows' numbers. The other arguments are those of `RecordFile.tables`.
    """
    with open_records(path, dialect) as file:
        start = split.first_row if split else 0
        held = [*dict.fromkeys(holder(name, file.schema) for name in names or ())]
        for table in file.tables(held or distinct_names(file.schema), chunk_bytes, numeric, split):
            rows = np.arange(start, start + table.num_rows, dtype=np.int64)
            start += table.num_rows
            if table.num_rows:
                yield source.attach(table.append_column(ROW, pa.array(rows)))


@contextmanager
def open_records(path: str, dialect: Dialect | None = None) -> Iterator[RecordFile]:
    """Open a file with its reader. Whatever goes wrong in the block is raised with its name."""
    with _naming(path), ExitStack() as stack:
        content = open_content(path, stack)
        reader = _reader(path, content, dialect or Dialect(), stack)
        values = _partition_values(path, reader.schema.names)
        yield _PlacedFile(reader, values, content.notes) if values or content.notes else reader


def split_file(path: str, split_bytes: int) -> Sequence[FileSplit | None]:
    """Return splits that together give all of a file's rows.

    None stands for the whole file, which is all that text, a compressed file or a small one gives.
    """
    with _naming(path), ExitStack() as stack:
        content = open_content(path, stack)
        if not content.stream.seekable() or _typed_format(content) not in ("avro", "parquet"):
            return [None]
        if content.stream.seek(0, io.SEEK_END) <= split_bytes:
            return [None]
    with open_records(path) as file:
        return file.splits(split_bytes)


def distinct_names(schema: pa.Schema) -> list[str]:
    """Return the columns that can be asked for by name, since no other has theirs."""
    return [name for name in schema.names if len(schema.get_all_field_indices(name)) == 1]


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except (DataError, UsageError) as error:
        raise type(error)(f"{path}: {error}") from None
    except pa.ArrowInvalid as error:
        raise DataError(f"{path}: {error}") from None


def _reader(path: str, content: Content, dialect: Dialect, stack: ExitStack) -> RecordFile:
    stream, kind = content.stream, _typed_format(content)
    others = [what for magic, what in _OTHER_FORMATS.items() if re.match(magic, stream.peek(8))]
    if kind is None:
        others += [what for end, what in _OTHER_SUFFIXES.items() if content.name.endswith(end)]
    if others:
        raise UsageError(
            f"this is {others[0]}; the formats that can be read are CSV, JSON, Parquet, Avro, "
            "Arrow, .npy and .xlsx, plain or compressed with gzip, zstd, bzip2, xz, lz4 or zip"
        )
    if kind == "avro":
        from beam_fkc._formats.avro.container import AvroFile  # Its libraries load slowly.

        return AvroFile(stream)
    if kind is None:
        text = Utf8Reader(stream, dialect.encoding)
        # The name counts too, in case the first line is a bad one.
        is_json = _JSON_START.match(text.start) or content.name.endswith(_JSON_NAMES)
        return JsonFile(text) if is_json else CsvFile(text, dialect)
    if kind == "workbook":
        return WorkbookFile(stream, dialect)
    source = _seekable(content, stack)
    on_disk = path if is_local(path) and source is content.stored else None
    if kind == "numpy":
        return NumpyFile(source, on_disk)
    try:
        return ParquetFile(source) if kind == "parquet" else ArrowFile(source, on_disk)
    except WideIntegerError:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        return ParquetFile(with_wide_integers_as_text(source, copy))


def _typed_format(content: Content) -> str | None:
    """Tell a format by content, or else by name, so that damage is not read as text."""
    start, formats = content.stream.peek(8), _TYPED_FORMATS.items()
    kinds = [kind for kind, (magic, _) in formats if re.match(magic, start)]
    kinds += [kind for kind, (_, endings) in formats if content.name.endswith(endings)]
    return kinds[0] if kinds else None


def _seekable(content: Content, stack: ExitStack) -> IO[bytes]:
    """Return a stream that can seek. A compressed file is unpacked into a temporary one."""
    if content.stream.seekable():
        return content.stream
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while piece := content.stream.read(1 << 20):
        copy.write(piece)
        size = copy.tell()
        if size > MAX_UNPACKED_BYTES and size > MAX_UNPACKED_FACTOR * content.stored.tell():
            raise DataError(
                f"it unpacks to over {MAX_UNPACKED_BYTES >> 20} MB and {MAX_UNPACKED_FACTOR:,} "
                "times its size, the limit for its format: unpack it first"
            )
    copy.seek(0)
    return copy


class _PlacedFile(RecordFile):
    """Adds to a reader what its file's place gives: the folders' columns, the archive's notes."""

    def __init__(
        self, reader: RecordFile, values: dict[str, str | None], notes: Sequence[str]
    ) -> None:
        self._reader, self._values, self._notes = reader, values, notes
        self.typed, self.loose_names = reader.typed, reader.loose_names
        added = [pa.field(name, pa.string(), metadata=PARTITION_COLUMN) for name in values]
        self.schema = pa.schema([*reader.schema, *added])

    def tables(
        self,
        names: Sequence[str],
        chunk_bytes: int,
        numeric: Sequence[str] = (),
        split: FileSplit | None = None,
    ) -> Iterator[pa.Table]:
        keys = {name: key for name in names if (key := find_column(name, list(self._values)))}
        own = [name for name in names if name not in keys]
        counted = [] if own else self._reader.schema.names[:1]  # only to learn the number of rows
        for table in self._reader.tables(own or counted, chunk_bytes, numeric, split):
            for name, key in keys.items():
                value = pa.scalar(self._values[key], pa.string())
                table = table.append_column(name, pa.repeat(value, table.num_rows))
            yield table.drop_columns(counted) if counted else table

    def whole(self, may_be_feature: Callable[[str], bool]) -> WholeFile:
        table, spelled, stored = self._reader.whole(may_be_feature)
        return WholeFile(
            self._placed(table),
            self._placed(spelled),
            None if stored is None else self._placed(stored),
        )

    def _placed(self, table: pa.Table) -> pa.Table:
        for name, value in self._values.items():
            column = pa.repeat(pa.scalar(value, pa.string()), table.num_rows)
            table = table.append_column(self.schema.field(name), column)
        return table

    def splits(self, split_bytes: int) -> Sequence[FileSplit | None]:
        return self._reader.splits(split_bytes)

    def count_rows(self) -> int | None:
        return self._reader.count_rows()

    def notes(self) -> list[str]:
        return [*self._notes, *self._reader.notes()]

    def check_names(self) -> None:
        self._reader.check_names()

    def column_advice(self) -> str:
        return self._reader.column_advice()


def _partition_values(path: str, own_columns: Iterable[str]) -> dict[str, str | None]:
    """Return the columns that a path's folders give, as in `region=EU/year=2024/part-0.parquet`.

    A column that the file has itself wins, and so does the inner of two folders.
    """
    names = os.path.normpath(path).split(os.sep) if is_local(path) else path.split("/")
    values: dict[str, str | None] = {}
    for folder in names[:-1]:
        name, equals, value = folder.partition("=")
        if name and equals:
            values[_unescaped(name)] = None if value == _NULL else _unescaped(value)
    taken = {*map(fold_name, own_columns), *RESERVED} if values else ()
    return {name: value for name, value in values.items() if fold_name(name) not in taken}


def _unescaped(escaped: str) -> str:
    return unquote(os.fsencode(escaped).decode(errors="replace"))
