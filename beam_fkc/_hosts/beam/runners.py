"""Make a pipeline on the runner that Beam's flags name, and refuse a job that cannot work there.

A cluster reports such a fault late and obscurely, so it is looked for before the job is submitted.
"""

import argparse
import contextlib
import logging
import re
import shutil
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    GoogleCloudOptions,
    PipelineOptions,
    PortableOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)
from apache_beam.portability.api import beam_provision_api_pb2 as provision
from apache_beam.runners import create_runner
from apache_beam.runners.direct.direct_runner import SwitchingDirectRunner
from apache_beam.runners.portability.flink_runner import MAGIC_HOST_NAMES, FlinkRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.fn_api_runner.fn_runner import ExtendedProvisionInfo
from apache_beam.runners.portability.portable_runner import PortableRunner

from beam_fkc._errors import UsageError
from beam_fkc._hosts.beam.quirks import is_dataflow, is_direct
from beam_fkc._hosts.job import Job
from beam_fkc._hosts.places import KAFKA, STANDARD
from beam_fkc._hosts.secrets import scrub

_STOCK_IMAGE = re.compile(r"(docker\.io/)?apache/beam_python|gcr\.io/cloud-dataflow/v1beta3/")
_JAVA_RELEASE = re.compile(r"beam:version:sdk_base:.*java.*:(\d+\.\d+\.\d+)")


def make_pipeline(flags: Sequence[str]) -> beam.Pipeline:
    """Return an empty pipeline on the runner that the flags name.

    DirectRunner would first try to download Prism, with no time-out, so FnApiRunner replaces it.
    """
    options = PipelineOptions(list(flags))
    name = options.view_as(StandardOptions).runner
    try:
        return beam.Pipeline(_runner(name), options)
    except (ValueError, ImportError, AttributeError) as error:
        raise UsageError(" ".join(str(error).split())) from None


def _runner(name: str | None) -> Any:
    if name is not None and name.lower() != "fnapirunner":
        runner = create_runner(name)
        if not isinstance(runner, SwitchingDirectRunner):
            return runner
    # Worker processes, where flags ask for them, log at the same level as this one.
    level = "INFO" if logging.getLogger().isEnabledFor(logging.INFO) else "CRITICAL"
    info = provision.ProvisionInfo(pipeline_options={"default_sdk_harness_log_level": level})
    return FnApiRunner(provision_info=ExtendedProvisionInfo(info))


def discard(pipeline: beam.Pipeline) -> None:
    """Remove the temporary folder of a pipeline that will not run. Beam does so only in a run."""
    shutil.rmtree(pipeline.local_tempdir)


@contextlib.contextmanager
def discarded_on_error(pipeline: beam.Pipeline) -> Iterator[None]:
    """Discard the pipeline if the block, which prepares it, fails."""
    try:
        yield
    except BaseException:
        discard(pipeline)
        raise


def beam_parser() -> argparse.ArgumentParser:
    """Return Beam's parser of all its flags, made to raise UsageError."""

    def refuse_words(message: str) -> NoReturn:
        raise UsageError(message)

    parsers: list[Any] = []
    PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)  # No other hook gets it.
    parsers[0].error = refuse_words
    return parsers[0]


def is_only_submitted(pipeline: beam.Pipeline) -> bool:
    """Say whether there is no job to wait for, as in a template's launcher."""
    return bool(
        pipeline.options.view_as(GoogleCloudOptions).template_location
        or pipeline.options.view_as(StandardOptions).no_wait_until_finish
    )


def is_embedded_flink(pipeline: beam.Pipeline) -> bool:
    """Say whether Beam starts a Flink of its own for the job."""
    master = pipeline.options.view_as(FlinkRunnerOptions).flink_master
    return isinstance(pipeline.runner, FlinkRunner) and master in MAGIC_HOST_NAMES


# The checks


def check_runner(pipeline: beam.Pipeline, job: Job, other_fault: str | None = None) -> None:
    """Refuse a job whose workers would lack this package, or print where nobody reads."""
    loopback = pipeline.options.view_as(PortableOptions).environment_type == "LOOPBACK"
    for flag, place in job.outputs.items():
        if place == STANDARD and not (loopback or is_direct(pipeline)):
            raise UsageError(
                f"{flag} - would print on the runner's workers: give a file or a topic, "
                "or run the workers in this process with --environment_type LOOPBACK"
            )
    refuse(job, _missing_package(pipeline), other_fault)


def check_java_steps(pipeline: beam.Pipeline, job: Job) -> None:
    """Refuse a finished graph whose Java steps show a secret, or are of another Beam release."""
    if not any(place.startswith(KAFKA) for place in (*job.inputs, *job.outputs.values())):
        return
    graph = pipeline.to_runner_api().components
    for step in graph.transforms.values():
        shown = b"".join(item.payload for item in step.display_data).decode(errors="replace")
        if "python_type" not in step.annotations and scrub(shown) != shown:
            raise UsageError(
                f"with Beam {beam.__version__}, the step {step.unique_name} would show a password "
                "in the runner's console"
            )
    capabilities = (each for env in graph.environments.values() for each in env.capabilities)
    for release in set(_JAVA_RELEASE.findall("\n".join(capabilities))) - {beam.__version__}:
        refuse(
            job,
            f"the expansion service is of Beam {release}, and this is Beam {beam.__version__}: "
            f"pip install apache-beam=={release}",
        )


def refuse(job: Job, *faults: str | None) -> None:
    """Raise one UsageError for all the faults that are not None, unless checks are skipped."""
    if any(faults) and not job.skip_checks:
        raise UsageError(f"{'; and '.join(filter(None, faults))} (--skip-checks submits it anyway)")


def _missing_package(pipeline: beam.Pipeline) -> str | None:
    options = pipeline.options
    portable, setup = options.view_as(PortableOptions), options.view_as(SetupOptions)
    image = options.view_as(WorkerOptions).sdk_container_image
    if not is_dataflow(pipeline):
        if (portable.environment_type or _default_environment(pipeline)) != "DOCKER":
            return None
        image = portable.lookup_environment_option("docker_container_image") or image
        image = portable.environment_config or image
    installs = setup.setup_file or setup.extra_packages or setup.requirements_file
    if installs or (image and not _STOCK_IMAGE.match(image)):
        return None
    return (
        "the workers would run Beam's stock image, which lacks beam-fkc: give "
        "--sdk_container_image with one that has it, such as that of deploy/worker"
    )


def _default_environment(pipeline: beam.Pipeline) -> str | None:
    remote = type(pipeline.runner) in (PortableRunner, FlinkRunner)
    return "DOCKER" if remote and not is_embedded_flink(pipeline) else None
