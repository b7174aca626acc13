"""Run a job of the command as a Beam pipeline.

A job on files is surveyed, run to its end, and reported on from the runner's metrics. A job on a
broker is submitted, and followed until it is stopped. Both put `FairCenters` between the steps of
`endpoints.py`. Savepoints and updates find state by the labels here, so do not change them.
"""

import contextlib
import json
import logging
import os
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.metrics.metric import MetricResults
from apache_beam.options.pipeline_options import GoogleCloudOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import PipelineResult, PipelineState
from apache_beam.transforms.window import GlobalWindows

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import parse_url, reset_of
from beam_fkc._formats.read.survey import column_kinds
from beam_fkc._formats.write.center_rows import RowLayout
from beam_fkc._hosts.beam import endpoints, flink, runners
from beam_fkc._hosts.beam.fair_centers import FairCenters
from beam_fkc._hosts.beam.quirks import is_dataflow
from beam_fkc._hosts.closing import (
    Causes,
    Names,
    SeenNames,
    names_in,
    say_closing_report,
    stop_at_bad_record,
)
from beam_fkc._hosts.job import Job, surveyed
from beam_fkc._hosts.places import KAFKA, PUBSUB, STANDARD, display_name, is_stream
from beam_fkc._hosts.status import Progress, say, show_logged_warnings, showing_progress, warn
from beam_fkc._operator.labels import label_columns
from beam_fkc._operator.monitoring import NAMESPACE
from beam_fkc._records.fields import Fields
from beam_fkc.io.files import ReadRecords
from beam_fkc.io.flink import server_options, try_workers
from beam_fkc.io.steps import Throttle

_SUCCESS_STATES = (PipelineState.DONE, PipelineState.DRAINED, PipelineState.UPDATED)
#: Beam raises for a job that was cancelled. If Flink did that, Beam even calls it failed.
_CANCELLED = re.compile(r"failed in state (CANCELLED:|FAILED: \S+\.JobCancellationException)")
#: Beam stops adding to a metric of strings at about twice this size.
_METRIC_BYTES = 500_000
_LOG = logging.getLogger(__name__)

#: A number of rejects, and a reason with its number of records for each of their causes.
_Tally = tuple[int, list[tuple[str, int]]]


def run(job: Job) -> None:
    """Run the job on the runner that its flags name, and wait for it unless they say not to."""
    if job.reads_stream:
        _run_on_broker(job)
    else:
        _run_on_files(job)


# A job on files


def _run_on_files(job: Job) -> None:
    pipeline = runners.make_pipeline(job.beam_flags)
    with runners.discarded_on_error(pipeline):
        on_flink = flink.is_flink(pipeline, job.beam_flags)
        runners.check_runner(pipeline, job, flink.version_fault(pipeline) if on_flink else None)
        job = surveyed(job)
        _add_file_steps(pipeline, job)
        runners.check_java_steps(pipeline, job)

    def progress() -> Progress:  # A runner gives no counters until the job ends.
        return Progress(f"running: {time.monotonic() - job.started:.0f} s")

    with _closed_pipe_as_itself(job), showing_progress(progress):
        result = pipeline.run()
        if runners.is_only_submitted(pipeline):
            say("the job was handed to the runner")
            return
        result.wait_until_finish()
    if result.state != PipelineState.DONE:
        raise RuntimeError(f"the runner left it in the state {result.state}")
    _report(job, result.metrics())


def _add_file_steps(pipeline: beam.Pipeline, job: Job) -> None:
    """Add the steps. The summaries' file waits for every step that could still fail the run."""
    assert job.survey is not None
    tables = pipeline | "Read" >> ReadRecords(job.inputs, job.fields, job.survey)
    result = tables | "FairCenters" >> FairCenters(**job.keywords)
    if job.rejects is None:
        settled = [result.rejected | "StopAtBadRecord" >> beam.Map(stop_at_bad_record)]
    else:
        written = endpoints.write_dead_letters(result.rejected, "Rejects", job.rejects, job, True)
        settled = [_stop_if_none_is_usable(tables, result.rejected, written)]
    if job.late is not None:
        settled += endpoints.write_dead_letters(result.late, "Late", job.late, job, True)
    layout = None
    if job.writes_rows:
        layout = RowLayout(job.settings, column_kinds(job.survey, job.fields))
    if job.fields.groups or job.fields.key:
        asked = job.settings.fields, job.quotas, job.quotas_by_key, job.settings.listed_values
        names = tables | "NoteGroups" >> beam.Map(_record_names, *asked)
        if job.quotas or job.quotas_by_key or job.settings.listed_values:
            start = pipeline | "NoteQuotas" >> beam.Impulse()
            check = beam.Map(_check_quotas, SeenNames(job), beam.pvalue.AsIter(names))
            settled.append(start | "CheckQuotas" >> check)
    endpoints.write_summaries(result.summaries, job, layout, after=settled)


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


