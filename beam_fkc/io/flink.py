"""Runs a pipeline on a Flink cluster, given its address and a folder for checkpoints.

`python -m beam_fkc.io.flink VERSION` fills the cache for that version of Flink ahead of time.
"""

import argparse
import contextlib
import functools
import json
import logging
import os
import re
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import apache_beam as beam
import grpc
import requests
from apache_beam.io.filesystems import FileSystems
from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    PipelineOptions,
    PortableOptions,
)
from apache_beam.runners.portability.flink_runner import MAGIC_HOST_NAMES

from beam_fkc._errors import UsageError
from beam_fkc._formats.storage import is_local, replacing
from beam_fkc._library.warm_up import warm_up
from beam_fkc._version import __version__
from beam_fkc.io import java_services
from beam_fkc.io.kafka import SERVICE_NAME

#: The program that a TaskManager starts for each Python worker. It is installed with the package.
WORKER = "beam-fkc-worker"
NO_FOLDER = (
    "without a folder for checkpoints, Flink keeps the windows only in its JobManager's memory: "
    "give --checkpoints DIR, which all of the cluster's machines must share"
)

_ADDRESS = re.compile(r"(?:(https?)://)?([\w.-]+|\[[0-9a-fA-F:]+\])(?::(\d{1,5}))?/?", re.ASCII)
_CHECKPOINT_MILLIS = 10_000
_RETAIN = (
    "--externalized_checkpoints_enabled",
    "--retain_externalized_checkpoints_on_cancellation",
)
_SKIP = "--skip-checks, or check=False in Python, submits the job anyway"


@contextlib.contextmanager
def flink_options(
    address: str, checkpoints: str | None, flags: Sequence[str] = (), *, check: bool = True
) -> Iterator[PipelineOptions]:
    """Give the options of a streaming pipeline that runs on a Flink cluster.

    This fetches Beam's jars once, and runs Beam's job server and expansion service on loopback
    until the block ends. It needs a JDK. The job takes its jars along, so the cluster needs none::

        with flink_options("flink:8081", "s3://bucket/trips") as options:
            with beam.Pipeline(options=options) as pipeline:
                pipeline | ReadKafka("kafka://broker:9092/trips") | ...

    Args:
        address: HOST:PORT of the cluster's REST service.
        checkpoints: A folder that all of the cluster's machines share. Checkpoints are kept there,
            also after a cancel. None leaves the folder to `execution.checkpointing.dir`.
        flags: More of Beam's flags. They override those that this sets.
        check: Whether to try the workers and the folder with a small job first. It raises
            `UsageError` for whatever is missing.
    """
    cluster = Cluster(address)
    folder = cluster.checkpoint_folder(checkpoints, flags)
    faults = [java_services.jdk_fault(), *cluster.faults(folder, flags, check)]
    if any(faults):
        raise UsageError("; and ".join(filter(None, faults)))
    with cluster.served(folder, flags) as all_flags:
        if check:
            try_workers(all_flags, [])
        yield PipelineOptions(all_flags)


