"""The settings of a sketch, checked once."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from beam_fkc.core.ladder import Rules
from beam_fkc.core.metrics import Metric, metric_named
from beam_fkc.core.points import Group, Points
from beam_fkc.core.quotas import by_name, check_quotas, is_integer

DEFAULT_DELTA = 0.5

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

    @staticmethod
    def of(
        quotas: Mapping[Any, int],
        points: int | None = None,
        micros: int | None = None,
        delta: float | None = None,
        beta: float = 2.0,
        epsilon: float | None = None,
        metric: Any = "euclidean",
    ) -> "Config":
        for length in (points, micros):
            if length is not None and not (is_integer(length) and 0 < length < 2**62):
                raise ValueError(
                    "window must be a positive number of points or a positive duration"
                )
        beta = _number("beta", beta, MIN_BETA, 1000)
        if epsilon is not None:
            if delta is not None:
                raise ValueError("give delta or epsilon, not both: epsilon sets delta")
            delta = _number("epsilon", epsilon, 1e-6, 1e6) / (7 * (1 + beta))
        return Config(
            check_quotas(quotas),
            None if points is None else int(points),
            None if micros is None else int(micros),
            DEFAULT_DELTA if delta is None else _number("delta", delta, 1e-12, 1e6),
            beta,
            metric_named(metric),
        )

    def describe(self) -> dict[str, Any]:
        """Every setting that a stored sketch depends on, as JSON that `from_description` reads."""
        return {
            "quotas": [[group, self.quotas[group]] for group in sorted(self.quotas, key=by_name)],
            "points": self.points,
            "micros": self.micros,
            "delta": self.delta,
            "beta": self.beta,
            "metric": self.metric.name,
        }

    @staticmethod
    def from_description(description: Mapping[str, Any]) -> "Config":
        return Config.of(**{**description, "quotas": dict(description["quotas"])})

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
        k = max(1, int(self.slot_quotas.sum()))
        return Rules(k, keep, self.delta, 1 + self.beta, False, 0.0, 0.0)

    def slots(self, points: Points) -> np.ndarray:
        """The slot of each point's group."""
        if points.names == self.names:
            return points.groups
        return _slot_table(self.names, points.names).take(points.groups)


@functools.lru_cache(maxsize=64)
def _slot_table(slots: tuple[Group | None, ...], names: tuple[Group | None, ...]) -> np.ndarray:
    slot = {name: number for number, name in enumerate(slots)}
    return np.array([slot.get(name, len(slots) - 1) for name in names], np.int32)


def _number(name: str, value: Any, least: float, most: float) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not least <= number <= most:
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return number
