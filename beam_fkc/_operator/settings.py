"""Works a job's options out into what the operator needs, and ties stored state to them.

Each key's state carries a fingerprint of the options that it depends on. State that other settings
wrote is refused, unless they differ only in the quotas and `k`.
"""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple

from beam_fkc._core import envelope
from beam_fkc._core.config import Config
from beam_fkc._core.points import NO_GROUP
from beam_fkc._limits import MAX_K
from beam_fkc._operator.edges import CalendarEdges, Edges, FixedEdges
from beam_fkc._options import checks
from beam_fkc._options.catalog import DEFAULT_IDLE, QueryOptions, SketchOptions, TransformOptions
from beam_fkc._options.declare import Stored, declared
from beam_fkc._options.spans import (
    DAY,
    SECOND,
    Span,
    SpanLike,
    parse_delay,
    parse_span,
    spelled_span,
)
from beam_fkc._options.spelling import canonical_name, combined_name, name_parts
from beam_fkc._records.fields import (
    Fields,
    SpelledFields,
    array_length,
    check_order,
    indicator_count,
    scale_of,
    vector_names,
)
from beam_fkc._records.group_names import Speller, respelled_name, speller_of, unusual

#: Later than every point: advancing to it ends a key's input.
FOREVER = 2**62
#: The time of a record that has none. It is earlier than every real one.
NO_TIME = -FOREVER

#: The default `max_delay` of the data clock. It covers the jitter of ordinary producers.
_JITTER = 5 * SECOND

_LONGEST_VALUE = 48

#: The options that may change under stored state.
_QUESTION = ("quotas", "k", "k_per_window")

#: The options of columns that a summary records as they are. Its `features` has the features.
_DESCRIBED = (
    *("group", "eligible", "time", "key", "id", "missing", "exact_names"),
    *("time_unit", "time_format", "timezone"),
)

#: Either option makes a sketch keep a sample, which is all that its state records.
_SHOWN_AS = {"cluster_sizes": "cluster_sizes or typical"}


class Change(NamedTuple):
    """Says how a job's question differs from the one that a stored sketch was made for."""

    centers: int  #: that the sketch was made for
    raised: bool  #: whether it may have dropped points that are needed now


