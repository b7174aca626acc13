"""A job that reads a broker, and so runs on a streaming runner until it is stopped."""

import logging
import re
import shutil
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_fkc._engine.rows.layout import RowLayout
from beam_fkc._errors import UsageError
from beam_fkc.cli._failures import show_warnings
from beam_fkc.cli._jobs import endpoints, flink, preflight, status
from beam_fkc.cli._jobs.runners import (
    check_stdout,
    is_dataflow,
    is_only_submitted,
    make_pipeline,
    runs_locally,
)
from beam_fkc.cli._spec import KAFKA, Job
from beam_fkc.io._messages.kafka_url import parse_url
from beam_fkc.io._messages.throttle import Throttle
from beam_fkc.transforms.fair_centers import FairCenters

_SUCCESS_STATES = (PipelineState.DONE, PipelineState.DRAINED, PipelineState.UPDATED)
#: Beam raises for a job that was cancelled. If Flink did that, Beam even calls it failed.
_CANCELLED = re.compile(r"failed in state (CANCELLED:|FAILED: \S+\.JobCancellationException)")
_LOG = logging.getLogger(__name__)


def run_broker_job(job: Job, centers: FairCenters, beam_flags: Sequence[str]) -> None:
    flags = [*beam_flags, "--streaming"]
    pipeline = make_pipeline(flags)
    _check_runner(pipeline, job.inputs[0])
    check_stdout(pipeline, job)
    on_flink = flink.is_flink(pipeline, flags)
    preflight.check_runner(pipeline, job, flags, on_flink)
    if on_flink:
        shutil.rmtree(pipeline.local_tempdir)  # Beam removes it only after a run.
        pipeline = make_pipeline([*flink.flags_for_kafka(job, flags), *flags])
    server = flink.server_options(flags)
    if job.inputs[0].startswith(KAFKA):
        # After a resume, Beam's reader would go on with its old topic, whatever the URL says.
        centers.settings = centers.settings.with_topic(parse_url(job.inputs[0])[1])
        if not job.brokers.packed:
            job = _for_beams_reader(
                job, server.savepoint_path and not server.allow_non_restored_state
            )
    _add_steps(pipeline, job, centers)
    preflight.check_java(pipeline, job)
    if on_flink and not (job.live.drain or all(vars(server)[flag[2:]] for flag in flink.RETAIN)):
        status.say(
            "warning: unless the cluster retains checkpoints, a cancel or a final failure deletes "
            f"the windows and the offsets: give {' '.join(flink.RETAIN)}"
        )
    for flag, what in (("--rejects", "bad"), ("--late", "late")):
        if flag not in job.outputs:
            status.say(f"without {flag}, {what} records are counted and dropped, and some logged")
    show_warnings()
    result = pipeline.run()
    if is_only_submitted(pipeline):
        status.say("the job was handed to the runner")
        return
    status.say(f"reading {job.inputs[0]}; summaries go to {job.output}")
    if on_flink and not flink.is_embedded(pipeline):  # Beam's job server passes no cancel on.
        _wait_for(result, "stop it on Flink, with a savepoint")
    else:
        _wait_for(result, "drain or cancel it on Dataflow" if is_dataflow(pipeline) else None)


def _for_beams_reader(job: Job, resumed: bool) -> Job:
    """It goes by `auto.offset.reset` also when retention has passed the offsets that it has."""
    settings = job.brokers.kafka
    status.say(
        "Beam's reader misses partitions that are added later, and takes a backlog into memory; "
        "--kafka-reader packed does neither"
    )
    if settings.get("auto.offset.reset", "latest").strip().lower() != "latest":
        return job
    if resumed:
        earliest = {**settings, "auto.offset.reset": "earliest"}
        return replace(job, brokers=replace(job.brokers, kafka=earliest))
    status.say(
        "warning: with auto.offset.reset=latest, Beam's reader skips to the topic's end after a "
        "failure before the first checkpoint, and when retention passes its offsets"
    )
    return job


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
        runners = "FlinkRunner or --runner DataflowRunner" if kafka else "DataflowRunner"
        raise UsageError(
            f"the local runner cannot follow a broker: give --runner {runners}. "
            "On this machine, read kafka:// with no --runner, or JSON lines with `beam-fkc run -`"
        )


def _wait_for(result: PipelineResult, way_to_stop: str | None) -> None:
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
