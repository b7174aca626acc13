"""Files of records into a pipeline, as Arrow tables."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_fkc._formats.read.listing import Paths
from beam_fkc._formats.read.opening import read_tables, split_file
from beam_fkc._formats.read.survey import CHUNK_BYTES, Survey
from beam_fkc._formats.read.survey import survey as survey_files
from beam_fkc._formats.record_file import FileSplit
from beam_fkc._formats.sorting import (
    FileFormat,
    RowSorter,
    SortedRow,
    SpillFiles,
    memory_of,
    pack_rows,
    unpack_rows,
)
from beam_fkc._formats.storage import Assemble, Encode, replacing, write_part
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._formats.write.outputs import (
    reject_file,
    reject_format,
    row_file,
    summary_file,
    summary_format,
)
from beam_fkc._records.few_rows import FewRows
from beam_fkc._records.fields import Fields
from beam_fkc.io.steps import counting_slow_rows

#: Bytes of an Avro or Parquet file, as stored, that one worker takes at a time.
SPLIT_BYTES = 32 << 20

_IN_PROCESS_RUNNERS = {"FnApiRunner", "SwitchingDirectRunner", "BundleBasedDirectRunner"}


class ReadRecords(beam.PTransform):
    """Read Avro, Parquet, CSV and JSON, compressed or not, as tables for `FairCenters`.

    Args:
        paths: A file, directory or glob pattern, or several, on any file system that Beam knows.
        fields: If given, only these columns are read, and a wrong name or an ambiguous time
            column is an error before the pipeline starts.
        survey: What `survey` found for these paths and fields, if it has already been called.
        dialect: How text files are written, where that cannot be detected.
    """

    def __init__(
        self,
        paths: Paths,
        fields: Fields | None = None,
        survey: Survey | None = None,
        dialect: Dialect | None = None,
    ) -> None:
        super().__init__()
        self._survey = survey or survey_files(paths, fields, dialect=dialect)

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        paths = list(self._survey.files)
        work = begin | "Start" >> beam.Impulse() | "List" >> beam.FlatMap(_whole_files, paths)
        if not _has_one_worker(begin.pipeline):
            if len(paths) > 1:
                work |= "Spread" >> beam.Reshuffle()
            work |= "Split" >> beam.FlatMap(_splits, SPLIT_BYTES)
            work |= "SpreadParts" >> beam.Reshuffle()
        return work | "Read" >> beam.ParDo(_ReadFile(self._survey))


class ArrowTableCoder(beam.coders.Coder):
    """Arrow's own stream format, where Beam would fall back on pickle."""

    def encode(self, value: pa.Table | FewRows) -> bytes:
        if isinstance(value, FewRows):
            value = value.table()
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, value.schema) as writer:
            writer.write_table(value)
        return sink.getvalue().to_pybytes()

    def decode(self, encoded: bytes) -> pa.Table:
        return pa.ipc.open_stream(encoded).read_all()

    def estimate_size(self, value: pa.Table | FewRows) -> int:
        """Beam samples sizes between fused steps too, and would encode the table to learn one."""
        return value.size if isinstance(value, FewRows) else value.get_total_buffer_size()

    def to_type_hint(self) -> type:
        return pa.Table


beam.coders.registry.register_coder(pa.Table, ArrowTableCoder)


#: A path, and a `FileSplit` as plain numbers, or an empty list for the whole file.
_Work = tuple[str, list[int]]


def _has_one_worker(pipeline: beam.Pipeline) -> bool:
    """With one worker, sharing out the files only adds a pass over each and a sort of its rows."""
    in_process = any(kind.__name__ in _IN_PROCESS_RUNNERS for kind in type(pipeline.runner).__mro__)
    return in_process and pipeline.options.view_as(DirectOptions).direct_num_workers == 1


def _whole_files(_: bytes, paths: list[str]) -> Iterator[_Work]:
    for path in paths:
        yield path, []


def _splits(whole: _Work, split_bytes: int) -> Iterator[_Work]:
    for split in split_file(whole[0], split_bytes):
        yield whole[0], list(split or ())


class _ReadFile(beam.DoFn):
    def __init__(self, survey: Survey) -> None:
        fields = survey.fields
        self._sources, self._dialect = survey.files, survey.dialect
        self._numeric = () if fields is None else fields.features
        self._names = None if fields is None else fields.columns
        self._chunk_bytes = CHUNK_BYTES

    def process(self, work: _Work) -> Iterator[pa.Table]:
        path, split = work[0], FileSplit(*work[1]) if work[1] else None
        tables = read_tables(
            path,
            self._sources[path],
            self._names,
            self._chunk_bytes,
            self._dialect,
            self._numeric,
            split,
        )
        yield from counting_slow_rows(tables)


# TODO-JOINED Writes a bounded collection as exactly one file, in order, whole or not at all.
#
# Workers encode elements where they are made and pass them on in batches. One last step sorts the
# encoded rows, writes them under a temporary name and renames that. Nothing touches the output
# before this step, so a job that fails earlier leaves nothing behind.

Order = Callable[[Any], str]

