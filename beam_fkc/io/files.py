"""Files of records into a pipeline, as Arrow tables."""

from collections.abc import Iterator

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import DirectOptions

from beam_fkc._formats.dialect import Dialect
from beam_fkc._formats.nested import FileSplit
from beam_fkc._formats.read.formats import read_tables, split_file
from beam_fkc._formats.read.inference import Survey, infer_schema
from beam_fkc._formats.read.listing import Paths
from beam_fkc._records.few_rows import FewRows
from beam_fkc._records.fields import Fields
from beam_fkc.io.metrics import counting_slow_rows

__all__ = ["ReadRecords", "Survey", "survey"]

#: The public name.
survey = infer_schema

#: Bytes of a file in one table.
CHUNK_BYTES = 4 << 20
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
        self._survey = survey or infer_schema(paths, fields, dialect=dialect)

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