@dataclass(frozen=True)
class Settings:
    """Holds a job's options with every default filled in. Durations are in microseconds."""

    options: TransformOptions
    fields: Fields
    config: Config
    query: QueryOptions
    window: Span
    step: Span  #: between summaries
    edges: Edges  #: in microseconds or points, like the window
    clock: str
    max_delay: int
    horizon: int  #: how far in the future a record may be, and wait for its window
    idle: int | None  #: None: the watermark alone moves a key
    forget_after: int | None  #: None: a count window is kept
    shards: int
    by_key: Mapping[str, "Settings"] = field(default_factory=dict)  #: keys with their own quotas
    topic: str | None = None  #: that the records come from, where a reader would not check it
    records_reading: bool = True  #: whether a key's state says how its records were read
    labelled: bool = False  #: whether each record is labelled by the summary before it

    @staticmethod
    def of(options: TransformOptions, fields: Fields) -> "Settings":
        """Check the options together. `fields` are theirs, with any patterns expanded."""
        window = parse_span(options.window)
        step = _step(window, parse_span(options.every))
        if fields.timezone is not None and fields.time is None and not step.calendar:
            raise ValueError("a time zone needs a time column, or windows that follow the calendar")
        edges, period = _edges(window, step, fields.timezone or "UTC"), step.micros or 0
        clock = options.clock or ("watermark" if fields.time is None else "data")
        if window == Span() and options.forget_after is not None:
            raise ValueError("forget_after has no meaning when the window is the whole input")
        if (shards := options.shards or 1) > 1 and window.points:
            raise ValueError(
                "shards need a time window: a shard sees only its own points, so it cannot tell "
                "which of them are among the key's last so many"
            )
        fields = _completed(fields, options)
        if not options.latitude_first:
            check_order(fields, options.metric)
        sketch = SketchOptions.picked_from(
            options,
            **_centers(options, fields.groups),
            window=timedelta(microseconds=edges.longest) if window.micros else window.points,
            scale=scale_of(options.scale, fields, options.metric),
        )
        idle = _micros(options.idle or (DEFAULT_IDLE if clock == "data" else None), None)
        if idle and window.points and not (options.idle or fields.time):
            idle = _JITTER  # No record can be late for a count window, and these come in order.
        jitter = min(_JITTER, 2 * period) if window.micros else _JITTER
        longest = max(window.micros, period) if window.micros else 0
        common = Settings(
            options=options,
            fields=fields,
            config=Config(
                sketch, None if window == Span() else edges.last_end, limits_groups=False
            ),
            query=QueryOptions.picked_from(options),
            window=window,
            step=step,
            edges=edges,
            clock=clock,
            max_delay=_micros(options.max_delay, jitter if clock == "data" else 0) or 0,
            horizon=_micros(options.max_jump, max(DAY, 2 * longest)) or 0,
            idle=idle,
            forget_after=_micros(options.forget_after, window.micros and max(window.micros, DAY)),
            shards=shards,
        )
        if fields.groups:
            common.config.check_grouping(grouped=True)
        configs = _configs_by_key(options.quotas_by_key, fields, sketch)
        groups = {str(name) for each in (common.config, *configs.values()) for name in each.quotas}
        common = replace(common, fields=with_spellings(fields, groups, configs))
        return replace(common, by_key={k: replace(common, config=c) for k, c in configs.items()})

    def for_key(self, key: str | None) -> "Settings":
        """Return the settings with one key's quotas. Its state depends on no other's."""
        if key is None or not self.by_key:
            return self
        # The key may be as it was written.
        return self.by_key.get(respelled_name(key, self._key_spellers), self)

    def with_keys_as_written(self) -> "Settings":
        """Return the settings of a job whose state may be filed under keys as they were written.

        Release 08c0760 filed it so, and the windows of two keys cannot be joined.
        """
        fields = replace(SpelledFields(**vars(self.fields)), keys_as_written=True)
        by_key = {key: replace(own, fields=fields) for key, own in self.by_key.items()}
        return replace(self, fields=fields, by_key=by_key)

    @cached_property
    def group_spellers(self) -> tuple[Speller, ...]:
        """Return the speller of each of the group's columns."""
        return tuple(speller_of(self.fields, column) for column in self.fields.groups)

    @cached_property
    def listed_values(self) -> dict[str, Mapping[str, Any]]:
        """Return the quotas by value, for each attribute of `balance` that has such."""
        rules = (self.config.options.balance or {}).items()
        return {attribute: rule for attribute, rule in rules if not isinstance(rule, str)}

    def values_in(self, groups: Iterable[Any]) -> Iterator[tuple[str, str]]:
        """Yield each of those attributes with its value in each of these eligible groups."""
        attributes, listed = self.config.attributes, self.listed_values
        for group in groups if listed else ():
            if isinstance(group, str):
                values = name_parts(group) if len(attributes) > 1 else [group]
                yield from (p for p in zip(attributes, values, strict=True) if p[0] in listed)

    @cached_property
    def _key_spellers(self) -> tuple[Speller, ...]:
        return tuple(speller_of(self.fields, column) for column in self.fields.key_columns)

    def with_topic(self, topic: str) -> "Settings":
        """Return the settings with the name of the input's topic in their fingerprint."""
        by_key = {key: own.with_topic(topic) for key, own in self.by_key.items()}
        return replace(self, topic=topic, by_key=by_key)

    def with_labels(self) -> "Settings":
        """Return the settings of the same job with labels, which takes the same stored state."""
        by_key = {key: own.with_labels() for key, own in self.by_key.items()}
        return replace(self, labelled=True, by_key=by_key)

    def for_backfill(self) -> "Settings":
        """Return the settings for files whose stream may spell its times in another way."""
        by_key = {key: own.for_backfill() for key, own in self.by_key.items()}
        return replace(self, records_reading=False, by_key=by_key)

    @cached_property
    def every(self) -> int:
        """Return the usual step between summaries, or FOREVER for the whole input."""
        return self.step.micros or self.step.points or FOREVER

    @property
    def whole_input(self) -> bool:
        """Say whether the whole input is one window."""
        return self.every == FOREVER

    @cached_property
    def lag(self) -> int:
        """Return how far a key stays behind its data clock. A watermark gets `idle` more."""
        return self.max_delay + (0 if self.clock == "data" else self.idle or 0)

    @property
    def has_one_length(self) -> bool:
        """Say whether all vectors are of one length. That of a lone feature may vary."""
        return len(self.fields.features) > 1 or self.fields.dimensions is not None

    @property
    def sticky(self) -> float | None:
        """Return the allowance for keeping the last centers, or None."""
        return self.query.sticky

    @cached_property
    def without_quotas(self) -> Config:
        """Return the question for as many centers of any groups, whose optimum is no larger."""
        options, k = self.config.options, max(self.config.question.k, 1)
        kept = {name: vars(options)[name] for name in ("metric", "scale", "fixed", "outliers")}
        return Config(SketchOptions({NO_GROUP: k}, None, **kept))

    @cached_property
    def factors(self) -> dict[str, float]:
        """Return the scale in plain types, as summaries record it."""
        return {str(name): float(factor) for name, factor in (self.options.scale or {}).items()}

    @cached_property
    def shown_features(self) -> tuple[str, ...]:
        """Return the names of a vector's numbers, as summaries record them."""
        return vector_names(self.fields) if self.options.vectors else ()

    @cached_property
    def described(self) -> bytes:
        """Return the window and the options of columns that are set, as summaries record them."""
        config, values = self.config, vars(self.fields)
        spans = {"window": self.window, "every": self.step}
        if self.whole_input:
            options: dict[str, Any] = {"window": "all"}
        else:
            options = {name: spelled_span(span) for name, span in spans.items()}
        options |= {name: values[name] for name in _DESCRIBED if values[name]}
        if self.fields.categorical:
            options["categorical"] = dict(self.fields.categorical)
        if balance := config.options.balance:
            options["balance"] = balance
        return json.dumps(options).encode()

    @cached_property
    def fingerprint(self) -> bytes:
        """Return the value, or its digest, of each option that state depends on."""
        config = self.config
        recorded = self.options.recorded(
            vars(self.fields)
            | vars(config.options)
            | config.resolved
            | {
                "window": _stored_span(self.window),
                "every": _stored_span(Span(FOREVER) if self.whole_input else self.step),
                "shards": self.shards if self.shards > 1 else None,
                "sticky": None if self.sticky is None else True,
            }
        )
        return envelope.dump_json({name: _shortened(recorded[name]) for name in sorted(recorded)})

    @cached_property
    def reading(self) -> dict[str, str]:
        """Return the same for the options that say how records are read, where set."""
        values = vars(self.fields) | ({"timezone": None} if self.fields.timezone == "UTC" else {})
        return {
            name: _shortened(values[name])
            for name, each in declared(TransformOptions).items()
            if each.stored is Stored.IF_KNOWN and values[name] is not None
        } | ({"topic": _shortened(self.topic)} if self.topic else {})

    @cached_property
    def long_quotas(self) -> str | None:
        """Return the quotas to store beside a fingerprint that has only their digest."""
        quotas = self.config.resolved["quotas"]
        return _packed(quotas) if _is_digest(_shortened(quotas)) else None

    def check_fingerprint(
        self,
        stored: bytes,
        reading: Mapping[str, str] | None = None,
        long_quotas: str | None = None,
        has_sketch: bool = True,
    ) -> Change | None:
        """Check stored state, and return how its question has changed, if it has.

        Its sketch must then be converted. If the settings differ in any other way, raise a
        ValueError that names each difference. `reading` and `long_quotas` are None for state that
        has no record of them. Only a sketch depends on quotas, so without one they may change in
        any way.
        """
        if stored == self.fingerprint and reading in (None, self.reading):
            return None
        then, now = envelope.load_json(stored), envelope.load_json(self.fingerprint)
        if reading is not None:
            then, now = then | reading, now | self.reading
        free = ("clock", *(() if has_sketch else _QUESTION))  # Released state names its clock.
        changed = {
            name: f"{_SHOWN_AS.get(name, name)} was {then.get(name, 'null')} "
            f"and is now {now.get(name, 'null')}"
            for name in sorted(then | now)
            if then.get(name, "null") != now.get(name, "null") and name not in free
        }
        faults = [change for name, change in changed.items() if name not in _QUESTION]
        advice = "Go back to those settings, or start the job without its saved state"
        change = None
        if len(faults) < len(changed):
            older = _allowance(then, long_quotas if "quotas" in changed else self.long_quotas)
            newer = _allowance(now, self.long_quotas)
            if older is None or newer is None:
                faults.append(changed["quotas"])
                advice = (
                    "This state has only a digest of its quotas. To change them, resume once with "
                    "the old quotas, until every key has been saved again"
                )
            elif (older.k_per_window is None) != (newer.k_per_window is None):
                faults = sorted([*faults, changed["k_per_window"]])
                advice = f"Quotas cannot begin or cease to follow the window. {advice}"
            else:
                change = Change(older.total, newer.exceeds(older))
        if faults:
            raise ValueError(
                f"the stored state was written with other settings: {'; '.join(faults)}. {advice}"
            )
        return change


