"""A job that reads a broker, and so runs on a streaming runner until it is stopped."""

import contextlib
import logging
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_fkc._cli.failures import show_warnings
from beam_fkc._cli.jobs import endpoints, flink, preflight, status
from beam_fkc._cli.jobs.runners import check_stdout, is_only_submitted, make_pipeline, runs_locally
from beam_fkc._cli.spec import KAFKA, PUBSUB, STANDARD, Job, is_broker
from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import parse_url, reset_of
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._hosts.beam.fair_centers import FairCenters
from beam_fkc._hosts.beam.quirks import is_dataflow
from beam_fkc.io.flink import server_options, try_workers
from beam_fkc.io.steps import Throttle

_SUCCESS_STATES = (PipelineState.DONE, PipelineState.DRAINED, PipelineState.UPDATED)
#: Beam raises for a job that was cancelled. If Flink did that, Beam even calls it failed.
_CANCELLED = re.compile(r"failed in state (CANCELLED:|FAILED: \S+\.JobCancellationException)")
_LOG = logging.getLogger(__name__)


def run_broker_job(job: Job, centers: FairCenters, beam_flags: Sequence[str]) -> None:
    flags = [*beam_flags, "--streaming"]
    pipeline = make_pipeline(flags)
    _check_runner(pipeline, job.inputs[0])
    if job.inputs[0].startswith(KAFKA):
        # After a resume, Beam's reader would go on with its old topic, whatever the URL says.
        centers.settings = centers.settings.with_topic(parse_url(job.inputs[0])[1])
        if not job.brokers.packed:
            job = _for_beams_reader(job, bool(server_options(flags).savepoint_path))
    if flink.is_flink(pipeline, flags):
        _run_on_flink(job, centers, pipeline, flags)
        return
    if job.checkpoints is not None:
        raise UsageError("--checkpoints applies only to a job on Flink")
    check_stdout(pipeline, job)
    preflight.check_runner(pipeline, job, on_flink=False)
    job = _with_dead_letters(job, lambda name: _beside(job.output, name))
    _build(pipeline, job, centers)
    show_warnings()
    result = pipeline.run()
    _follow(
        pipeline, job, result, "drain or cancel it on Dataflow" if is_dataflow(pipeline) else ""
    )


def _run_on_flink(job: Job, centers: FairCenters, unused: beam.Pipeline, flags: list[str]) -> None:
    if job.inputs[0].startswith(PUBSUB):
        raise UsageError("Flink cannot read pubsub://: give --runner DataflowRunner")
    with contextlib.ExitStack() as stack:
        on = stack.enter_context(flink.prepared(job, unused, flags))
        # Beam's job server passes no cancel on, but a Flink that runs inside it ends with it.
        way_to_stop = "" if flink.is_embedded(unused) else "stop it on Flink, with a savepoint"
        pipeline = flink.remade(unused, on.flags)
        if on.served:
            flink.is_flink(pipeline, flags)  # Only now can the server be asked for its options.
        check_stdout(pipeline, job)
        preflight.check_runner(pipeline, job, on_flink=True)
        job = _with_dead_letters(job, on.dead_letters)
        _build(pipeline, job, centers)
        if on.served and on.cluster.url and not job.skip_checks:
            places = job.outputs.values()
            try_workers(on.flags, [p for p in places if not is_broker(p) and p != STANDARD])
        name = pipeline.options.view_as(GoogleCloudOptions).job_name
        earlier = flink.job_ids(on.cluster, name) if on.cluster.url else set()
        show_warnings()
        result = pipeline.run()
        if on.cluster.url and (job_id := flink.await_listing(on.cluster, name, earlier, result)):
            status.say(f"Flink has the job {job_id}; its checkpoints go to {on.folder}/{job_id}")
            stack.enter_context(flink.telling_failures(on.cluster, job_id))
        elif on.cluster.url or (on.served and is_only_submitted(pipeline)):
            _wait_for(result, way_to_stop)  # It has failed, or it needs this process.
            return
        _follow(pipeline, job, result, way_to_stop)


def _build(pipeline: beam.Pipeline, job: Job, centers: FairCenters) -> None:
    _add_steps(pipeline, job, centers)
    preflight.check_java(pipeline, job)


def _follow(pipeline: beam.Pipeline, job: Job, result: PipelineResult, way_to_stop: str) -> None:
    if is_only_submitted(pipeline):
        status.say("the job was handed to the runner")
        return
    status.say(f"reading {job.inputs[0]}; summaries go to {job.output}")
    _wait_for(result, way_to_stop)


