"""The operator's settings, checked once, and the fingerprint that ties stored state to them."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from beam_fkc._options.spans import MINUTE, Span, SpanLike, parse_delay, parse_span
from beam_fkc.core import _envelope
from beam_fkc.core._config import Config, check_sticky
from beam_fkc.core._quotas import is_integer
from beam_fkc.records._naming import combined_name, name_parts
from beam_fkc.records._scaling import FITS, array_length, factors_of
from beam_fkc.records.fields import Fields

#: Later than every point: advancing to it ends a key's input.
FOREVER = 2**62
#: The time of a record that has none. It is earlier than every real one.
NO_TIME = -FOREVER

_DEFAULT_IDLE = 10 * MINUTE
_LONGEST_MARK = 48
_MOST_SHARDS = 1024


@dataclass(frozen=True)
class Settings:
    """All durations are in microseconds."""

    fields: Fields
    config: Config
    every: int  #: microseconds or points, like the window; FOREVER for the whole input
    clock: str
    max_delay: int
    idle: int | None  #: None: the watermark alone moves a key
    forget_after: int | None  #: None: a count window is kept
    polish: bool
    sticky: float | None = None
    shards: int = 1
    by_key: Mapping[str, "Settings"] = field(default_factory=dict)  #: keys with their own quotas

    @staticmethod
    def of(
        fields: Fields,
        quotas: Mapping[Any, int] | None,
        window: SpanLike,
        every: SpanLike = None,
        *,
        clock: str | None = None,
        max_delay: SpanLike = None,
        idle: SpanLike = None,
        forget_after: SpanLike = None,
        polish: bool = True,
        scale: Mapping[str, float] | None = None,
        k_per_window: int | None = None,
        quotas_by_key: Mapping[Any, Mapping[Any, int]] | None = None,
        outliers: int = 0,
        sticky: float | None = None,
        shards: int | None = None,
        **sketch: Any,
    ) -> "Settings":
        """Check the keywords of `FairCenters`. Those of the sketch go to `Config.of` untouched."""
        span = parse_span(window, "window")
        period = _period(span, parse_span(every, "every"))
        if clock is None:
            clock = "watermark" if fields.time is None else "data"
        if clock not in ("data", "watermark"):
            raise ValueError(f"clock must be 'data' or 'watermark', not {clock!r}")
        if span == Span() and forget_after is not None:
            raise ValueError("forget_after has no meaning when the window is the whole input")
        silence = _delay(idle, "idle", _DEFAULT_IDLE if clock == "data" else None)
        if silence == 0:
            raise ValueError("idle must be longer than zero")
        if scale := check_scale(scale):
            fields = replace(fields, dimensions=fields.dimensions or array_length(scale, fields))
            sketch["scale"] = factors_of(scale, fields)
        sketch |= {"points": span.points, "micros": span.micros, "outliers": outliers}
        following: dict[str, Any] = {}
        if k_per_window is not None:
            following = {"k_per_window": k_per_window, "every": None if span == Span() else period}
        named = None if quotas is None else _named_by_text(quotas, fields.groups)
        common = Settings(
            fields,
            Config.of(named, **following, **sketch),
            period,
            clock,
            _delay(max_delay, "max_delay", 0) or 0,
            silence,
            _delay(forget_after, "forget_after", span.micros),
            polish,
            check_sticky(sticky),
            _shards(shards, span),
        )
        configs = _configs_by_key(quotas_by_key, fields, sketch)
        return replace(common, by_key={k: replace(common, config=c) for k, c in configs.items()})

    def for_key(self, key: str | None) -> "Settings":
        """These settings with that key's quotas. Its state depends on no other key's."""
        return self if key is None else self.by_key.get(key, self)

    @property
    def whole_input(self) -> bool:
        return self.every == FOREVER

    @cached_property
    def fingerprint(self) -> bytes:
        """A mark for each setting that state depends on. The delays and `keep` may change."""
        fields = {name: getattr(self.fields, name) for name in ("features", "group", "time", "key")}
        described = {**self.config.describe(), **fields, "clock": self.clock}
        described["window"] = self._spelled(self.config.micros or self.config.points)
        described["every"] = self._spelled(self.every)
        if self.shards > 1:
            described["shards"] = self.shards
        if self.sticky is not None:
            described["sticky"] = True
        for name in ("points", "micros"):
            described.pop(name, None)
        return _envelope.dump_json({name: _mark(described[name]) for name in sorted(described)})

    def check_fingerprint(self, stored: bytes) -> None:
        """Raise ValueError, naming what differs, if state was written under other settings."""
        if stored == self.fingerprint:
            return
        then, now = _envelope.load_json(stored), _envelope.load_json(self.fingerprint)
        changes = [
            f"{name} was {then.get(name, 'null')} and is now {now.get(name, 'null')}"
            for name in sorted(then | now)
            if then.get(name, "null") != now.get(name, "null")
        ]
        if changes:
            raise ValueError(
                f"the stored state was written with other settings: {'; '.join(changes)}. "
                "Go back to those settings, or start the job without its saved state"
            )

    def _spelled(self, length: int | None) -> str:
        if self.config.micros is None or length is None:
            return f"{length}pts"
        return f"{length}us" if length % 1_000_000 else f"{length // 1_000_000}s"


def check_scale(scale: Any) -> Mapping[str, float] | None:
    if isinstance(scale, str) and scale in FITS:
        raise ValueError(
            f"scale={scale!r} needs all the data before the first point, which a transform does "
            "not have: give factors, as in scale={'a': 10}. "
            f"`beam-fkc run --scale {scale}` prints them for a sample in a file"
        )
    if scale is not None and not isinstance(scale, Mapping):
        raise TypeError(f"scale must map features to factors, as in {{'a': 10}}, not be {scale!r}")
    return scale


def _period(window: Span, every: Span) -> int:
    if window == Span():
        if every != Span():
            raise ValueError("the whole input is summarised once: leave out every, or set a window")
        return FOREVER
    if every == Span():
        raise ValueError("every is needed with a window: say how often to summarise it")
    period = every.points if window.points else every.micros
    if period is None:
        raise ValueError("window and every must both be durations or both be counts of points")
    return period


def _shards(shards: Any, window: Span) -> int:
    if shards is None:
        return 1
    if not (is_integer(shards) and 1 <= shards <= _MOST_SHARDS):
        raise ValueError(f"shards must be a whole number from 1 to {_MOST_SHARDS}, not {shards!r}")
    if shards > 1 and window.points:
        raise ValueError(
            "shards need a time window: a shard sees only its own points, so it cannot tell "
            "which of them are among the key's last so many"
        )
    return int(shards)


def _configs_by_key(by_key: Any, fields: Fields, sketch: dict[str, Any]) -> dict[str, Config]:
    if by_key is None:
        return {}
    if not isinstance(by_key, Mapping):
        raise TypeError(f"quotas_by_key must map each key to its quotas, not be {by_key!r}")
    if fields.key is None:
        raise ValueError("quotas_by_key needs a key: name the field whose values it lists")
    configs: dict[str, Config] = {}
    for key, quotas in by_key.items():
        if (name := str(key)) in configs:
            raise ValueError(f"quotas_by_key names the key {name!r} twice: keys are text")
        try:
            configs[name] = Config.of(_named_by_text(quotas, fields.groups), **sketch)
        except (TypeError, ValueError) as error:
            raise type(error)(f"quotas_by_key, for the key {name!r}: {error}") from None
    return configs


def _delay(value: SpanLike, name: str, default: int | None) -> int | None:
    return default if value is None else parse_delay(value, name)


def _named_by_text(quotas: Mapping[Any, int], columns: tuple[str, ...]) -> dict[str, int]:
    if not isinstance(quotas, Mapping):
        raise TypeError(f"quotas must map each group to its number of centers, not {quotas!r}")
    named: dict[str, int] = {}
    for group, quota in quotas.items():
        name = str(group) if len(columns) == 1 else _combined(group, columns)
        if name in named:
            raise ValueError(f"quotas names the group {name!r} twice: groups are text")
        named[name] = quota
    return named


def _combined(group: Any, columns: tuple[str, ...]) -> str:
    """A name that no record could have is refused. The empty one stands for no group."""
    name = combined_name(group) if isinstance(group, tuple) else str(group)
    parts = name_parts(name)
    if name and (len(parts) != len(columns) or combined_name(parts) != name):
        raise ValueError(
            f"the quota of '{name}' names no group: spell one as {combined_name(columns)}, "
            "with a \\ before any / or \\ within a value"
        )
    return name


def _mark(value: Any) -> str:
    """The value itself where it is short, since every key's state carries the marks."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    if len(text) <= _LONGEST_MARK:
        return text
    return f"{text[:24]}... (digest {hashlib.sha256(text.encode()).hexdigest()[:16]})"