def _stored_span(span: Span) -> str:
    """Return a span as fingerprints spell it."""
    if span.calendar or span.micros is None:
        return span.calendar or f"{span.points}pts"
    return f"{span.micros}us" if span.micros % SECOND else f"{span.micros // SECOND}s"


def _step(window: Span, every: Span) -> Span:
    """Return the step between summaries. Refuse one that does not go with the window."""
    if window == Span():
        if every != Span():
            raise ValueError("the whole input is summarised once: leave out every, or set a window")
        return every
    if every == Span():
        if window.calendar:
            return window
        raise ValueError("every is needed with a window: say how often to summarise it")
    if (window.points is None) != (every.points is None):
        raise ValueError("window and every must both be durations or both be counts of points")
    if window.calendar and not every.calendar:
        raise ValueError(
            f"a {window.calendar} of the calendar begins and ends at midnight, so it cannot be "
            f"summarised every {spelled_span(every)}: let every be 'day', 'week' or 'month', or "
            f"give the window a duration, such as '{spelled_span(Span(micros=window.micros))}'"
        )
    return every


def _edges(window: Span, step: Span, zone: str) -> Edges:
    if step.calendar:
        return CalendarEdges(window, step.calendar, zone)
    return FixedEdges(window.micros or window.points or 0, step.micros or step.points or FOREVER)