def _record_names(table: pa.Table, fields: Fields, *quotas: Any) -> str:
    """Put the table's groups and keys in the job's metrics, and return them as JSON."""
    found = names_in(table, fields, *quotas)
    for kind, names in found._asdict().items():
        metric = Metrics.string_set(NAMESPACE, kind)
        for name in names:
            metric.add(json.dumps(name, ensure_ascii=False))
    return json.dumps(found)


def _check_quotas(_: bytes, seen: SeenNames, names: Iterable[str]) -> str:
    for text in names:
        seen.add(Names(*json.loads(text)))
    seen.check()
    return ""


def _report(job: Job, metrics: MetricResults) -> None:
    found: Any = metrics.query(MetricsFilter().with_namespace(NAMESPACE))
    counts: Counter[str] = Counter()
    for counter in found["counters"]:
        counts[counter.key.metric.name] += counter.result
    if not counts:  # The input was empty, or the runner reports no metrics.
        output, seconds = display_name(job.output), time.monotonic() - job.started
        say(f"wrote {output} in {seconds:.1f} s; the runner counted no records")
        return
    texts: dict[str, list[str]] = defaultdict(list)
    for metric in found.get("string_sets", ()):
        texts[metric.key.metric.name] += metric.result
    seen = SeenNames(job)
    seen.add(Names(*(sorted(map(json.loads, texts[kind])) for kind in Names._fields)))
    with_quotas = texts["groups"] + texts["own_groups"] + texts["values"]
    seen.complete = sum(map(len, with_quotas)) < _METRIC_BYTES
    say_closing_report(job, seen, counts)


@contextlib.contextmanager
def _closed_pipe_as_itself(job: Job) -> Iterator[None]:
    """Raise a worker's BrokenPipeError as such. From another process it comes only as text."""
    try:
        yield
    except Exception as error:
        if "BrokenPipeError: " in str(error) and STANDARD in job.outputs.values():
            raise BrokenPipeError from None
        raise


# A job on a broker


def _run_on_broker(job: Job) -> None:
    flags = [*job.beam_flags, "--streaming"]
    pipeline = runners.make_pipeline(flags)
    kafka = job.source.startswith(KAFKA)
    if isinstance(pipeline.runner, FnApiRunner) or (
        kafka and isinstance(pipeline.runner, BundleBasedDirectRunner)
    ):
        others = f"{'--flink HOST:PORT or ' if kafka else ''}--runner DataflowRunner"
        raise UsageError(
            f"the local runner cannot follow a broker: give {others}. "
            "On this machine, read kafka:// with no --runner, or JSON lines with `beam-fkc run -`"
        )
    if kafka and not job.brokers.packed:
        job = _for_beams_reader(job, resumed=bool(server_options(flags).savepoint_path))
    if flink.is_flink(pipeline, flags):
        _run_on_flink(job, pipeline, flags)
        return
    if job.checkpoints is not None:
        raise UsageError("--checkpoints applies only to a job on Flink")
    runners.check_runner(pipeline, job)
    job = _with_dead_letters(job, job.beside_output)
    _add_stream_steps(pipeline, job)
    show_logged_warnings()
    way_to_stop = "drain or cancel it on Dataflow" if is_dataflow(pipeline) else ""
    _follow(pipeline, job, pipeline.run(), way_to_stop)


