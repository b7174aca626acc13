"""Describe one run of `beam-fkc run`, in the form that every host takes.

The command makes a `Job` from its flags, passes it through `checked`, and hands it to the host that
`Job.host` names. A host that reads files first passes it through `surveyed`, since the options that
depend on the whole input are known only then. `Job.settings` are what the operator needs.
"""

import contextlib
import itertools
import os
import shlex
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from beam_fkc._core.quotas import apportion
from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.messages.registry_access import RegistryAuth
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._formats.write.labels import check_label_ending
from beam_fkc._formats.write.outputs import check_ending, holds_rows
from beam_fkc._hosts.patterns import expanded_by_lines, expanded_by_types, first_lines
from beam_fkc._hosts.places import KAFKA, PUBSUB, check_outputs, is_broker, is_stream
from beam_fkc._hosts.status import count_of, list_sorted, say, warn
from beam_fkc._library.table_quotas import equal_quotas, too_small_notes
from beam_fkc._operator.settings import Settings
from beam_fkc._options.catalog import TransformOptions
from beam_fkc._options.checks import EQUAL, Quota
from beam_fkc._records.column_names import listed
from beam_fkc._records.fields import Fields, usual_metric
from beam_fkc._records.scaling import drowning

if TYPE_CHECKING:
    from beam_fkc._formats.read.survey import Survey

#: The options of a job that reads Pub/Sub, which keeps no order, unless its flags give others.
PUBSUB_DEFAULTS: dict[str, Any] = {"max_delay": "1m"}

#: So much of the first file shows whether its features' units are far apart.
_SAMPLE_BYTES = 1 << 18

#: Beam's flags, in lower case, that ask for no more than one worker in this process.
_ONE_LOCAL_WORKER = {
    ("--runner", "direct"),
    ("--runner", "directrunner"),
    ("--runner", "fnapirunner"),
    ("--direct_num_workers", "1"),
    ("--direct_running_mode", "in_memory"),
}


@dataclass(frozen=True)
class Brokers:
    """Says how to reach the brokers and the schema registry, and how messages are framed."""

    framing: str | None = None
    schemas: Sequence[str] = ()
    output_framing: str = "json"
    output_schema_version: int | None = None
    registry: str | None = field(default=None, repr=False)
    registry_auth: RegistryAuth | None = None
    #: The client settings of the input topic.
    kafka: Mapping[str, str] = field(default_factory=dict, repr=False)
    #: The client settings of each output topic, by its URL.
    producers: Mapping[str, Mapping[str, str]] = field(default_factory=dict, repr=False)
    #: None, if no flag gave it: the broker's timestamps count, whichever kind the topic keeps.
    kafka_timestamps: str | None = None
    packed: bool = True  #: whether a runner uses our Kafka reader, and not Beam's
    expansion_service: str | None = None
    time_attribute: str | None = None
    id_attribute: str | None = None

    def producer(self, url: str) -> Mapping[str, str]:
        """Return the client settings with which that output is written."""
        return self.producers.get(url, {})


