"""Finding input files, and opening each with the reader of its format."""

import gzip
import io
import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beam_fkc.io import avro_container
from beam_fkc.io.dialect import Dialect
from beam_fkc.io.read_avro import AvroFile
from beam_fkc.io.read_text import open_text
from beam_fkc.records.errors import DataError, UsageError
from beam_fkc.records.origin import ROW, Origin

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PAR1": "a Parquet file",
    b"PK\x03\x04": "a zip archive or a workbook",
}


class RecordFile(Protocol):
    """An open file of one format. Only one of its methods may be called, and only once."""

    schema: pa.Schema
    typed: bool  #: False if the format writes numbers as text

    def count_rows(self) -> int | None:
        """If that is much cheaper than reading them."""

    def tables(
        self, names: Sequence[str], chunk_bytes: int, numeric: Sequence[str] = ()
    ) -> Iterator[pa.Table]:
        """Every data row in order: these columns, and `FAULT` if some rows are unreadable."""


def find_files(paths: Paths) -> list[str]:
    """Each file once, sorted, so that ids do not depend on the order in which they were named."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise UsageError("no input file was given")
    found = {_identity(path): path for item in given for path in _expand(os.fspath(item))}
    return [found[identity] for identity in sorted(found)]


@contextmanager
def open_records(path: str, dialect: Dialect | None = None) -> Iterator[RecordFile]:
    """Whatever goes wrong while the file is open is raised with its name."""
    try:
        with ExitStack() as stack:
            stream = _open(path, stack)
            yield _reader(path, stream, dialect or Dialect())
    except (DataError, UsageError) as error:
        raise type(error)(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{path}: the gzip file is cut short or damaged ({error})") from None
    except pa.ArrowInvalid as error:
        raise DataError(f"{path}: {error}") from None
    except PermissionError:
        raise UsageError(f"{path}: no permission to read the file") from None


def read_tables(
    path: str,
    origin: Origin,
    names: Sequence[str] | None,
    chunk_bytes: int,
    dialect: Dialect | None = None,
    numeric: Sequence[str] = (),
) -> Iterator[pa.Table]:
    """A file's rows with their numbers and their origin. Without `names`, all columns."""
    with open_records(path, dialect) as file:
        start = 0
        for table in file.tables(names or distinct_names(file.schema), chunk_bytes, numeric):
            rows = np.arange(start, start + table.num_rows, dtype=np.int64)
            start += table.num_rows
            if table.num_rows:
                yield origin.attach(table.append_column(ROW, pa.array(rows)))


def distinct_names(schema: pa.Schema) -> list[str]:
    """The columns that can be asked for by name."""
    return [name for name in schema.names if len(schema.get_all_field_indices(name)) == 1]


def is_local(path: str) -> bool:
    return FileSystems.get_scheme(path) is None


def _identity(path: str) -> str:
    return os.path.abspath(path) if is_local(path) else path


def _expand(pattern: str) -> list[str]:
    if is_local(pattern) and os.path.exists(pattern):
        if os.path.isdir(pattern):
            example = os.path.join(pattern, "*.csv")
            raise UsageError(f"{pattern} is a directory: name its files, as in '{example}'")
        if not os.path.isfile(pattern):
            raise UsageError(f"{pattern} is a pipe or a device: save its content to a file first")
        return [pattern]
    try:
        bare = is_local(pattern) and not os.path.dirname(pattern)  # Beam needs a folder to list
        [result] = FileSystems.match([os.path.join(".", pattern) if bare else pattern])
    except (BeamIOError, ValueError) as error:
        raise UsageError(f"{pattern} cannot be listed: {error}") from None
    if not result.metadata_list:
        raise UsageError(f"{pattern}: no such file")
    return [metadata.path for metadata in result.metadata_list]


def _open(path: str, stack: ExitStack) -> io.BufferedReader:
    # Beam's own decompression goes by the file's name, and ends a cut file without a word.
    raw: Any = stack.enter_context(
        FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)
    )
    stream = raw if isinstance(raw, io.BufferedReader) else io.BufferedReader(raw)
    if stream.peek(len(_GZIP)).startswith(_GZIP):
        return stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=stream)))
    return stream


def _reader(path: str, stream: io.BufferedReader, dialect: Dialect) -> RecordFile:
    start = stream.peek(4)
    if start.startswith(avro_container.MAGIC) or path.removesuffix(".gz").endswith(".avro"):
        return AvroFile(stream)
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise UsageError(f"this is {what}; the formats that can be read are Avro and UTF-8 CSV")
    return open_text(path, stream, dialect)
