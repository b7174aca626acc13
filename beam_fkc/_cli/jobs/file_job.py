"""A job on files: survey them, wire the pipeline, run it and report on it."""

import contextlib
import dataclasses
import functools
import shutil
import time
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_fkc._cli.failures import caused_by
from beam_fkc._cli.jobs import flink, preflight, status
from beam_fkc._cli.jobs.file_metrics import closing
from beam_fkc._cli.jobs.files.labels import check_labels, labeler_for
from beam_fkc._cli.jobs.files.progress import ProgressDisplay
from beam_fkc._cli.jobs.files.steps import add_steps
from beam_fkc._cli.jobs.runners import (
    check_stdout,
    is_only_submitted,
    make_pipeline,
    runs_in_this_process,
)
from beam_fkc._cli.jobs.settings import as_usage_error, job_keywords, with_places
from beam_fkc._cli.spec import STANDARD, Job, is_broker
from beam_fkc._core.quotas import apportion
from beam_fkc._formats.column_types import Kinds
from beam_fkc._formats.read.survey import Survey, column_kinds, survey
from beam_fkc._hosts.beam.fair_centers import FairCenters
from beam_fkc._hosts.beam.one_worker import SortedFairCenters
from beam_fkc._hosts.files.sorting import OutOfOrderError
from beam_fkc._hosts.files.workspace import Workspace
from beam_fkc._operator.settings import Settings


def run_on_files(job: Job, settings: Settings, beam_flags: Sequence[str], start: float) -> None:
    unused = make_pipeline(beam_flags)
    shutil.rmtree(unused.local_tempdir)  # Beam removes it only after a run.
    check_stdout(unused, job)
    check_labels(unused, job)
    preflight.check_runner(unused, job, flink.is_flink(unused, beam_flags))
    metric = settings.config.metric
    found = survey(job.inputs, job.fields, job.k is not None, metric, job.dialect, job.fit)
    quotas = _apportion(job.k, found.group_sizes) if job.k else job.quotas
    fitted = {name: factor or 1.0 for name, factor in found.factors.items()}
    job = with_places(dataclasses.replace(job, fields=found.fields or job.fields), settings)
    centers = fair_centers(job, quotas=quotas, scale=job.options.get("scale") or fitted)
    for note in found.notes:
        status.say(note)
    if job.fit:
        for line in status.fitted(job.fit, found.factors):
            status.say(line)
    if job.k and quotas:
        status.say(status.shares(job.k, quotas))
    with _closed_pipe_as_itself(job):
        result = _run(job, centers, found, beam_flags)
    if result is None:
        status.say("the job was handed to the runner")
        return
    seconds = time.monotonic() - start
    for line in closing(result.metrics(), job, seconds):
        status.say(line)


def fair_centers(job: Job, **changes: Any) -> FairCenters:
    with as_usage_error():
        return FairCenters(**job_keywords(job, **changes))


def _apportion(k: int, sizes: dict[str, int]) -> dict[str, int]:
    """With no valid, eligible record there is nothing to share."""
    with as_usage_error():
        return apportion(k, sizes) if sizes else {}


def _run(
    job: Job, centers: FairCenters, found: Survey, beam_flags: Sequence[str]
) -> PipelineResult | None:
    """Points may flow only if the run can start again, which one that writes to a topic cannot."""
    kinds = column_kinds(found, job.fields) if job.writes_rows or job.labels else {}
    attempt = functools.partial(_attempt, job, centers, found, kinds, beam_flags)
    try:
        return attempt(flow=not any(map(is_broker, job.outputs.values())))
    except Exception as error:
        if not caused_by(error, OutOfOrderError):
            raise
    status.say("the rows are out of order after all: reading them again, to sort them on disk")
    return attempt(flow=False)


def _attempt(
    job: Job,
    centers: FairCenters,
    found: Survey,
    kinds: Kinds,
    beam_flags: Sequence[str],
    flow: bool,
) -> PipelineResult | None:
    """None if the job was only handed to its runner."""
    pipeline = make_pipeline(beam_flags)
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(ProgressDisplay(found.rows))
        summarise: beam.PTransform = centers
        if runs_in_this_process(pipeline):
            workspace = stack.enter_context(Workspace(pipeline))
            if job.labels is not None:
                workspace.labeler = labeler_for(centers.settings, kinds, workspace.files)
            summarise = SortedFairCenters(centers.settings, workspace, flow)
        add_steps(pipeline, job, summarise, found, kinds, progress.token)
        preflight.check_java(pipeline, job)
        result = pipeline.run()
        if is_only_submitted(pipeline):
            return None
        result.wait_until_finish()
    if result.state != PipelineState.DONE:
        raise RuntimeError(f"the runner left it in the state {result.state}")
    return result


@contextlib.contextmanager
def _closed_pipe_as_itself(job: Job) -> Iterator[None]:
    """A runner wraps the error, and one from another process comes only as text."""
    try:
        yield
    except Exception as error:
        closed = caused_by(error, BrokenPipeError) or "BrokenPipeError: " in str(error)
        if closed and STANDARD in job.outputs.values():
            raise BrokenPipeError from None
        raise
