"""Opening an input file with the reader of its format."""

import gzip
import io
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pyarrow as pa
from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beam_fkc._errors import DataError, UsageError
from beam_fkc.io._avro import container
from beam_fkc.io._avro.reader import AvroFile
from beam_fkc.io._nested import FileSplit
from beam_fkc.io._read.parquet import ParquetFile
from beam_fkc.io._read.text.opening import open_text
from beam_fkc.io.dialect import Dialect
from beam_fkc.records._source_info import ROW, SourceInfo

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PARE\x15": "an encrypted Parquet file",
    b"ARROW1\0": "an Arrow or Feather file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    **{b"BZh%d1AY&SY" % level: "compressed with bzip2" for level in range(1, 10)},
    b"PK\x03\x04": "a zip archive or a workbook",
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


@contextmanager
def open_records(path: str, dialect: Dialect | None = None) -> Iterator[RecordFile]:
    """Whatever goes wrong while the file is open is raised with its name."""
    try:
        with ExitStack() as stack:
            yield _reader(path, _open(path, stack), dialect or Dialect(), stack)
    except (DataError, UsageError) as error:
        raise type(error)(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{path}: the gzip file is cut short or damaged ({error})") from None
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
        if split and isinstance(file, SplittableFile):
            file.restrict(split)
            start = split.first_row
        for table in file.tables(names or distinct_names(file.schema), chunk_bytes, numeric):
            rows = np.arange(start, start + table.num_rows, dtype=np.int64)
            start += table.num_rows
            if table.num_rows:
                yield source.attach(table.append_column(ROW, pa.array(rows)))


def split_file(path: str, split_bytes: int) -> Sequence[FileSplit | None]:
    """Splits that together give all rows. None is the whole file: text and gzip are not split."""
    with ExitStack() as stack:
        stream = _open(path, stack)
        if not _has_random_access(stream) or not _typed_format(path, stream):
            return [None]
        if stream.seek(0, io.SEEK_END) <= split_bytes:
            return [None]
    with open_records(path) as file:
        return file.splits(split_bytes) if isinstance(file, SplittableFile) else [None]


def distinct_names(schema: pa.Schema) -> list[str]:
    """The columns that can be asked for by name."""
    return [name for name in schema.names if len(schema.get_all_field_indices(name)) == 1]


def _open(path: str, stack: ExitStack) -> io.BufferedReader:
    # Beam's own decompression goes by the file's name, and reports no error for a truncated file.
    raw: Any = stack.enter_context(
        FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)
    )
    stream = raw if isinstance(raw, io.BufferedReader) else io.BufferedReader(raw)
    if stream.peek(len(_GZIP)).startswith(_GZIP):
        return stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=stream)))
    return stream


def _has_random_access(stream: io.BufferedReader) -> bool:
    """gzip can seek too, but only by reading from the start."""
    return stream.seekable() and not isinstance(stream.raw, gzip.GzipFile)


def _typed_format(path: str, stream: io.BufferedReader) -> str | None:
    """The content decides, and failing that the name, so that damage is not read as text."""
    start, name = stream.peek(8), path.lower().removesuffix(".gz")
    if start.startswith(container.MAGIC):
        return "avro"
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t|_ ":
        return "parquet"
    return next((kind for kind in ("avro", "parquet") if name.endswith(f".{kind}")), None)


def _reader(path: str, stream: io.BufferedReader, dialect: Dialect, stack: ExitStack) -> RecordFile:
    for magic, what in _OTHER_FORMATS.items():
        if stream.peek(len(magic)).startswith(magic):
            raise UsageError(
                f"this is {what}; the formats that can be read are Avro, Parquet, CSV and "
                "JSON Lines, plain or gzipped"
            )
    kind = _typed_format(path, stream)
    if kind == "avro":
        return AvroFile(stream)
    if kind is None:
        return open_text(path, stream, dialect)
    if _has_random_access(stream):
        return ParquetFile(stream)
    # Parquet is read from its end.
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    return ParquetFile(copy)