class Cluster:
    """Asks a Flink cluster about itself, and works out the flags of a job for it.

    The addresses "[auto]" and "[local]" stand for a cluster that Beam runs itself.
    """

    def __init__(self, address: str) -> None:
        self.url: str | None = None
        self._master = address
        self._overview: dict[str, Any] | None = {"flink-version": java_services.DEFAULT_FLINK}
        self.settings: dict[str, str] = {}
        if address in MAGIC_HOST_NAMES:
            return
        if not (found := _ADDRESS.fullmatch(address.strip())):  # Not echoed: it may hold a login.
            raise UsageError("a Flink cluster is named as HOST:PORT, such as localhost:8081")
        self._master = f"{found[2]}:{found[3] or 8081}"
        self.url = f"{found[1] or 'http'}://{self._master}"
        self._overview = self.ask("overview")
        entries = (self._overview and self.ask("jobmanager/config")) or []
        self.settings = {entry["key"]: entry["value"] for entry in entries}

    def ask(self, path: str) -> Any:
        """Return the answer of the REST service, or None if there is none."""
        try:
            with requests.Session() as session:
                session.trust_env = False  # Flink's own client uses no proxy either.
                session.verify = os.environ.get("REQUESTS_CA_BUNDLE") or True
                (response := session.get(f"{self.url}/v1/{path}", timeout=10)).raise_for_status()
                return response.json()
        except requests.RequestException:
            return None

    def checkpoint_folder(self, given: str | None, flags: Sequence[str]) -> str | None:
        """Return the folder as a URL: the given one, that of Beam's flag, or the cluster's."""
        names = ("execution.checkpointing.dir", "state.checkpoints.dir")
        folders = (given, server_options(flags).state_backend_storage_path)
        found = next(filter(None, (*folders, *map(self.settings.get, names))), None)
        return found and _as_url(found)

    def faults(self, folder: str | None, flags: Sequence[str], check: bool) -> Iterator[str]:
        """Name all that keeps a job from being submitted, and with `check` from starting."""
        if not isinstance(self._overview, dict) or "flink-version" not in self._overview:
            yield f"no Flink cluster answers at {self.url}"
            return
        known = FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS
        if self._version.rpartition(".")[0] not in known:
            yield (
                f"the cluster runs Flink {self._version}, and Beam {beam.__version__} runs on "
                f"{', '.join(known)}"
            )
        if check and folder is None:
            yield NO_FOLDER
        elastic = any(name.startswith(("kubernetes.", "yarn.")) for name in self.settings)
        free, needed = self._overview.get("slots-available"), self._parallelism(flags)
        if check and free is not None and not elastic and free < needed:
            yield f"the job needs {needed} of the cluster's task slots, and {free} are free"

    @contextlib.contextmanager
    def served(self, folder: str | None, flags: Sequence[str]) -> Iterator[list[str]]:
        """Run Beam's services for this cluster, and give all the flags of a job that uses them."""
        jars = java_services.jars_for(self._version)
        with java_services.running(jars, self._master) as addresses:
            slots = int(self.settings.get("taskmanager.numberOfTaskSlots", 1))
            parallelism = self._parallelism(flags)
            backend = self.settings.get("state.backend.type") or self.settings.get("state.backend")
            own = [
                f"--beam_services={json.dumps({SERVICE_NAME: addresses.expansion_service})}",
                f"--parallelism={parallelism}",
                f"--sdk_worker_parallelism={min(slots, parallelism)}",
                "--sdk_location=container",
                # Or a worker would be sent for a file that lies on this machine.
                "--experiments=disable_logging_submission_environment",
                *self._environment(flags),
                *stream_flags(folder, rocksdb=backend == "rocksdb"),
            ]
            to_server = ["--runner=PortableRunner", f"--job_endpoint={addresses.job_server}"]
            silence_server_flags()
            try:
                yield [*own, *flags, *to_server, f"--flink_master={self._master}", "--streaming"]
            finally:
                threading.excepthook = functools.partial(_unless_cut_off, threading.excepthook)

    @property
    def _version(self) -> str:
        """Return Flink's version, without a vendor's suffix."""
        text = str((self._overview or {})["flink-version"])
        return found[0] if (found := re.match(r"\d+\.\d+\.\d+", text)) else text

    def _parallelism(self, flags: Sequence[str]) -> int:
        given = server_options(flags).parallelism
        return given if given > 0 else int(self.settings.get("parallelism.default", 1))

    def _environment(self, flags: Sequence[str]) -> list[str]:
        options = PipelineOptions(list(flags))
        given = options.view_as(PortableOptions)
        image = options.view_as(pipeline_options.WorkerOptions).sdk_container_image
        setup = options.view_as(pipeline_options.SetupOptions)
        installs = setup.setup_file or setup.extra_packages or setup.requirements_file
        if given.environment_type or given.environment_config or image or installs:
            return []
        if self.url is None:
            return ["--environment_type=LOOPBACK"]
        command = json.dumps({"command": WORKER})
        return ["--environment_type=PROCESS", f"--environment_config={command}"]


def stream_flags(folder: str | None, rocksdb: bool = False) -> list[str]:
    """Return the job server's flags with which a stream loses nothing. Later ones override them."""
    flags = [
        f"--checkpointing_interval={_CHECKPOINT_MILLIS}",
        *_RETAIN,
        "--finish_bundle_before_checkpointing",
        "--max_bundle_size=20000",
        "--max_bundle_time_mills=500",
        "--max_parallelism=128",  # Flink's own choice would change with the parallelism.
    ]
    if folder is None:
        return flags
    backend = "rocksdb" if rocksdb else "filesystem"
    return [*flags, f"--state_backend={backend}", f"--state_backend_storage_path={folder}"]


