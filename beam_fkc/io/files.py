"""Reads files into a pipeline as Arrow tables, and writes what `FairCenters` puts out to files.

A bounded result becomes exactly one sorted file, and a stream becomes many. Job graphs name
`ArrowTableCoder` by its path, so it must stay in this module.
"""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_fkc._errors import UsageError
from beam_fkc._formats.read.listing import Paths
from beam_fkc._formats.read.opening import split_file
from beam_fkc._formats.read.survey import Survey
from beam_fkc._formats.read.survey import survey as survey_files
from beam_fkc._formats.record_file import FileSplit
from beam_fkc._formats.sorting import (
    FileFormat,
    SortedFile,
    SortedRow,
    memory_of,
    pack_rows,
    unpack_rows,
)
from beam_fkc._formats.storage import write_part
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._formats.write.outputs import holds_rows, reject_file, row_file, summary_file
from beam_fkc._records.few_rows import FewRows
from beam_fkc._records.fields import Fields
from beam_fkc.io.steps import counting_slow_rows

#: How many stored bytes of an Avro or Parquet file one worker takes at a time.
SPLIT_BYTES = 32 << 20

#: The attribute of `FairCenters`' summaries that holds the maker of their `RowLayout`.
ROW_LAYOUT = "_row_layout"

_IN_PROCESS_RUNNERS = {"FnApiRunner", "SwitchingDirectRunner", "BundleBasedDirectRunner"}
#: The most bytes of encoded rows in one batch for a whole file, and in one file of a stream.
_BATCH_BYTES, _FILE_BYTES = 1 << 20, 64 << 20

#: A path, and a `FileSplit` as plain numbers, or an empty list for the whole file.
_Work = tuple[str, list[int]]


class ReadRecords(beam.PTransform):
    """Read Avro, Parquet, CSV and JSON, compressed or not, as tables for `FairCenters`.

    The files are surveyed when the transform is made. Avro and Parquet files are split among the
    workers::

        pipeline | ReadRecords("trips/*.parquet") | FairCenters(features=["x"], k=10, window=None)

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
        #: What holds for all rows of the files. `FairCenters` takes its columns' types from it.
        self.survey = survey or survey_files(paths, fields, dialect=dialect)

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        paths = list(self.survey.files)
        work = begin | "Start" >> beam.Impulse() | "List" >> beam.FlatMap(_whole_files, paths)
        if not _has_one_worker(begin.pipeline):
            if len(paths) > 1:
                work |= "Spread" >> beam.Reshuffle()
            work |= "Split" >> beam.FlatMap(_splits, SPLIT_BYTES)
            work |= "SpreadParts" >> beam.Reshuffle()
        return work | "Read" >> beam.ParDo(_ReadFile(self.survey))


def _has_one_worker(pipeline: beam.Pipeline) -> bool:
    """Say whether one worker runs it all. Sharing files out would then only add work."""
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
        self._survey = survey

    def process(self, work: _Work) -> Iterator[pa.Table]:
        path, numbers = work
        split = FileSplit(*numbers) if numbers else None
        yield from counting_slow_rows(self._survey.tables_of(path, split))


class ArrowTableCoder(beam.coders.Coder):
    """Encodes tables in Arrow's own stream format, where Beam would fall back on pickle."""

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
        """Return a table's size, which Beam samples even between fused steps, with no encoding."""
        return value.size if isinstance(value, FewRows) else value.get_total_buffer_size()

    def to_type_hint(self) -> type:
        return pa.Table


beam.coders.registry.register_coder(pa.Table, ArrowTableCoder)


class WriteWholeFile(beam.PTransform):
    """Write a bounded collection as exactly one sorted file. The result holds its path.

    Workers encode the elements where they are made, and pass them on in batches. One last step
    sorts and writes them, once each collection in `after` is complete. Nothing touches the output
    before that step, so a job that fails earlier leaves nothing behind. With no `file_format`,
    the elements are summaries, and the file has a row for each center.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        file_format: FileFormat | None,
        after: Sequence[beam.PCollection] = (),
    ) -> None:
        super().__init__()
        self._path = os.fspath(path)
        self._format, self._after = file_format, after

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        if not elements.is_bounded:
            raise ValueError(
                f"{self._path} is written once and whole, so its input must be bounded; "
                "WriteRollingSummaries and WriteRollingRejects take a stream"
            )
        file_format = self._format or _rows_of(elements, self._path, whole=True)
        if not elements.windowing.is_default():
            elements |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        batches = elements | "Encode" >> beam.ParDo(_EncodeFn(file_format))
        # As a side input, the rows reach the last step even when there are none.
        inputs = [beam.pvalue.AsIter(each) for each in (batches, *self._after)]
        return (
            elements.pipeline
            | "Once" >> beam.Impulse()
            | "Write" >> beam.ParDo(_WriteFn(self._path, file_format), *inputs)
        )


class WriteSummaries(WriteWholeFile):
    """Write bounded summaries to one file, in order of key and window. The result holds its path.

    The file appears whole or not at all::

        result.summaries | WriteSummaries("trips.jsonl")

    Args:
        path: A `.jsonl` or `.avro` file, on any file system that Beam knows. A `.parquet` or
            `.csv` file gets a row for each center.
        after: Collections that must be complete before the file is written.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, after: Sequence[beam.PCollection] = ()
    ) -> None:
        super().__init__(path, None if holds_rows(path) else summary_file(path), after)


