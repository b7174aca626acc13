"""What a call of `beam-fkc run` asks for. Nothing here imports Beam."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from beam_fkc._formats.messages.registry_access import RegistryAuth
from beam_fkc._options.checks import Quota

if TYPE_CHECKING:
    from beam_fkc._formats.text.dialect import Dialect
    from beam_fkc._records.fields import Fields

KAFKA, PUBSUB = "kafka://", "pubsub://"
#: Standard input as an input, and standard output as an output.
STANDARD = "-"


def is_broker(place: str) -> bool:
    return place.startswith((KAFKA, PUBSUB))


def is_stream(place: str) -> bool:
    return place == STANDARD or is_broker(place)


def subject_of(url: str) -> str:
    """The registry's customary subject for a topic's values."""
    return f"{url.rpartition('/')[2]}-value"


def runs_live(source: str, beam_flags: Sequence[str]) -> bool:
    """Whether a job is summarised in this process, with no Beam."""
    names = (flag.partition("=")[0] for flag in beam_flags)
    has_runner = any(len(name) > 3 and "--runner".startswith(name) for name in names)  # or --run
    return source == STANDARD or (source.startswith(KAFKA) and not has_runner)


@dataclass(frozen=True)
class Live:
    """What only such a job can have. The packed reader can drain too."""

    state: str | None = None
    drain: bool = False
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"
    follow: bool = False  #: whether the input is a file that grows


@dataclass(frozen=True)
class Brokers:
    """How to reach brokers, and how their messages are framed."""

    framing: str | None = None
    schemas: Sequence[str] = ()
    output_framing: str = "json"
    output_schema_version: int | None = None
    registry: str | None = field(default=None, repr=False)
    registry_auth: RegistryAuth | None = None
    kafka: Mapping[str, str] = field(default_factory=dict, repr=False)
    #: The client settings of each output topic, by its URL.
    producers: Mapping[str, Mapping[str, str]] = field(default_factory=dict, repr=False)
    #: None, if no flag gave it: the broker's timestamps count, whichever kind the topic keeps.
    kafka_timestamps: str | None = None
    packed: bool = True
    expansion_service: str | None = None
    time_attribute: str | None = None
    id_attribute: str | None = None

    def producer(self, url: str) -> Mapping[str, str]:
        """Return the client settings with which that output is written."""
        return self.producers.get(url, {})


@dataclass(frozen=True)
class Job:
    inputs: Sequence[str]
    fields: "Fields"
    options: Mapping[str, Any]  #: the other keywords of `FairCenters` that flags gave
    k: int | None  #: the option `k`, if it is to be shared out by the whole input's groups
    output: str
    rejects: str | None
    late: str | None = None
    checkpoints: str | None = None  #: the folder of a job on Flink
    drop_dead_letters: bool = False  #: whether those with no destination of their own are dropped
    brokers: Brokers = field(default_factory=Brokers)
    live: Live = field(default_factory=Live)
    fit: str | None = None  #: in place of a scale: "standard" or "minmax"
    dialect: "Dialect | None" = None
    quotas_file: str | None = None  #: where `quotas_by_key` came from
    skip_checks: bool = False
    fixed_file: str | None = None  #: where `fixed` comes from, once the features are known
    labels: str | None = None

    @property
    def reads_stream(self) -> bool:
        return self.live.follow or is_stream(self.inputs[0])

    @property
    def quotas(self) -> Mapping[str, Quota] | None:
        return self.options.get("quotas")

    @property
    def quotas_by_key(self) -> Mapping[str, Mapping[str, Quota]]:
        """A key's bare number is the quota of the one group, whose name is empty."""
        by_key = self.options.get("quotas_by_key") or {}
        return {key: {"": own} if isinstance(own, int) else own for key, own in by_key.items()}

    @property
    def has_ranges(self) -> bool:
        every = (self.quotas or {}, *self.quotas_by_key.values())
        return any(isinstance(quota, tuple) for quotas in every for quota in quotas.values())

    @property
    def writes_rows(self) -> bool:
        """Whether the output has a row for each center."""
        from beam_fkc._formats.write.outputs import holds_rows

        return not is_broker(self.output) and holds_rows(self.output)

    @property
    def input_subject(self) -> str | None:
        return subject_of(self.inputs[0]) if self.inputs[0].startswith(KAFKA) else None

    @property
    def outputs(self) -> dict[str, str]:
        """Each destination that was given, by its flag."""
        named = {"--output": self.output, "--rejects": self.rejects, "--late": self.late}
        named["--labels"] = self.labels
        return {flag: place for flag, place in named.items() if place is not None}
