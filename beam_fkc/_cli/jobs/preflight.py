"""Refuses a job that cannot work on its runner, before it is submitted."""

import re
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    PortableOptions,
    SetupOptions,
    WorkerOptions,
)
from apache_beam.runners.portability.flink_runner import FlinkRunner
from apache_beam.runners.portability.portable_runner import PortableRunner

from beam_fkc._cli.jobs import flink
from beam_fkc._cli.secrets import scrub
from beam_fkc._cli.spec import KAFKA, Job
from beam_fkc._errors import UsageError
from beam_fkc._hosts.beam.quirks import is_dataflow

_STOCK_IMAGE = re.compile(r"(docker\.io/)?apache/beam_python|gcr\.io/cloud-dataflow/v1beta3/")
_JAVA_RELEASE = re.compile(r"beam:version:sdk_base:.*java.*:(\d+\.\d+\.\d+)")


def check_runner(pipeline: beam.Pipeline, job: Job, on_flink: bool) -> None:
    refuse(job, [_missing_package(pipeline), flink.version_fault(pipeline) if on_flink else None])


def check_java(pipeline: beam.Pipeline, job: Job) -> None:
    """Check the finished graph's Java steps: their release, and that they show no secret."""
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
        fault = (
            f"the expansion service is of Beam {release}, and this is Beam {beam.__version__}: "
            f"pip install apache-beam=={release}"
        )
        refuse(job, [fault])


def refuse(job: Job, faults: Sequence[str | None]) -> None:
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
    return "DOCKER" if remote and not flink.is_embedded(pipeline) else None
