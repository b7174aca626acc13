"""Prepare a stream's job for Flink, and follow it there.

`prepared` checks the cluster and gives the flags that the job needs. Once it is submitted, Flink's
REST API tells what Beam does not: the job's id, and why it restarts.
"""

import contextlib
import dataclasses
import re
import threading
import time
from collections.abc import Iterator, Sequence

import apache_beam as beam
import grpc
from apache_beam.options.pipeline_options import FlinkRunnerOptions, PortableOptions
from apache_beam.portability.api import beam_job_api_pb2
from apache_beam.runners.portability.flink_runner import FlinkRunner
from apache_beam.runners.portability.job_server import ExternalJobServer
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.runners.runner import PipelineResult, PipelineState

from beam_fkc._errors import UsageError
from beam_fkc._formats.messages.brokers import parse_url
from beam_fkc._hosts.beam.runners import beam_parser
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.status import warn
from beam_fkc.io.flink import (
    NO_FOLDER,
    Cluster,
    as_path,
    server_options,
    silence_server_flags,
    stream_flags,
)
from beam_fkc.io.java_services import jdk_fault

_CHUNK_OPTION = "data_buffer_size_limit"
_CAUSE = re.compile(r"^(?:Caused by: )?[\w.$]*(?:Error|Exception): (.+)$", re.MULTILINE)
_WATCH_SECONDS = 5


@dataclasses.dataclass(frozen=True)
class Submission:
    """Says how a job is handed to Flink."""

    flags: list[str]  #: all the flags for Beam
    cluster: Cluster
    folder: str | None  #: of the checkpoints, as a URL
    served: bool  #: whether this process runs the job server

    def dead_letters(self, name: str) -> str | None:
        """Return the path after which the files of "late" or of "rejects" are named."""
        return self.folder and f"{as_path(self.folder)}/dead-letters/{name}.jsonl"


@contextlib.contextmanager
def prepared(job: Job, first: beam.Pipeline, flags: Sequence[str]) -> Iterator[Submission]:
    """Add the flags that a job from Kafka needs, and run a job server unless the flags name one.

    `first` is a pipeline that was made from the user's `flags` alone.
    """
    options = first.options.view_as(FlinkRunnerOptions)
    served = isinstance(first.runner, FlinkRunner) and not _has_own_server(first)
    cluster = Cluster(options.flink_master)
    folder = cluster.checkpoint_folder(job.checkpoints, flags)
    check = not job.skip_checks
    if served:
        faults = [jdk_fault(), *cluster.faults(folder, flags, check)]
    else:
        faults = [NO_FOLDER] if check and folder is None else []
    if check and not job.drain and server_options(flags).checkpointing_interval <= 0:
        faults.append(
            "without checkpoints, Flink holds back the output of a slow topic, and a failure "
            "loses every window: give a --checkpointing_interval over 0, or none"
        )
    if check and cluster.url and _lacks_input(job):
        faults.append(f"the brokers have no topic {parse_url(job.source)[1]}")
    if any(faults):
        raise UsageError("; and ".join(filter(None, faults)))
    flags = [*_flags_for_kafka(job, flags), *flags]
    if served:
        with cluster.served(folder, flags) as all_flags:
            yield Submission(all_flags, cluster, folder, True)
    else:
        yield Submission([*stream_flags(folder), *flags], cluster, folder, False)


def _lacks_input(job: Job) -> bool:
    """Say whether the brokers lack the input topic, if this machine has a client to ask them."""
    try:
        from beam_fkc._hosts.live.kafka.client import is_missing
    except ModuleNotFoundError:
        return False
    return is_missing(job.source, job.brokers.kafka)


def _flags_for_kafka(job: Job, flags: Sequence[str]) -> list[str]:
    own = [f"--job_name=beam-fkc-{parse_url(job.source)[1]}"]
    if job.drain:  # Otherwise Flink would keep the job after its source has ended.
        return [*own, "--shutdown_sources_after_idle_ms=0"]
    if job.brokers.packed or any(_CHUNK_OPTION in flag for flag in flags):
        return own
    # A bundle that gives over 100 chunks waits for ever, and Beam's reader puts a backlog in one.
    return [*own, f"--experiments={_CHUNK_OPTION}=32000000"]


