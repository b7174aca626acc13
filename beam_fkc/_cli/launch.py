"""The job behind `beam-fkc run`: check it, and hand it to its host. Only two of them need Beam."""

import dataclasses
from collections.abc import Sequence

from beam_fkc._cli.jobs import status
from beam_fkc._cli.jobs.paths import check_outputs
from beam_fkc._cli.jobs.patterns import stream_fields
from beam_fkc._cli.jobs.settings import as_usage_error, job_settings, with_places
from beam_fkc._cli.spec import Job, is_broker, runs_live
from beam_fkc._errors import UsageError
from beam_fkc._formats.write.outputs import check_ending
from beam_fkc._operator.settings import Settings


def run_job(job: Job, beam_flags: Sequence[str], start: float) -> None:
    """Cheap checks come first, so that a mistake costs neither a read nor a compilation.

    `start` is when the command began, by `time.monotonic`.
    """
    source = job.inputs[0]
    if job.reads_stream:
        job = dataclasses.replace(job, fields=stream_fields(job))
    settings = _check(job)
    if job.reads_stream and job.fixed_file:
        job = with_places(job, settings)
        settings = job_settings(job)
    with status.plain_warnings(), status.notice_of_compiling():
        if job.live.follow or runs_live(source, beam_flags):
            from beam_fkc._cli.live.job import run_live

            run_live(job, settings, beam_flags, start)
        elif is_broker(source):
            from beam_fkc._cli.jobs.broker_job import run_broker_job
            from beam_fkc._cli.jobs.file_job import fair_centers

            run_broker_job(job, fair_centers(job), beam_flags)
        else:
            from beam_fkc._cli.jobs.file_job import run_on_files

            run_on_files(job, settings, beam_flags, start)


def _check(job: Job) -> Settings:
    """The settings lack the fixed places; on files also the scale and the categories."""
    stream = job.reads_stream
    settings = job_settings(job) if stream else job_settings(job, scale=None, categorical=())
    if job.fit or "scale" in job.options:
        with as_usage_error():
            settings.config.metric.check_scalable()
    if settings.config.micros and job.fields.time is None and not stream:
        raise UsageError(
            f"--window {job.options['window']} needs --time, the column of times; "
            "without one, count points, as in --window 10000pts"
        )
    if not is_broker(job.output):
        check_ending(job.output)
    if job.labels is not None:
        from beam_fkc._formats.write.outputs import label_format

        label_format(job.labels)
    inputs = job.inputs
    if not stream:
        from beam_fkc._formats.read.listing import find_files

        inputs = find_files(inputs)
    check_outputs(job.outputs, [*inputs, *filter(None, (job.quotas_file, job.fixed_file))])
    if job.writes_rows and settings.options.outliers:
        status.say(
            f"{job.output} gets only the centers: a .jsonl or .avro output lists the outliers"
        )
    k, allowed = settings.options.k or 0, settings.config.question.k
    if job.quotas and allowed < k:
        status.say(f"warning: --k is {k}, but the quotas add up to only {allowed}")
    return settings
