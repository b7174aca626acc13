"""The steps of a run on files."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import GlobalWindows

from beam_fkc._cli.jobs import endpoints
from beam_fkc._cli.jobs.causes import Causes
from beam_fkc._cli.jobs.file_metrics import record_groups
from beam_fkc._cli.jobs.files.labels import write_labels
from beam_fkc._cli.jobs.files.progress import count_rows, count_summary
from beam_fkc._cli.spec import Job
from beam_fkc._errors import DataError
from beam_fkc._formats.column_types import Kinds
from beam_fkc._formats.read.survey import Survey
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._operator.settings import Settings
from beam_fkc.io.files import ReadRecords

#: A number of rejects, and a reason with its number of records for each of their causes.
_Tally = tuple[int, list[tuple[str, int]]]


def add_steps(
    pipeline: beam.Pipeline, job: Job, centers: Any, found: Survey, kinds: Kinds, token: str
) -> None:
    """`centers` is a `FairCenters` or a `SortedFairCenters`, and `token` that of the progress."""
    tables = pipeline | "Read" >> ReadRecords(job.inputs, job.fields, found)
    # Fused steps take each element in this order, and rows are read before they are summarised.
    tables | "NoteRows" >> beam.FlatMap(count_rows, token)
    result = tables | "FairCenters" >> centers
    if job.rejects is None:
        settled = [result.rejected | "StopAtBadRecord" >> beam.Map(_stop)]
    else:
        written = endpoints.write_dead_letters(
            result.rejected, "Rejects", job.rejects, job.brokers, True
        )
        settled = [_stop_if_none_is_usable(tables, result.rejected, written)]
    if job.late is not None:
        settled += endpoints.write_dead_letters(result.late, "Late", job.late, job.brokers, True)
    if job.labels is not None:
        settled = [write_labels(job.labels, after=[result.late, *settled])]
    layout = RowLayout(centers.settings, kinds) if job.writes_rows else None
    endpoints.write_summaries(result.summaries, job, layout, after=settled)

    if job.fields.groups or job.fields.key:
        served = (centers.settings.fields, job.quotas, job.quotas_by_key)
        tables | "NoteGroups" >> beam.FlatMap(record_groups, *served).with_output_types(bytes)
    result.summaries | "NoteSummaries" >> beam.FlatMap(
        count_summary, token, _fresh(centers.settings)
    )


def _stop(reject: dict[str, Any]) -> str:
    raise DataError(f"{reject['reason']} (--rejects PATH sets bad records aside)")


def _stop_if_none_is_usable(
    tables: beam.PCollection, rejected: beam.PCollection, after: list[beam.PCollection]
) -> beam.PCollection:
    sizes = tables | "NoteSizes" >> beam.Map(_size)
    tallies = rejected | "NoteCauses" >> beam.ParDo(_TallyCauses()).with_output_types(_Tally)
    inputs = map(beam.pvalue.AsIter, (sizes, tallies, *after))
    start = tables.pipeline | "NoteEnd" >> beam.Impulse()
    return start | "NoteUsable" >> beam.Map(_check_usable, *inputs)


def _size(table: pa.Table) -> int:
    return table.num_rows


class _TallyCauses(beam.DoFn):
    def start_bundle(self) -> None:
        self._causes = Causes()

    def process(self, reject: dict[str, Any]) -> None:
        self._causes.add(reject["reason"])

    def finish_bundle(self) -> Iterator[Any]:
        if self._causes.total:
            yield GlobalWindows.windowed_value((self._causes.total, self._causes.tally()))


def _check_usable(_: bytes, sizes: Iterable[int], tallies: Iterable[_Tally], *_after: Any) -> str:
    causes, rejected = Causes(), 0
    for total, tally in tallies:
        rejected += total
        for reason, records in tally:
            causes.add(reason, records)
    if rejected and rejected == sum(sizes):
        causes.total = rejected
        raise causes.nothing_usable()
    return ""


def _fresh(settings: Settings) -> float:
    window = settings.config.micros or settings.config.points
    return min(settings.every / window, 1.0) if window else 1.0
