"""Files of records into a pipeline, as Arrow tables."""

from collections.abc import Iterator

import apache_beam as beam
import pyarrow as pa

from beam_fkc.io import surveying
from beam_fkc.io.dialect import Dialect
from beam_fkc.io.formats import Paths, read_tables
from beam_fkc.io.surveying import Survey, survey
from beam_fkc.records.fields import Fields

__all__ = ["ReadRecords", "Survey", "survey"]

#: Bytes of a file in one table. With keys it is more, since each table is then split among them.
CHUNK_BYTES, KEYED_CHUNK_BYTES = 4 << 20, 32 << 20


class ReadRecords(beam.PTransform):
    """Read Avro and CSV files, gzipped or not, as Arrow tables for `FairCenters`.

    Args:
        paths: A path or glob pattern, or several, on any file system that Beam knows.
        fields: If given, only these columns are read, and a wrong name or an unclear time column
            is an error before the pipeline starts.
        survey: What `survey` found for these paths and fields, if it has already been called.
    """

    def __init__(
        self,
        paths: Paths,
        fields: Fields | None = None,
        survey: Survey | None = None,
        dialect: Dialect | None = None,
    ) -> None:
        super().__init__()
        self._survey = survey or surveying.survey(paths, fields, dialect=dialect)

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        paths = list(self._survey.files)
        files = begin | "Start" >> beam.Impulse() | "List" >> beam.FlatMap(_each, paths)
        if len(paths) > 1:
            files |= "Spread" >> beam.Reshuffle()
        return files | "Read" >> beam.ParDo(_ReadFile(self._survey))


class ArrowTableCoder(beam.coders.Coder):
    """Arrow's own stream format, where Beam would fall back on pickle."""

    def encode(self, value: pa.Table) -> bytes:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, value.schema) as writer:
            writer.write_table(value)
        return sink.getvalue().to_pybytes()

    def decode(self, encoded: bytes) -> pa.Table:
        return pa.ipc.open_stream(encoded).read_all()

    def estimate_size(self, value: pa.Table) -> int:
        """Beam samples sizes between fused steps too, and would encode the table to learn one."""
        return value.get_total_buffer_size()

    def to_type_hint(self) -> type:
        return pa.Table


beam.coders.registry.register_coder(pa.Table, ArrowTableCoder)


def _each(_: bytes, paths: list[str]) -> Iterator[str]:
    yield from paths


class _ReadFile(beam.DoFn):
    def __init__(self, found: Survey) -> None:
        fields = found.fields
        self._origins, self._dialect = found.files, found.dialect
        self._numeric = () if fields is None else fields.features
        self._names = None if fields is None else fields.columns
        self._chunk_bytes = KEYED_CHUNK_BYTES if fields is None or fields.key else CHUNK_BYTES

    def process(self, path: str) -> Iterator[pa.Table]:
        yield from read_tables(
            path, self._origins[path], self._names, self._chunk_bytes, self._dialect, self._numeric
        )
