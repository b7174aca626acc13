"""The settings of a sketch, checked once."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from beam_fkc._limits import MAX_K, MAX_OUTLIERS
from beam_fkc.core._quotas import by_name, check_quotas, follow, is_integer
from beam_fkc.core._sliding.ladder import Rules
from beam_fkc.core.metrics import Metric, Scaled, metric_named
from beam_fkc.core.own_metric import OwnMetric
from beam_fkc.core.points import Group, Points

DEFAULT_DELTA = 0.5
SOLVERS = ("jones", "chen")

#: A v-attractor reaches 2γ, as a c-attractor would at this delta.
_COMPACT_DELTA = 4.0

#: The ladder's height grows as 1 / beta.
MIN_BETA = 0.01


@dataclass(frozen=True)
class Config:
    quotas: dict[Group, int]
    points: int | None  #: the length of a count window
    micros: int | None  #: the length of a time window; with neither, nothing expires
    delta: float
    beta: float
    metric: Metric
    solver: str
    compact: bool
    distance_range: tuple[float, float] | None
    outliers: int
    k_per_window: int | None  #: if set, `quotas` is empty, and each window has its own
    every: int | None  #: the step between queries, where known: group sizes are exact at those

    @staticmethod
    def of(
        quotas: Mapping[Any, int] | None,
        points: int | None = None,
        micros: int | None = None,
        delta: float | None = None,
        beta: float = 2.0,
        epsilon: float | None = None,
        metric: Any = "euclidean",
        solver: str = "jones",
        compact: bool = False,
        distance_range: Any = None,
        scale: Any = None,
        outliers: int = 0,
        k_per_window: int | None = None,
        every: int | None = None,
    ) -> "Config":
        for length in (points, micros):
            if length is not None and not (is_integer(length) and 0 < length < 2**62):
                raise ValueError(
                    "window must be a positive number of points or a positive duration"
                )
        beta = _number("beta", beta, MIN_BETA, 1000)
        if solver not in SOLVERS:
            raise ValueError(f"unknown solver {solver!r}: the solvers are {', '.join(SOLVERS)}")
        if (quotas is None) == (k_per_window is None):
            raise ValueError("give either quotas or k_per_window")
        if outliers and solver != "jones":
            raise ValueError("outliers have a solver of their own: leave out solver")
        if compact:
            if delta is not None or epsilon is not None:
                raise ValueError("a compact sketch has one precision: leave out delta and epsilon")
            delta = _COMPACT_DELTA
        if epsilon is not None:
            if delta is not None:
                raise ValueError("give delta or epsilon, not both: epsilon sets delta")
            delta = _number("epsilon", epsilon, 1e-6, 1e6) / (7 * (1 + beta))
        return Config(
            {} if quotas is None else check_quotas(quotas),
            None if points is None else int(points),
            None if micros is None else int(micros),
            DEFAULT_DELTA if delta is None else _number("delta", delta, 1e-12, 1e6),
            beta,
            _metric(metric, scale),
            solver,
            bool(compact),
            None if distance_range is None else _range(distance_range),
            _whole("outliers", outliers, 0, MAX_OUTLIERS),
            None if k_per_window is None else _whole("k_per_window", k_per_window, 1, MAX_K),
            every,
        )

    def describe(self) -> dict[str, Any]:
        """Every setting that a stored sketch depends on, as JSON that `from_description` reads."""
        scale = self.metric.factors if isinstance(self.metric, Scaled) else None
        names = "compact", "distance_range", "outliers", "k_per_window"
        variant = {name: getattr(self, name) for name in names} | {"scale": scale}
        return {name: value for name, value in variant.items() if value} | {
            "quotas": [[group, self.quotas[group]] for group in sorted(self.quotas, key=by_name)],
            "points": self.points,
            "micros": self.micros,
            "delta": None if self.compact else self.delta,
            "beta": self.beta,
            "metric": self.metric.name,
        }

    @staticmethod
    def from_description(description: Mapping[str, Any]) -> "Config":
        quotas = None if "k_per_window" in description else dict(description["quotas"])
        return Config.of(**{**description, "quotas": quotas})

    def for_sizes(self, sizes: Mapping[Group, int] | None) -> "Config":
        """The settings for a window whose groups have these sizes."""
        if self.k_per_window is None:
            return self
        return replace(self, quotas=follow(self.k_per_window, sizes or {}), k_per_window=None)

    @property
    def keeps_names(self) -> bool:
        """Whether a point of a group with no quota can appear in a summary."""
        return bool(self.outliers or self.k_per_window)

    @functools.cached_property
    def names(self) -> tuple[Group | None, ...]:
        """The group in each slot. All groups that give no center share the last."""
        return (*sorted((group for group, n in self.quotas.items() if n), key=by_name), None)

    @functools.cached_property
    def slot_quotas(self) -> np.ndarray:
        return np.array([0 if n is None else self.quotas[n] for n in self.names], np.int64)

    @functools.cached_property
    def rules(self) -> Rules:
        keep = np.maximum(self.slot_quotas, 1).astype(np.int32)
        k = max(1, self.k_per_window or int(self.slot_quotas.sum())) + self.outliers
        newest, ends = self.outliers and self.outliers + 1, self.distance_range or (0.0, 0.0)
        return Rules(k, keep, newest, self.delta, 1 + self.beta, self.compact, *ends)

    def slots(self, points: Points) -> np.ndarray:
        """The slot of each point's group."""
        if points.names == self.names:
            return points.groups
        return _slot_table(self.names, points.names).take(points.groups)


@functools.lru_cache(maxsize=64)
def _slot_table(slots: tuple[Group | None, ...], names: tuple[Group | None, ...]) -> np.ndarray:
    slot = {name: number for number, name in enumerate(slots)}
    return np.array([slot.get(name, len(slots) - 1) for name in names], np.int32)


def _metric(metric: Any, scale: Any) -> Metric:
    plain = OwnMetric(metric) if callable(metric) else metric_named(metric)
    if scale is None:
        return plain
    if isinstance(scale, str | Mapping) or not np.iterable(scale):
        raise ValueError(f"scale must list a factor for each feature, not be {scale!r}")
    return Scaled(plain, tuple(_number("a scale factor", each, 1e-150, 1e150) for each in scale))


def _range(pair: Any) -> tuple[float, float]:
    if isinstance(pair, str) or not np.iterable(pair) or len(ends := list(pair)) != 2:
        raise ValueError(f"distance_range must be a pair (dmin, dmax), not {pair!r}")
    dmin = _number("distance_range's dmin", ends[0], 1e-150, 1e160)
    return dmin, _number("distance_range's dmax", ends[1], dmin, 1e160)


def check_sticky(value: Any) -> float | None:
    return None if value is None else _number("sticky", value, 0, 10)


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not (is_integer(value) and least <= value <= most):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def _number(name: str, value: Any, least: float, most: float) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not least <= number <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return number
