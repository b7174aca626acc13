"""The job behind `beam-fkc run`: check it, wire it, run it and report on it."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_fkc.cli import report
from beam_fkc.cli.paths import check_outputs
from beam_fkc.cli.progress import Progress, note_summary, note_table
from beam_fkc.cli.runners import is_local, make_pipeline
from beam_fkc.core.compiled import is_cached, warm_up
from beam_fkc.core.quotas import share_out
from beam_fkc.io.files import ReadRecords, Survey, survey
from beam_fkc.io.formats import find_files
from beam_fkc.io.writers import WriteRejects, WriteSummaries, summary_format
from beam_fkc.records.errors import DataError, UsageError
from beam_fkc.records.fields import Fields
from beam_fkc.transforms.fair_centers import FairCenters
from beam_fkc.transforms.settings import Settings

# Stands in until `k` is shared out. No record is in this group: an empty name is rejected.
_NO_QUOTAS = {"": 1}


@dataclasses.dataclass(frozen=True)
class Job:
    inputs: Sequence[str]
    fields: Fields
    quotas: Mapping[str, int] | None  #: None: share out `k`
    k: int | None
    window: str
    every: str | None
    sketch: Mapping[str, Any]  #: keywords of the sketch
    polish: bool
    output: str
    rejects: str | None


def run_job(job: Job, beam_flags: Sequence[str], start: float) -> None:
    """Cheap checks come first, so that a mistake costs neither a read nor a compilation.

    `start` is when the command began, by `time.monotonic`.
    """
    settings = _check(job)
    pipeline = make_pipeline(beam_flags)
    metric = settings.config.metric
    found = survey(job.inputs, job.fields, count_groups=job.k is not None, metric=metric)
    quotas = job.quotas or _share_out(job.k or 0, found.group_sizes)
    for note in found.notes:
        report.say(note)
    if job.k and quotas:
        report.say(report.shares(job.k, quotas))
    if is_local(pipeline):
        _compile()
    with Progress(found.rows) as progress:
        wire(pipeline, job, _fair_centers(job, quotas), found, progress.token)
        result = _run(pipeline)
    seconds = time.monotonic() - start
    for line in report.closing(result.metrics(), quotas, job.output, job.rejects, seconds):
        report.say(line)


def wire(
    pipeline: beam.Pipeline, job: Job, centers: FairCenters, found: Survey, token: str
) -> None:
    tables = pipeline | "Read" >> ReadRecords(job.inputs, job.fields, found)
    result = tables | "FairCenters" >> centers
    if job.rejects is None:
        settled = result.rejected | "StopAtBadRecord" >> beam.Map(_stop)
    else:
        settled = result.rejected | "WriteRejects" >> WriteRejects(job.rejects)
    result.summaries | "WriteSummaries" >> WriteSummaries(job.output, after=[settled])

    if job.quotas:
        tables | "NoteGroups" >> beam.FlatMap(report.note_groups, job.fields.group)
    tables | "NoteRows" >> beam.FlatMap(note_table, token)
    result.summaries | "NoteSummaries" >> beam.FlatMap(
        note_summary, token, _fresh(centers.settings)
    )


def _check(job: Job) -> Settings:
    settings = _fair_centers(job, job.quotas).settings
    if settings.config.micros and job.fields.time is None:
        raise UsageError(
            f"--window {job.window} needs --time, the column of times; "
            "without one, count points, as in --window 10000pts"
        )
    summary_format(job.output)
    check_outputs({"--output": job.output, "--rejects": job.rejects}, find_files(job.inputs))
    return settings


def _fair_centers(job: Job, quotas: Mapping[str, int] | None) -> FairCenters:
    try:
        return FairCenters(
            **dataclasses.asdict(job.fields),
            quotas=quotas or _NO_QUOTAS,
            window=job.window,
            every=job.every,
            polish=job.polish,
            **job.sketch,
        )
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from None


def _share_out(k: int, sizes: dict[str, int]) -> dict[str, int]:
    """With no valid record there is nothing to share, and the job's rejects will say why."""
    try:
        return share_out(k, sizes) if sizes else {}
    except ValueError as error:
        raise UsageError(str(error)) from None


def _compile() -> None:
    if not is_cached():
        report.say(
            "compiling the kernels, which takes up to 30 s; later runs load them from a cache"
        )
        warm_up()


def _run(pipeline: beam.Pipeline) -> PipelineResult:
    result = pipeline.run()
    result.wait_until_finish()
    if result.state != PipelineState.DONE:
        raise RuntimeError(f"the runner left it in the state {result.state}")
    return result


def _stop(reject: dict[str, Any]) -> str:
    raise DataError(f"{reject['reason']} (--rejects PATH sets bad records aside)")


def _fresh(settings: Settings) -> float:
    window = settings.config.micros or settings.config.points
    return min(settings.every / window, 1.0) if window else 1.0