def _with_dead_letters(job: Job, default: Callable[[str], str | None]) -> Job:
    """Return the job with a place for "late" and for "rejects", unless it is to drop them."""
    if job.drop_dead_letters:
        return job
    late, rejects = job.late or default("late"), job.rejects or default("rejects")
    if missing := [flag for flag, at in (("--late", late), ("--rejects", rejects)) if at is None]:
        raise UsageError(
            "this job has no place for the records that it cannot count: give "
            f"{' and '.join(missing)}, as a topic or a path that the workers can write, or else "
            "--drop-dead-letters"
        )
    if chosen := [at for at in (late, rejects) if at and at not in (job.late, job.rejects)]:
        folder = os.path.dirname(chosen[0]) or os.curdir
        status.say(f"dead letters, if there are any, go to files in {folder}")
    return replace(job, late=late, rejects=rejects)


def _beside(output: str, name: str) -> str | None:
    if output == STANDARD or is_broker(output):
        return None
    return f"{os.path.splitext(output)[0]}.{name}.jsonl"


def _for_beams_reader(job: Job, resumed: bool) -> Job:
    """Give Beam's reader the settings with which it loses the least."""
    brokers = job.brokers
    status.say(
        "warning: Beam's reader misses partitions that are added later, takes a backlog into "
        "memory, and lets one partition make the records of another late"
    )
    if brokers.kafka_timestamps is None and job.fields.time is None:
        brokers = replace(brokers, kafka_timestamps="create")
    if resumed and reset_of(brokers.kafka) == "latest":
        # It goes by this setting also when retention has passed the offsets that it has.
        brokers = replace(brokers, kafka={**brokers.kafka, "auto.offset.reset": "earliest"})
    return replace(job, brokers=brokers)


def _add_steps(pipeline: beam.Pipeline, job: Job, centers: FairCenters) -> None:
    """Savepoints find state by these labels. Do not change them."""
    result = endpoints.read_messages(pipeline, job) | "FairCenters" >> centers
    layout = RowLayout(centers.settings, {}) if job.writes_rows else None
    endpoints.write_summaries(result.summaries, job, layout)
    for name, entries, destination in [
        ("Rejects", result.rejected, job.rejects),
        ("Late", result.late, job.late),
    ]:
        if destination is None:
            entries | f"Log{name}" >> beam.ParDo(_LogThrottled()).with_output_types(bytes)
        else:
            endpoints.write_dead_letters(entries, name, destination, job.brokers, bounded=False)


class _LogThrottled(beam.DoFn):
    def __init__(self) -> None:
        self._throttle = Throttle()

    def process(self, entry: dict[str, Any]) -> None:
        if self._throttle.allows():
            _LOG.warning("dropped a record (the counters say how many): %s", entry["reason"])


def _check_runner(pipeline: beam.Pipeline, url: str) -> None:
    kafka = url.startswith(KAFKA)
    if runs_locally(pipeline) or (kafka and isinstance(pipeline.runner, BundleBasedDirectRunner)):
        runners = "--flink HOST:PORT or " * kafka + "--runner DataflowRunner"
        raise UsageError(
            f"the local runner cannot follow a broker: give {runners}. "
            "On this machine, read kafka:// with no --runner, or JSON lines with `beam-fkc run -`"
        )


def _wait_for(result: PipelineResult, way_to_stop: str) -> None:
    """Ctrl-C cancels the job, unless it runs without this process and has a `way_to_stop`."""
    try:
        result.wait_until_finish()
        state = result.state
    except KeyboardInterrupt:
        status.say(f"the job goes on; {way_to_stop}" if way_to_stop else _cancel(result))
        raise
    except RuntimeError as error:
        if not _CANCELLED.search(str(error)):
            raise
        state = PipelineState.CANCELLED
    if state == PipelineState.CANCELLED:
        status.say("the job was cancelled")
    elif state in _SUCCESS_STATES:
        status.say("the job has ended")
    else:
        raise RuntimeError(f"the runner left it in the state {state}")


def _cancel(result: PipelineResult) -> str:
    try:
        result.cancel()
    except Exception:  # Each runner has its own errors, and its job server may be gone by now.
        return "the job could not be cancelled from here: check on the cluster whether it runs"
    return "the job was cancelled"