def _micros(delay: SpanLike, default: int | None) -> int | None:
    return default if delay is None else parse_delay(delay, "a delay")


def _completed(fields: Fields, options: TransformOptions) -> Fields:
    """Return the fields with what other options settle: an array's length, and what is kept."""
    if scale := options.scale:
        fields = replace(fields, dimensions=fields.dimensions or array_length(scale, fields))
    if options.fixed and not fields.patterns:
        fields = _fitting(len(options.fixed[0]) - indicator_count(fields), fields)
    if fields.categorical and len(fields.features) == 1 and not fields.patterns:
        fields = replace(fields, dimensions=fields.dimensions or 1)
    if not options.vectors:
        fields = replace(fields, keep=tuple(n for n in fields.keep if n not in fields.features))
    return fields


def _fitting(length: int, fields: Fields) -> Fields:
    """Return the fields for vectors as long as the fixed places, which settle an array's length."""
    count = len(fields.features)
    if (expected := fields.dimensions or (length if count == 1 else count)) != length:
        raise ValueError(f"the fixed places have {length} numbers each, and a point has {expected}")
    return replace(fields, dimensions=length) if count == 1 else fields


def _centers(options: TransformOptions, columns: tuple[str, ...]) -> dict[str, Any]:
    """Return the sketch's options that say how many centers there are."""
    if options.balance is not None:
        if options.quotas_by_key is not None:
            raise ValueError("balance cannot be combined with quotas_by_key: all keys share it")
        balance = options.balance if options.exact_names else _canonical(options.balance)
        return {"quotas": options.quotas, "balance": balance}
    if columns:
        return {"quotas": None if options.quotas is None else _by_text(options.quotas, columns)}
    if options.quotas is not None:
        raise ValueError("quotas need a group: name the field of groups, or give k alone")
    if (options.k is None) == (options.k_per_window is None):
        raise ValueError("with no group, give the number of centers once, as k")
    return {
        "quotas": {NO_GROUP: options.k or options.k_per_window},
        "k": None,
        "k_per_window": None,
    }


def _canonical(balance: Mapping[str, Any]) -> dict[str, Any]:
    """Return a balance with its values spelled as those of records are."""
    spelled: dict[str, Any] = {}
    for attribute, rule in balance.items():
        spelled[attribute] = rule if isinstance(rule, str) else {}
        for value in () if isinstance(rule, str) else rule:
            if (name := canonical_name(value)) in spelled[attribute]:
                raise ValueError(
                    f"balance names {attribute}={name} twice: exact_names keeps spellings apart"
                )
            spelled[attribute][name] = rule[value]
    return spelled


