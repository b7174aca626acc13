"""`--labels`: what it needs of a run, and the step that writes its file."""

from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics

from beam_fkc._cli.jobs.runners import runs_in_this_process
from beam_fkc._cli.spec import Job, is_broker
from beam_fkc._errors import UsageError
from beam_fkc._formats.column_types import Kinds
from beam_fkc._formats.sorting import SpillFiles
from beam_fkc._formats.storage import replacing
from beam_fkc._formats.write.center_rows import id_kind
from beam_fkc._hosts.files.labels import Labeler, LabelTable
from beam_fkc._hosts.files.workspace import Workspace
from beam_fkc._operator.monitoring import NAMESPACE
from beam_fkc._operator.settings import Settings


def check_labels(pipeline: beam.Pipeline, job: Job) -> None:
    if job.labels is None:
        return
    if is_broker(job.labels):
        raise UsageError("--labels takes a file, and not a topic")
    if not runs_in_this_process(pipeline):
        raise UsageError(
            "--labels needs the whole run in this process: leave out --runner and "
            "the flags for several workers"
        )


def labeler_for(settings: Settings, kinds: Kinds, files: SpillFiles) -> Labeler:
    text_ids = id_kind(settings.fields, kinds) == pa.string()
    return Labeler(settings, files, LabelTable(settings, files, text_ids))


def write_labels(path: str, after: list[beam.PCollection]) -> beam.PCollection:
    """One of `after` must come from the step that labels."""
    pipeline = after[0].pipeline
    write = beam.Map(_write, path, Workspace.of(pipeline), *map(beam.pvalue.AsIter, after))
    return pipeline | "LabelsEnd" >> beam.Impulse() | "WriteLabels" >> write


def _write(_: bytes, path: str, workspace: Workspace, *_after: Any) -> str:
    from beam_fkc._formats.write.outputs import label_format

    assert workspace.labeler is not None
    table = workspace.labeler.table
    with replacing(path) as file:
        label_format(path)(*table.finish(), file)
    Metrics.counter(NAMESPACE, "labels").inc(table.labelled + table.unlabelled)
    Metrics.counter(NAMESPACE, "labels_without_center").inc(table.unlabelled)
    return path
