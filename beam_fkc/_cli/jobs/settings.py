"""A job's flags as the operator's options."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from beam_fkc._cli.jobs import status
from beam_fkc._cli.spec import KAFKA, PUBSUB, Job
from beam_fkc._errors import DataError, UsageError
from beam_fkc._operator.settings import Settings
from beam_fkc._options.catalog import TransformOptions
from beam_fkc._records.fields import Fields

#: For a job that reads Pub/Sub, which keeps no order.
PUBSUB_DEFAULTS: dict[str, Any] = {"max_delay": "1m"}


def source_defaults(job: Job) -> dict[str, Any]:
    """The options that no flag gave, and for which the input has defaults of its own."""
    defaults = PUBSUB_DEFAULTS if job.inputs[0].startswith(PUBSUB) else {}
    if job.inputs[0].startswith(KAFKA) and job.brokers.kafka_timestamps != "processing":
        defaults = {"clock": "data"}  # Without --time, the broker's timestamps are the data's.
    return {name: value for name, value in defaults.items() if name not in job.options}


def job_keywords(job: Job, **changes: Any) -> dict[str, Any]:
    """Those of `FairCenters`. No pattern is expanded: that is done, or waits for the files."""
    options = {**source_defaults(job), **job.options, **changes}
    if job.k and not options.get("quotas"):
        # Stands in until `k` is shared out. No record is in this group: empty names are rejected.
        options["quotas"] = {"": job.k}
    return {**vars(job.fields), "columns": job.fields.columns, **options}


def job_settings(job: Job, **changes: Any) -> Settings:
    with as_usage_error():
        options = TransformOptions(**job_keywords(job, **changes))
        return Settings.of(options, Fields.of(options).expanded(job.fields.columns))


def with_places(job: Job, settings: Settings) -> Job:
    """With the rows of `--fixed` among its options, in which they travel to the workers."""
    if job.fixed_file is None:
        return job
    from beam_fkc._formats.read.survey import read_places

    try:
        places = read_places(job.fixed_file, job.fields, settings.config.metric)
    except (DataError, UsageError) as error:
        raise type(error)(f"--fixed: {error}") from None
    status.say(
        f"{job.fixed_file} has {status.count_of(len(places), 'fixed place', 'fixed places')}"
    )
    return dataclasses.replace(job, options={**job.options, "fixed": places})


@contextlib.contextmanager
def as_usage_error() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from None