@dataclass(frozen=True)
class Job:
    """Says what to read, what to ask of it, where the results go, and where the work is done."""

    inputs: Sequence[str]
    fields: Fields
    options: Mapping[str, Any]  #: the other keywords of `FairCenters` that flags gave
    output: str
    rejects: str | None = None
    late: str | None = None
    labels: str | None = None
    raw_csv: bool = False  #: whether CSV goes without the guard against formulas
    drop_dead_letters: bool = False  #: whether those with no place of their own are dropped
    quotas_file: str | None = None  #: where the option `quotas_by_key` came from
    balance_files: Sequence[str] = ()  #: where any of the option `balance` came from
    fixed_file: str | None = None  #: where the option `fixed` comes from, once features are known
    started: float = field(default_factory=time.monotonic)

    # Of a job on files
    dialect: Dialect | None = None
    fit: str | None = None  #: "standard" or "minmax", in place of the option `scale`
    survey: "Survey | None" = None  #: set by `surveyed`

    # Of a job on a stream
    brokers: Brokers = field(default_factory=Brokers)
    follow: bool = False  #: whether the input is a file that grows
    taken: bytes = field(default=b"", repr=False)  #: from standard input, to learn its columns
    drain: bool = False  #: whether the stream ends for good where its input ends now
    state: str | None = None  #: the folder of a live run's state, or of the backfill before it
    keys_as_written: bool = False  #: whether that folder files its keys so
    metrics: tuple[str, int] | None = None  #: the host and the port of a live run's metrics

    # Of a job on Beam
    beam_flags: Sequence[str] = field(default=(), repr=False)
    checkpoints: str | None = None  #: the folder of a job on Flink
    skip_checks: bool = False

    @property
    def host(self) -> Literal["beam", "files", "backfill", "live"]:
        """Name the host that runs this job. Beam's is the one for all that the others cannot do."""
        words = [word for flag in self.beam_flags for word in flag.lower().split("=", 1)]
        if not self.reads_stream:
            pairs = zip(words[::2], [*words[1::2], ""], strict=False)
            local = _ONE_LOCAL_WORKER.issuperset(pairs)
            if local and self.state is not None:
                return "backfill"
            return "files" if local and not any(map(is_broker, self.outputs.values())) else "beam"
        # Beam takes abbreviations, such as --run.
        has_runner = any(len(word) > 3 and "--runner".startswith(word) for word in words)
        if self.source.startswith(PUBSUB) or (self.source.startswith(KAFKA) and has_runner):
            return "beam"
        return "live"

    # The input

    @property
    def source(self) -> str:
        """Return the first input, which for a stream is the only one."""
        return self.inputs[0]

    @property
    def reads_stream(self) -> bool:
        """Say whether the input has no end that is known in advance."""
        return self.follow or is_stream(self.source)

    @property
    def avro_input(self) -> tuple[Any, ...]:
        """Return the arguments of the decoder of Avro messages, as `DecodeAvro` takes them."""
        brokers = self.brokers
        subject = _subject_of(self.source) if self.source.startswith(KAFKA) else None
        registry = brokers.registry, brokers.registry_auth
        return brokers.framing, brokers.schemas, *registry, self.fields, subject

    # The question

    @cached_property
    def settings(self) -> Settings:
        """Return the operator's settings. Until a survey they lack its scale and categories."""
        with _as_usage_error():
            options = TransformOptions(**self.keywords)
            settings = Settings.of(options, Fields.of(options).expanded(self.fields.columns))
        if self.labels is not None and self.host in ("live", "backfill"):
            settings = settings.with_labels()
        return settings.with_keys_as_written() if self.keys_as_written else settings

    @cached_property
    def keywords(self) -> dict[str, Any]:
        """Return the keywords of `FairCenters` for this job."""
        options = {**self.source_defaults, **self.options}
        options.setdefault(
            "metric", usual_metric(self.fields, bool(self.fit) or "scale" in options)
        )
        if self.survey is not None:
            fitted = {name: factor or 1.0 for name, factor in self.survey.factors.items()}
            options["scale"] = options.get("scale") or fitted
        elif not self.reads_stream:
            options |= {"scale": None, "categorical": ()}
        if self.shares_k:
            # With no groups to share among, k goes to one that no record has: "" is rejected.
            sizes, k = self.survey and self.survey.group_sizes, options["k"]
            share = equal_quotas if self.is_equal else apportion
            options["quotas"] = share(k, sizes) if sizes else {"": k}
        return {**self.fields.keywords, "columns": self.fields.columns, **options}

    @property
    def source_defaults(self) -> dict[str, Any]:
        """Return the options that no flag gave, and for which the input has defaults of its own."""
        defaults = PUBSUB_DEFAULTS if self.source.startswith(PUBSUB) else {}
        if self.source.startswith(KAFKA) and self.brokers.kafka_timestamps != "processing":
            defaults = {"clock": "data"}  # Without --time, the broker's timestamps are the data's.
        return {name: value for name, value in defaults.items() if name not in self.options}

    @property
    def shares_k(self) -> bool:
        """Say whether `k` is to be shared out among the whole input's groups."""
        wanted = "k" in self.options and self.fields.groups and not self.quotas
        # A backfill is the start of a stream, whose windows each share k out by their own groups.
        is_whole = not self.reads_stream and (self.state is None or self.is_equal)
        return bool(wanted) and is_whole and "balance" not in self.options

    @property
    def is_equal(self) -> bool:
        """Say whether each group is to get as many of `k`, and not a share by its size."""
        return self.options.get("quotas") == EQUAL

    @property
    def quotas(self) -> Mapping[str, Quota] | None:
        """Return the quotas that the flags gave for groups by name, if they gave any."""
        return None if self.is_equal else self.options.get("quotas")

    @property
    def quotas_by_key(self) -> Mapping[str, Mapping[str, Quota]]:
        """Return each key's own quotas. A bare number is the quota of the one group, named ""."""
        by_key = self.options.get("quotas_by_key") or {}
        return {key: {"": own} if isinstance(own, int) else own for key, own in by_key.items()}

    # The outputs

    @property
    def outputs(self) -> dict[str, str]:
        """Return the place of each output that has one, by its flag."""
        flags = "--output", "--rejects", "--late", "--labels"
        named = zip(flags, (self.output, self.rejects, self.late, self.labels), strict=True)
        return {flag: place for flag, place in named if place is not None}

    @property
    def writes_rows(self) -> bool:
        """Say whether the output has a row for each center, and not whole summaries."""
        return not is_broker(self.output) and holds_rows(self.output)

    @property
    def avro_output(self) -> tuple[Any, ...]:
        """Return the arguments of the encoder of Avro summaries, as `EncodeAvro` takes them."""
        brokers, subject = self.brokers, _subject_of(self.output)
        framing, version = brokers.output_framing, brokers.output_schema_version
        return framing, brokers.registry, subject, brokers.registry_auth, version

    def beside_output(self, name: str) -> str | None:
        """Return where a stream's "late" or "rejects" go by default, if the output is a file.

        For `centers.csv`, late records go to `centers.late.jsonl`.
        """
        if is_stream(self.output):
            return None
        return f"{os.path.splitext(self.output)[0]}.{name}.jsonl"