_BATCH_BYTES = 1 << 20


class WriteWholeFile(beam.PTransform):
    """Writes the rows that `encode` makes, sorted by `order`; `assemble` makes a file of them.

    The file is written only once each collection in `after` is complete. The result holds its path.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        file_format: FileFormat,
        after: Sequence[beam.PCollection] = (),
    ) -> None:
        super().__init__()
        self._path = os.fspath(path)
        self._encode, self._assemble, self._order = file_format
        self._after = after

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if not elements.is_bounded:
            raise ValueError(
                f"{self._path} is written once and whole, so its input must be bounded; "
                "WriteRollingSummaries and WriteRollingRejects take a stream"
            )
        if not elements.windowing.is_default():
            elements |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        batches = elements | "Encode" >> beam.ParDo(_EncodeFn(self._order, self._encode))
        # As a side input, the rows reach the last step even when there are none.
        inputs = [beam.pvalue.AsIter(each) for each in (batches, *self._after)]
        return (
            elements.pipeline
            | "Once" >> beam.Impulse()
            | "Write" >> beam.ParDo(_WriteFn(self._path, self._assemble), *inputs)
        )


@beam.typehints.with_output_types(tuple[bytes, bytes])
class _EncodeFn(beam.DoFn):
    """Emits packed batches of rows."""

    def __init__(self, order: Order, encode: Encode) -> None:
        self._order, self._encode = order, encode

    def start_bundle(self) -> None:
        self._rows: list[SortedRow] = []
        self._bytes = 0

    def process(self, element: Any) -> Iterable[tuple[bytes, bytes]]:
        row = self._order(element), self._encode(element)
        self._rows.append(row)
        self._bytes += memory_of(row)
        return [self._flush()] if self._bytes >= _BATCH_BYTES else ()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._rows:
            yield GlobalWindows.windowed_value(self._flush())

    def _flush(self) -> tuple[bytes, bytes]:
        batch = pack_rows(self._rows)
        self.start_bundle()
        return batch


class _WriteFn(beam.DoFn):
    def __init__(self, path: str, assemble: Assemble) -> None:
        self._path, self._assemble = path, assemble

    def process(
        self, _: bytes, batches: Iterable[tuple[bytes, bytes]], *_after: Any
    ) -> Iterator[str]:
        with contextlib.closing(SpillFiles()) as files:
            sorter = RowSorter(files)
            for batch in batches:
                for row in unpack_rows(*batch):
                    sorter.add(row)
            with replacing(self._path) as file:
                self._assemble(sorter.finish(), file)
        yield self._path


# TODO-JOINED The transforms that write what `FairCenters` puts out.

_NUMBER = re.compile(r"[0-9]+")


class WriteSummaries(WriteWholeFile):
    """Writes bounded summaries to one `.jsonl` or `.avro` file, in order of (key, window).

    The file appears whole or not at all, on any file system that Beam knows, and only once each
    collection in `after` is complete. The result holds its path.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, after: Sequence[beam.PCollection] = ()
    ) -> None:
        super().__init__(path, summary_file(path), after)


class _WriteRows(WriteWholeFile):
    """The command's `.csv` or `.parquet` file."""

    def __init__(self, path: str, layout: RowLayout, after: Sequence[beam.PCollection]) -> None:
        super().__init__(path, row_file(path, layout), after)


class WriteRejects(WriteWholeFile):
    """Writes bounded `rejected` or `late` records to one file, as `WriteSummaries` does.

    They are sorted by reason, with numbers compared as numbers: so by file and row, where known.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, reject_file(path))


# TODO-JOINED Output of a stream as many files, each of which appears whole. It needs no shuffle or timer.
#
# A bundle's rows are written before the bundle ends, so a checkpoint never covers a row that is not
# yet in a file. A bundle that is retried writes its rows again.

_FILE_BYTES = 64 << 20


class _WriteRolling(beam.PTransform):
    def __init__(self, path: str | os.PathLike[str], encode: Encode, assemble: Assemble) -> None:
        super().__init__()
        self._write = _WriteParts(os.fspath(path), encode, assemble)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        return elements | "Write" >> beam.ParDo(self._write).with_output_types(bytes)


class WriteRollingSummaries(_WriteRolling):
    """Writes summaries, bounded or not, to `.jsonl` or `.avro` files that are named after `path`.

    Each bundle that has a summary gives one file, which can be read as soon as it appears.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, *summary_format(path))


class WriteRollingRejects(_WriteRolling):
    """The same for `rejected` or `late` records."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, *reject_format(path))


class _WriteParts(beam.DoFn):
    def __init__(self, path: str, encode: Encode, assemble: Assemble) -> None:
        self._path, self._encode, self._assemble = path, encode, assemble

    def start_bundle(self) -> None:
        self._rows: list[bytes] = []
        self._bytes = 0

    def process(self, element: Any) -> None:
        self._rows.append(self._encode(element))
        self._bytes += len(self._rows[-1])
        if self._bytes >= _FILE_BYTES:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._rows:
            write_part(self._path, self._assemble, self._rows)
        self.start_bundle()
