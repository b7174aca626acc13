"""The job behind `beam-fkc run`: check it, wire it, run it and report on it."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_fkc._engine.settings import Settings
from beam_fkc._errors import DataError, UsageError
from beam_fkc.cli._jobs import endpoints, status
from beam_fkc.cli._jobs.broker_job import run_broker_job
from beam_fkc.cli._jobs.groups import record_groups
from beam_fkc.cli._jobs.live import run_live
from beam_fkc.cli._jobs.paths import check_outputs
from beam_fkc.cli._jobs.patterns import stream_fields
from beam_fkc.cli._jobs.progress import ProgressDisplay, count_rows, count_summary
from beam_fkc.cli._jobs.runners import check_stdout, is_only_submitted, make_pipeline
from beam_fkc.cli._spec import STANDARD, Job, is_broker, is_stream
from beam_fkc.core._quotas import apportion
from beam_fkc.io._read.inference import Survey, infer_schema
from beam_fkc.io._read.listing import find_files
from beam_fkc.io._write.formats import summary_format
from beam_fkc.io.files import ReadRecords
from beam_fkc.transforms.fair_centers import FairCenters

# Stands in until `k` is shared out. No record is in this group: an empty name is rejected.
_NO_QUOTAS = {"": 1}


def run_job(job: Job, beam_flags: Sequence[str], start: float) -> None:
    """Cheap checks come first, so that a mistake costs neither a read nor a compilation.

    `start` is when the command began, by `time.monotonic`.
    """
    if is_stream(job.inputs[0]):
        job = dataclasses.replace(job, fields=stream_fields(job))
    settings = _check(job)
    with status.plain_warnings(), status.notice_of_compiling():
        if job.inputs[0] == STANDARD:
            _check_live(job, beam_flags)
            run_live(job, settings, start)
        elif is_broker(job.inputs[0]):
            run_broker_job(job, _fair_centers(job), beam_flags)
        else:
            _run_on_files(job, settings, beam_flags, start)


def _run_on_files(job: Job, settings: Settings, beam_flags: Sequence[str], start: float) -> None:
    pipeline = make_pipeline(beam_flags)
    check_stdout(pipeline, job)
    metric = settings.config.metric
    found = infer_schema(job.inputs, job.fields, job.k is not None, metric, job.dialect, job.fit)
    quotas = _apportion(job.k, found.group_sizes) if job.k else job.quotas
    fitted = {name: factor or 1.0 for name, factor in found.factors.items()}
    job = dataclasses.replace(job, fields=found.fields or job.fields)
    centers = _fair_centers(job, quotas=quotas, scale=job.options.get("scale") or fitted)
    for note in found.notes:
        status.say(note)
    if job.fit:
        for line in status.fitted(job.fit, found.factors):
            status.say(line)
    if job.k and quotas:
        status.say(status.shares(job.k, quotas))
    with ProgressDisplay(found.rows) as progress:
        wire(pipeline, job, centers, found, progress.token)
        result = pipeline.run()
        if is_only_submitted(pipeline):
            status.say("the job was handed to the runner")
            return
        _wait(result)
    seconds = time.monotonic() - start
    for line in status.closing(result.metrics(), job, seconds):
        status.say(line)


def wire(
    pipeline: beam.Pipeline, job: Job, centers: FairCenters, found: Survey, token: str
) -> None:
    tables = pipeline | "Read" >> ReadRecords(job.inputs, job.fields, found)
    result = tables | "FairCenters" >> centers
    if job.rejects is None:
        settled = [result.rejected | "StopAtBadRecord" >> beam.Map(_stop)]
    else:
        settled = endpoints.write_dead_letters(
            result.rejected, "Rejects", job.rejects, job.brokers, True
        )
    if job.late is not None:
        settled += endpoints.write_dead_letters(result.late, "Late", job.late, job.brokers, True)
    endpoints.write_summaries(result.summaries, job, after=settled)

    if job.quotas or job.quotas_by_key:
        served = (job.quotas, job.quotas_by_key)
        tables | "NoteGroups" >> beam.FlatMap(record_groups, job.fields, *served)
    tables | "NoteRows" >> beam.FlatMap(count_rows, token)
    result.summaries | "NoteSummaries" >> beam.FlatMap(
        count_summary, token, _fresh(centers.settings)
    )


def _check(job: Job) -> Settings:
    """On files the settings lack the scale, whose names only the files can confirm."""
    stream = is_stream(job.inputs[0])
    settings = (_fair_centers(job) if stream else _fair_centers(job, scale=None)).settings
    if job.fit or "scale" in job.options:
        with _as_usage_error():
            settings.config.metric.check_scalable()
    if settings.config.micros and job.fields.time is None and not stream:
        raise UsageError(
            f"--window {job.options['window']} needs --time, the column of times; "
            "without one, count points, as in --window 10000pts"
        )
    if not is_broker(job.output):
        summary_format(job.output)
    inputs = job.inputs if stream else find_files(job.inputs)
    check_outputs(job.outputs, [*inputs, job.quotas_file] if job.quotas_file else inputs)
    return settings


def _check_live(job: Job, beam_flags: Sequence[str]) -> None:
    why = "standard input is summarised in this process, with no runner"
    if beam_flags:
        raise UsageError(f"{why}, so {beam_flags[0].partition('=')[0]} does not apply")
    for flag, place in job.outputs.items():
        if is_broker(place):
            raise UsageError(f"{why}, so {flag} must be a file or -, not a topic")


def _fair_centers(job: Job, **changes: Any) -> FairCenters:
    """No pattern is expanded here: that has been done, or waits for the files."""
    options = {**job.options, **changes}
    if job.k and not options.get("quotas"):
        options["quotas"] = _NO_QUOTAS
    with _as_usage_error():
        return FairCenters(**vars(job.fields), columns=job.fields.features, **options)


@contextlib.contextmanager
def _as_usage_error() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from None


def _apportion(k: int, sizes: dict[str, int]) -> dict[str, int]:
    """With no valid record there is nothing to share, and the job's rejects will say why."""
    with _as_usage_error():
        return apportion(k, sizes) if sizes else {}


def _wait(result: PipelineResult) -> None:
    result.wait_until_finish()
    if result.state != PipelineState.DONE:
        raise RuntimeError(f"the runner left it in the state {result.state}")


def _stop(reject: dict[str, Any]) -> str:
    raise DataError(f"{reject['reason']} (--rejects PATH sets bad records aside)")


def _fresh(settings: Settings) -> float:
    window = settings.config.micros or settings.config.points
    return min(settings.every / window, 1.0) if window else 1.0