def job_ids(cluster: Cluster, name: str) -> set[str]:
    """Return the ids of the cluster's jobs of that name."""
    jobs = (cluster.ask("jobs/overview") or {}).get("jobs", [])
    return {each["jid"] for each in jobs if each["name"] == name}


def await_listing(
    cluster: Cluster, name: str, earlier: set[str], run: PipelineResult
) -> str | None:
    """Return the job's id once Flink has it, or None if it ends first. Beam says RUNNING sooner."""
    while not (new := job_ids(cluster, name) - earlier):
        if PipelineState.is_terminal(run.state):
            return None
        time.sleep(0.2)
    return min(new)


@contextlib.contextmanager
def telling_failures(cluster: Cluster, job_id: str) -> Iterator[None]:
    """Say why the job fails, each time that the cause changes. Flink restarts it without a word."""
    stopped = threading.Event()

    def watch() -> None:
        told = None
        while not stopped.wait(_WATCH_SECONDS):
            history = cluster.ask(f"jobs/{job_id}/exceptions?maxExceptions=1") or {}
            for entry in history.get("exceptionHistory", {}).get("entries", []):
                causes = _CAUSE.findall(entry["stacktrace"]) or [entry["exceptionName"]]
                if (cause := causes[-1].partition(" [while running")[0]) != told:
                    warn(f"Flink restarts the job, which failed: {cause}")
                    told = cause

    (thread := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def is_flink(pipeline: beam.Pipeline, flags: Sequence[str]) -> bool:
    """Say whether the pipeline would run on Flink.

    A job server shows that by the options that it has. A flag that neither it nor Beam knows gets a
    warning.
    """
    if not (known := _server_option_names(pipeline)):
        return isinstance(pipeline.runner, FlinkRunner)
    silence_server_flags()
    own = beam_parser()._option_string_actions
    for flag in (word.partition("=")[0] for word in flags if word.startswith("--")):
        if flag[2:] not in known and not any(name.startswith(flag) for name in own):
            warn(f"the job server has no option {flag}, and ignores it")
    return "flink_master" in known


def _server_option_names(pipeline: beam.Pipeline) -> set[str]:
    options = pipeline.options.view_as(PortableOptions)
    if type(pipeline.runner) is not PortableRunner or options.job_endpoint in (None, "embed"):
        return set()
    seconds, request = options.job_server_timeout, beam_job_api_pb2.DescribePipelineOptionsRequest()
    try:
        service = ExternalJobServer(options.job_endpoint, seconds).start()
        known = service.DescribePipelineOptions(request, timeout=seconds).options
    except grpc.FutureTimeoutError:
        raise UsageError(f"no job server answers at {options.job_endpoint}") from None
    except grpc.RpcError:
        return set()
    return {option.name for option in known}


def _has_own_server(pipeline: beam.Pipeline) -> bool:
    options = pipeline.options.view_as(FlinkRunnerOptions)
    endpoint = options.view_as(PortableOptions).job_endpoint
    return bool(options.flink_job_server_jar or options.flink_submit_uber_jar or endpoint)


def version_fault(pipeline: beam.Pipeline) -> str | None:
    """Return a fault if Beam would start a job server for another Flink than the cluster runs.

    A job server that is named in the flags hides its cluster, so it cannot be checked.
    """
    options = pipeline.options.view_as(FlinkRunnerOptions)
    own_server = options.flink_job_server_jar or options.view_as(PortableOptions).job_endpoint
    if own_server or (cluster := Cluster(options.flink_master)).url is None:
        return None
    if not (found := (cluster.ask("config") or {}).get("flink-version")):
        return f"no Flink cluster answers at {cluster.url}"
    if (release := ".".join(found.split(".")[:2])) == options.flink_version:
        return None
    return (
        f"the cluster runs Flink {found}, and Beam would start a job server for "
        f"{options.flink_version}: give --flink_version {release}"
    )