class WriteRejects(WriteWholeFile):
    """Write bounded `rejected` or `late` records to one file, as `WriteSummaries` does.

    They are sorted by reason, with numbers compared as numbers: so by file and row, where known::

        result.rejected | WriteRejects("rejects.jsonl")

    Args:
        path: The file. It is Avro if it ends in `.avro`, and JSON Lines otherwise.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, reject_file(path))


@beam.typehints.with_output_types(tuple[bytes, bytes])
class _EncodeFn(beam.DoFn):
    """Encodes elements, and emits them as packed batches of rows."""

    def __init__(self, file_format: FileFormat) -> None:
        self._format = file_format

    def start_bundle(self) -> None:
        self._rows: list[SortedRow] = []
        self._bytes = 0

    def process(self, element: Any) -> Iterable[tuple[bytes, bytes]]:
        row = self._format.sorted_row(element)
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
    def __init__(self, path: str, file_format: FileFormat) -> None:
        self._path, self._format = path, file_format

    def process(
        self, _: bytes, batches: Iterable[tuple[bytes, bytes]], *_after: Any
    ) -> Iterator[str]:
        with contextlib.closing(SortedFile(self._path, self._format)) as output:
            for batch in batches:
                output.add_rows(unpack_rows(*batch))
            output.write()
        yield self._path


class WriteRollingFiles(beam.PTransform):
    """Write a stream as many files, each of which appears whole. It needs no shuffle or timer.

    A bundle's rows are written before the bundle ends, so a checkpoint never covers a row that is
    not yet in a file. A bundle that is retried writes its rows again. `file_format` is as in
    `WriteWholeFile`.
    """

    def __init__(self, path: str | os.PathLike[str], file_format: FileFormat | None) -> None:
        super().__init__()
        self._path, self._format = os.fspath(path), file_format

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        write = _WriteParts(self._path, self._format or _rows_of(elements, self._path, whole=False))
        return elements | "Write" >> beam.ParDo(write).with_output_types(bytes)


class WriteRollingSummaries(WriteRollingFiles):
    """Write summaries, bounded or not, to many files that are named after one path.

    Each bundle that has a summary gives one file, which can be read as soon as it appears::

        result.summaries | WriteRollingSummaries("out/trips.avro")  # out/trips-TIME-RANDOM.avro

    Args:
        path: The pattern of the files' names. It ends in `.jsonl` or `.avro`, or for a row for each
            center in `.parquet` or `.csv`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, None if holds_rows(path) else summary_file(path))


class WriteRollingRejects(WriteRollingFiles):
    """Write `rejected` or `late` records to many files, as `WriteRollingSummaries` does.

    Args:
        path: The pattern of the files' names. They are Avro if it ends in `.avro`, and JSON Lines
            otherwise.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, reject_file(path))


def _rows_of(summaries: beam.PCollection, path: str, whole: bool) -> FileFormat:
    """Return the format of a file with a row for each center of these summaries."""
    if (layout := vars(summaries).get(ROW_LAYOUT)) is None:
        raise UsageError(
            f"the columns of {path} follow from the job, so give result.summaries as it is, with "
            "no step between; or write .jsonl or .avro"
        )
    return row_file(path, layout(), whole)


class _WriteParts(beam.DoFn):
    def __init__(self, path: str, file_format: FileFormat) -> None:
        self._path, self._format = path, file_format

    def start_bundle(self) -> None:
        self._rows: list[bytes] = []
        self._bytes = 0

    def process(self, element: Any) -> None:
        self._rows.append(self._format.encode(element))
        self._bytes += len(self._rows[-1])
        if self._bytes >= _FILE_BYTES:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._rows:
            write_part(self._path, self._format.assemble, self._rows)
        self.start_bundle()
