"""Beam's own flags, and the choice of a runner."""

import argparse
import logging
from collections.abc import Sequence
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    PortableOptions,
    StandardOptions,
)
from apache_beam.portability.api import beam_provision_api_pb2 as provision
from apache_beam.runners import create_runner
from apache_beam.runners.direct.direct_runner import SwitchingDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.fn_api_runner.fn_runner import ExtendedProvisionInfo

from beam_fkc._cli.flags.parser import flag_names, unknown_flag
from beam_fkc._cli.spec import STANDARD, Job
from beam_fkc._errors import UsageError
from beam_fkc._hosts.beam.quirks import is_direct


def split_beam_flags(words: list[str], own_flags: Sequence[str]) -> tuple[list[str], list[str]]:
    """The input paths and Beam's flags among `words`.

    Beam ignores a flag that it does not know, so such a flag is refused here, unless it follows
    `--`: a job server has options that the SDK does not know.
    """
    cut = words.index("--") if "--" in words else len(words)
    flags, unchecked = words[:cut], words[cut + 1 :]
    parser = beam_parser()
    _, inputs = parser.parse_known_args(flags)
    parser.parse_known_args(unchecked)
    for word in inputs:
        if word.startswith("-") and word != "-":
            raise unknown_flag(word, [*own_flags, *flag_names(parser)])
        flags.remove(word)
    return inputs, flags + unchecked


def make_pipeline(flags: Sequence[str]) -> beam.Pipeline:
    """A pipeline on the runner that the flags name.

    DirectRunner would first try to download Prism, with no time-out, so FnApiRunner replaces it.
    """
    options = PipelineOptions(list(flags))
    name = options.view_as(StandardOptions).runner
    try:
        return beam.Pipeline(_runner(name), options)
    except (ValueError, ImportError, AttributeError) as error:
        raise UsageError(" ".join(str(error).split())) from None


def runs_locally(pipeline: beam.Pipeline) -> bool:
    return isinstance(pipeline.runner, FnApiRunner)


def runs_in_this_process(pipeline: beam.Pipeline) -> bool:
    """Whether the local runner has one worker, which shares this process's memory."""
    direct = pipeline.options.view_as(DirectOptions)
    one = direct.direct_num_workers == 1 and direct.direct_running_mode == "in_memory"
    return runs_locally(pipeline) and one and not direct.direct_runner_bundle_repeat


def is_only_submitted(pipeline: beam.Pipeline) -> bool:
    """Whether there is no job to wait for, as in a template's launcher."""
    return bool(
        pipeline.options.view_as(GoogleCloudOptions).template_location
        or pipeline.options.view_as(StandardOptions).no_wait_until_finish
    )


def check_stdout(pipeline: beam.Pipeline, job: Job) -> None:
    in_process = (
        is_direct(pipeline)
        or pipeline.options.view_as(PortableOptions).environment_type == "LOOPBACK"
    )
    for flag, destination in job.outputs.items():
        if destination == STANDARD and not in_process:
            raise UsageError(
                f"{flag} - would print on the runner's workers: give a file or a topic, "
                "or run the workers in this process with --environment_type LOOPBACK"
            )


def _runner(name: str | None) -> Any:
    if name is not None and name.lower() != "fnapirunner":
        runner = create_runner(name)
        if not isinstance(runner, SwitchingDirectRunner):
            return runner
    # Worker processes, where flags ask for them, log at the same level as this one.
    level = "INFO" if logging.getLogger().isEnabledFor(logging.INFO) else "CRITICAL"
    info = provision.ProvisionInfo(pipeline_options={"default_sdk_harness_log_level": level})
    return FnApiRunner(provision_info=ExtendedProvisionInfo(info))


def beam_parser() -> argparse.ArgumentParser:
    """Beam's parser of all its options, which it hands only to this hook."""
    parsers: list[Any] = []
    PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    parsers[0].error = _refuse
    return parsers[0]


def _refuse(message: str) -> NoReturn:
    raise UsageError(message)