def checked(job: Job) -> Job:
    """Refuse a job that cannot work, and return it with all that a stream's host needs.

    These checks are cheap, so that a mistake costs neither a read nor a compilation.
    """
    if job.is_equal and "k" not in job.options:
        raise UsageError("--quota equal needs the number of centers to share out: give --k")
    if job.reads_stream and job.fit:
        raise UsageError(
            f"--scale {job.fit} is fitted to the whole input, and a stream has no whole: run it "
            "on a sample in a file, and give the factors that it prints, as in --scale a=10,b=0.5"
        )
    if job.reads_stream and job.fields.patterns:
        job = _with_columns(job)
    settings = job.settings
    if job.fit or "scale" in job.options:
        with _as_usage_error():
            settings.config.metric.check_scalable()
    if settings.config.micros and job.fields.time is None and not job.reads_stream:
        raise UsageError(
            f"--window {job.options['window']} needs --time, the column of times; "
            "without one, count points, as in --window 10000pts"
        )
    _check_outputs(job)
    if job.writes_rows and settings.options.outliers:
        say(f"{job.output} gets only the centers: a .jsonl or .avro output lists the outliers")
    k, allowed = settings.options.k or 0, settings.config.question.k
    if job.quotas and allowed < k:
        warn(f"--k is {k}, but the quotas add up to only {allowed}")
    return _with_fixed_places(job, settings) if job.reads_stream else job


def surveyed(job: Job) -> Job:
    """Examine a job's files, say what was found, and return the job with its final settings."""
    from beam_fkc._formats.read.survey import survey as examine

    first = job.settings
    survey = examine(
        job.inputs, job.fields, job.shares_k, first.config.metric, job.dialect, job.fit
    )
    job = _with_fixed_places(replace(job, fields=survey.fields or job.fields, survey=survey), first)
    quotas = job.settings.options.quotas or {}
    for note in survey.notes:
        say(note)
    if job.fit:
        pairs = ",".join(f"{name}={factor or 1:g}" for name, factor in survey.factors.items())
        say(f"--scale {job.fit}, fitted to the valid records, is --scale {shlex.quote(pairs)}")
        if constant := [name for name, factor in survey.factors.items() if factor is None]:
            say(f"features that never vary keep the factor 1: {list_sorted(constant)}")
    if not job.fit and "scale" not in job.options:
        _warn_of_units(job)
    if job.shares_k and survey.group_sizes:
        pairs = shlex.join(f"{group}={_typed(quota)}" for group, quota in sorted(quotas.items()))
        how = "equally" if job.is_equal else "by the groups' sizes"
        say(f"--k {job.options['k']}, shared {how}, is --quota {pairs}")
        for note in too_small_notes(quotas) if job.is_equal else ():
            warn(note)
    return job