def _run_on_flink(job: Job, first: beam.Pipeline, flags: list[str]) -> None:
    """Submit the job to Flink. The `first` pipeline only shows its flags, since more are needed."""
    if job.source.startswith(PUBSUB):
        raise UsageError("Flink cannot read pubsub://: give --runner DataflowRunner")
    runners.discard(first)
    with contextlib.ExitStack() as stack:
        on = stack.enter_context(flink.prepared(job, first, flags))
        # Beam's job server passes no cancel on, but a Flink that runs inside it ends with it.
        way_to_stop = (
            "" if runners.is_embedded_flink(first) else "stop it on Flink, with a savepoint"
        )
        pipeline = runners.make_pipeline(on.flags)
        if on.served:
            flink.is_flink(pipeline, flags)  # Only now can the server be asked for its options.
        runners.check_runner(pipeline, job, flink.version_fault(pipeline))
        job = _with_dead_letters(job, on.dead_letters)
        _add_stream_steps(pipeline, job)
        if on.served and on.cluster.url and not job.skip_checks:
            try_workers(on.flags, [at for at in job.outputs.values() if not is_stream(at)])
        name = pipeline.options.view_as(GoogleCloudOptions).job_name
        earlier = flink.job_ids(on.cluster, name) if on.cluster.url else set()
        show_logged_warnings()
        result = pipeline.run()
        if on.cluster.url and (job_id := flink.await_listing(on.cluster, name, earlier, result)):
            say(f"Flink has the job {job_id}; its checkpoints go to {on.folder}/{job_id}")
            stack.enter_context(flink.telling_failures(on.cluster, job_id))
        elif on.cluster.url or (on.served and runners.is_only_submitted(pipeline)):
            _wait_for(result, way_to_stop)  # It has failed, or it needs this process.
            return
        _follow(pipeline, job, result, way_to_stop)


def _for_beams_reader(job: Job, resumed: bool) -> Job:
    """Return the job with the settings under which Beam's own Kafka reader loses the least."""
    brokers = job.brokers
    warn(
        "Beam's reader misses partitions that are added later, takes a backlog into "
        "memory, and lets one partition make the records of another late"
    )
    if brokers.kafka_timestamps is None and job.fields.time is None:
        brokers = replace(brokers, kafka_timestamps="create")
    if resumed and reset_of(brokers.kafka) == "latest":
        # It goes by this setting also when retention has passed the offsets that it has.
        brokers = replace(brokers, kafka={**brokers.kafka, "auto.offset.reset": "earliest"})
    return replace(job, brokers=brokers)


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
        say(f"dead letters, if there are any, go to files in {folder}")
    return replace(job, late=late, rejects=rejects)


def _add_stream_steps(pipeline: beam.Pipeline, job: Job) -> None:
    centers = FairCenters(**job.keywords)
    if job.source.startswith(KAFKA):
        # After a resume, Beam's reader would go on with its old topic, whatever the URL says.
        centers.settings = centers.settings.with_topic(parse_url(job.source)[1])
    result = endpoints.read_messages(pipeline, job) | "FairCenters" >> centers
    layout = RowLayout(centers.settings, {}) if job.writes_rows else None
    endpoints.write_summaries(result.summaries, job, layout)
    for name, entries, place in [
        ("Rejects", result.rejected, job.rejects),
        ("Late", result.late, job.late),
    ]:
        if place is None:
            entries | f"Log{name}" >> beam.ParDo(_LogDropped()).with_output_types(bytes)
        else:
            endpoints.write_dead_letters(entries, name, place, job, bounded=False)
    if job.labels is not None:  # Last, so that all other steps are as in a job without labels.
        endpoints.write_labels(result, job.labels, job, label_columns(centers.settings))
    runners.check_java_steps(pipeline, job)


class _LogDropped(beam.DoFn):
    def __init__(self) -> None:
        self._throttle = Throttle()

    def process(self, entry: dict[str, Any]) -> None:
        if self._throttle.allows():
            _LOG.warning("dropped a record (the counters say how many): %s", entry["reason"])


def _follow(pipeline: beam.Pipeline, job: Job, result: PipelineResult, way_to_stop: str) -> None:
    if runners.is_only_submitted(pipeline):
        say("the job was handed to the runner")
        return
    say(f"reading {job.source}; summaries go to {job.output}")
    _wait_for(result, way_to_stop)


def _wait_for(result: PipelineResult, way_to_stop: str) -> None:
    """Wait for the job's end. Ctrl-C cancels it, unless it has a `way_to_stop` of its own."""
    try:
        result.wait_until_finish()
        state = result.state
    except KeyboardInterrupt:
        say(f"the job goes on; {way_to_stop}" if way_to_stop else _cancel(result))
        raise
    except RuntimeError as error:
        if not _CANCELLED.search(str(error)):
            raise
        state = PipelineState.CANCELLED
    if state == PipelineState.CANCELLED:
        say("the job was cancelled")
    elif state in _SUCCESS_STATES:
        say("the job has ended")
    else:
        raise RuntimeError(f"the runner left it in the state {state}")


def _cancel(result: PipelineResult) -> str:
    try:
        result.cancel()
    except Exception:  # Each runner has its own errors, and its job server may be gone by now.
        return "the job could not be cancelled from here: check on the cluster whether it runs"
    return "the job was cancelled"