def server_options(flags: Sequence[str]) -> argparse.Namespace:
    """Read those of the job server's flags that matter here. Beam's Python SDK lacks them."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--checkpointing_interval", type=int, default=_CHECKPOINT_MILLIS)
    parser.add_argument("--parallelism", type=int, default=-1)
    parser.add_argument("--state_backend_storage_path")
    parser.add_argument("--savepoint_path")
    try:
        return parser.parse_known_args(flags)[0]
    except argparse.ArgumentError as error:
        raise UsageError(str(error)) from None


def silence_server_flags() -> None:
    """Stop Beam from warning of every flag that is the job server's, as if it were a mistake."""
    logging.getLogger(pipeline_options.__name__).addFilter(_is_no_false_alarm)


def _is_no_false_alarm(record: logging.LogRecord) -> bool:
    return not str(record.msg).startswith("Unparseable argument")


def _unless_cut_off(hook: Callable[[Any], object], raised: Any) -> None:
    """Hide the traceback of Beam's thread that follows the job, when the job server ends."""
    if not (isinstance(raised.exc_value, grpc.RpcError) and "wait_until" in raised.thread.name):
        hook(raised)


def _as_url(folder: str) -> str:
    """Return a folder as Flink names it."""
    if folder.startswith("file:"):
        return Path(unquote(urlsplit(folder).path)).as_uri()
    return Path(folder).absolute().as_uri() if is_local(folder) else folder.rstrip("/")


def as_path(url: str) -> str:
    """Return a folder of Flink's as Beam's Python file systems name it."""
    if url.startswith("file:"):
        return unquote(urlsplit(url).path)
    return re.sub(r"^s3[ap]://", "s3://", url)


def try_workers(flags: Sequence[str], files: Sequence[str]) -> None:
    """Run a job of one step with these flags, and raise `UsageError` if it fails.

    It needs a worker of this very release, that can write beside each of `files`, and a folder
    that takes checkpoints. That worker also compiles the kernels.
    """
    java_services.say("trying a worker of the cluster, which may have to compile the kernels")
    once = [
        "--job_name=beam-fkc-check",
        "--parallelism=1",
        "--number_of_execution_retries=0",
        "--shutdown_sources_after_idle_ms=0",
    ]
    unwanted = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag in ("--savepoint_path", "--no_wait_until_finish", *_RETAIN):
        unwanted.add_argument(flag, nargs="?")
    words = unwanted.parse_known_args(flags)[1]
    pipeline = beam.Pipeline(options=PipelineOptions([*words, *once]))
    pipeline | beam.Impulse() | beam.Map(_check_worker, _releases(), list(files))
    try:
        pipeline.run().wait_until_finish()
    except RuntimeError as error:
        raise UsageError(f"{_cause(str(error))} ({_SKIP})") from error


def _releases() -> dict[str, str]:
    python = ".".join(map(str, sys.version_info[:2]))
    return {"beam-fkc": __version__, "Beam": beam.__version__, "Python": python}


def _check_worker(_: bytes, wanted: Mapping[str, str], files: Sequence[str]) -> None:
    faults = [
        f"the workers have {name} {release}, and this machine has {wanted[name]}"
        for name, release in _releases().items()
        if release != wanted[name]
    ]
    for folder in dict.fromkeys(os.path.dirname(file) for file in files):
        path = os.path.join(folder, f".beam-fkc-{uuid.uuid4().hex}.tmp")
        try:
            with replacing(path):
                pass
            FileSystems.delete([path])
        except (OSError, ValueError) as error:
            cause = str(error).partition(f"{path}: ")[2] or error
            faults.append(f"the workers cannot write to {folder}: {cause}")
    if faults:
        raise UsageError("; and ".join(faults))
    warm_up()


def _cause(failure: str) -> str:
    """Return the plain cause in what the job server says of a failed job."""
    if own := re.findall(r"UsageError: (.*?)(?: \[while running|$)", failure, re.MULTILINE):
        return own[-1]
    if "No such file or directory" in failure and "error=2" in failure:
        return (
            "a TaskManager cannot start its Python worker: install beam-fkc there, so that "
            f"{WORKER} is on its PATH"
        )
    if "No module named 'beam_fkc" in failure:
        return f"the workers lack beam-fkc {__version__}: install it there"
    lines = re.sub(r"^.*?failed in state \w+: ", "", failure).strip().splitlines()
    return f"a small job with these flags failed on the cluster: {lines[-1] if lines else ''}"


if __name__ == "__main__":
    java_services.jars_for(*sys.argv[1:] or [java_services.DEFAULT_FLINK])