def _typed(quota: Quota) -> str:
    return ":".join(map(str, quota)) if isinstance(quota, tuple) else str(quota)


def _warn_of_units(job: Job) -> None:
    """Warn if, in the first rows, some unscaled features drown the others."""
    from beam_fkc._records.mapping import table_batch
    from beam_fkc._records.validation import validate

    assert job.survey is not None
    fields, metric = job.settings.fields, job.settings.config.metric
    if len(fields.features) + len(fields.categorical) < 2:
        return
    for table in itertools.islice(job.survey.tables(chunk_bytes=_SAMPLE_BYTES), 1):
        for part in validate(table_batch(table, fields), fields, metric, keep=False).good:
            for note in drowning(fields, part.vectors, metric.name, "--scale standard"):
                warn(note)


def _check_outputs(job: Job) -> None:
    if not is_broker(job.output):
        check_ending(job.output)
    if job.labels is not None:
        _check_labels(job, job.labels)
    inputs = job.inputs
    if not job.reads_stream:
        from beam_fkc._formats.read.listing import find_files

        inputs = find_files(inputs)
    others = job.quotas_file, job.fixed_file, *job.balance_files
    check_outputs(job.outputs, [*inputs, *filter(None, others)])


def _check_labels(job: Job, place: str) -> None:
    if job.reads_stream or job.host == "backfill":
        if not is_stream(place):
            check_label_ending(place)
        if is_broker(job.source) and job.fields.id is None:
            warn("a message has no id unless --id names its field, so the labels' ids are null")
        return
    if is_stream(place):
        raise UsageError("on files, --labels takes a file, and not a topic or standard output")
    check_label_ending(place)
    if job.host != "files":
        raise UsageError(
            "on files, --labels needs the whole run in this process: leave out --runner and "
            "Beam's other flags, and write to no topic"
        )


def _with_columns(job: Job) -> Job:
    """Expand a stream's patterns once, against its first --schema or its first lines."""
    from beam_fkc._formats.avro.schema import WriterSchema
    from beam_fkc._formats.messages.framing import read_schema

    pattern, first = job.fields.patterns[0], b""
    if job.brokers.schemas:
        schema = WriterSchema(read_schema(job.brokers.schemas[0])).schema
        fields, notes = expanded_by_types(job.fields, schema)
    elif is_broker(job.source) or job.state is not None:
        why = "a job with --state must keep its own" if job.state else "this stream has no schema"
        raise UsageError(
            f"the pattern {pattern!r} needs the names of the columns, and {why}: list the "
            "columns, or send the features as one array"
        )
    else:
        first = first_lines(job.source)
        fields, notes = expanded_by_lines(job.fields, first)
    if fields.features != job.fields.features:
        say(f"the {len(fields.features)} features are {listed(fields.features)}")
    for note in notes:
        say(note)
    return replace(job, fields=fields, taken=b"" if job.follow else first)


def _with_fixed_places(job: Job, settings: Settings) -> Job:
    """Return the job with the rows of --fixed among its options, where workers find them."""
    if job.fixed_file is None:
        return job
    from beam_fkc._formats.read.survey import read_places

    try:
        places = read_places(job.fixed_file, job.fields, settings.config.metric)
    except (DataError, UsageError) as error:
        raise type(error)(f"--fixed: {error}") from None
    say(f"{job.fixed_file} has {count_of(len(places), 'fixed place', 'fixed places')}")
    return replace(job, options={**job.options, "fixed": places})


def _subject_of(url: str) -> str:
    """Return the registry's customary subject for a topic's values."""
    return f"{url.rpartition('/')[2]}-value"


@contextlib.contextmanager
def _as_usage_error() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from None