def _configs_by_key(
    by_key: Mapping[Any, Any] | None, fields: Fields, sketch: SketchOptions
) -> dict[str, Config]:
    """Return the configuration of each key that has quotas of its own."""
    if by_key is None:
        return {}
    if fields.key is None:
        raise ValueError("quotas_by_key needs a key: name the field whose values it lists")
    configs: dict[str, Config] = {}
    for key, quotas in by_key.items():
        if (name := _name_of(key, fields.key_columns, "key")) in configs:
            raise ValueError(f"quotas_by_key names the key {name!r} twice: keys are text")
        try:
            if fields.groups:
                own = _by_text(quotas, fields.groups)
            else:
                own = {NO_GROUP: checks.integer(1, MAX_K)("with no group, its k", quotas)}
            k = None if all(map(checks.is_integer, own.values())) else sketch.k
            configs[name] = Config(replace(sketch, quotas=own, k=k, k_per_window=None))
        except (TypeError, ValueError) as error:
            raise type(error)(f"quotas_by_key, for the key {name!r}: {error}") from None
    return configs


def with_spellings(fields: Fields, groups: Iterable[str], keys: Iterable[str]) -> Fields:
    """Return fields under which records match these groups and keys, however unusually spelled."""
    given: list[tuple[str, tuple[str, ...]]] = []
    for columns, names in (fields.groups, groups), (fields.key_columns, keys):
        parts = [name_parts(name) if len(columns) > 1 else [name] for name in names if name]
        given += zip(columns, zip(*parts, strict=False), strict=False)
    spellings = tuple((column, name) for column, names in given for name in unusual(names))
    return replace(SpelledFields(**vars(fields)), spellings=spellings) if spellings else fields


def _by_text(quotas: Mapping[Any, Any], columns: tuple[str, ...]) -> dict[str, Any]:
    """Return the quotas by the names that records give their groups."""
    named: dict[str, Any] = {}
    for group, quota in checks.by_group("quotas", quotas).items():
        if (name := _name_of(group, columns, "group")) in named:
            raise ValueError(f"quotas names the group {name!r} twice: groups are text")
        named[name] = quota
    return named


def _name_of(given: Any, columns: tuple[str, ...], noun: str) -> str:
    """Return the name of a group or a key that has a quota. Refuse one that no record can have."""
    if len(columns) == 1:
        return str(given)
    name = combined_name(given) if isinstance(given, tuple) else str(given)
    parts = name_parts(name)
    if name and (len(parts) != len(columns) or combined_name(parts) != name):
        raise ValueError(
            f"the quota of '{name}' names no {noun}: spell one as {combined_name(columns)}, "
            "with a \\ before any / or \\ within a value"
        )
    return name


def _allowance(fingerprint: Mapping[str, str], long_quotas: str | None) -> "_Allowance | None":
    """Return the quotas that a fingerprint stands for, or None if they are not known."""
    quotas, k, k_per_window = (fingerprint.get(name, "null") for name in _QUESTION)
    if not _is_digest(quotas):
        highs = json.loads(quotas)
    elif long_quotas is None:
        return None
    else:
        highs = unpacked(long_quotas)
    return _Allowance(dict(highs), json.loads(k), json.loads(k_per_window))


def _is_digest(shortened: str) -> bool:
    return len(shortened) > _LONGEST_VALUE


def _shortened(value: Any) -> str:
    """Return a value as JSON, or its digest if it is long, since every key's state has it."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    if len(text) <= _LONGEST_VALUE:
        return text
    return f"{text[:24]}... (digest {hashlib.sha256(text.encode()).hexdigest()[:16]})"


class _Allowance(NamedTuple):
    """Holds the most centers that a sketch is made for.

    These are the stored settings whose change state survives. A sketch holds all that a smaller
    question needs, and has dropped points that a larger one would.
    """

    highs: Mapping[str, int]  #: empty under `k_per_window`
    k: int | None  #: None unless it is under the sum of the highs
    k_per_window: int | None

    @property
    def total(self) -> int:
        return self.k or self.k_per_window or sum(self.highs.values())

    def exceeds(self, then: "_Allowance") -> bool:
        """Say whether this allows more centers than `then` did, in all or of some group."""
        highs = self.highs.items()
        return self.total > then.total or any(
            min(high, self.total) > then.highs.get(group, 0) for group, high in highs
        )


def _packed(highs: Any) -> str:
    """Return short text for quotas that a fingerprint holds only as a digest."""
    return base64.b64encode(zlib.compress(json.dumps(highs).encode())).decode()


def unpacked(text: str) -> Any:
    """Return the quotas that `Settings.long_quotas` stored, as pairs of a group and its high."""
    try:
        return json.loads(zlib.decompress(base64.b64decode(text)))
    except zlib.error as error:
        raise ValueError(f"the stored quotas are damaged: {error}") from None
