"""The metrics: which points each takes, and how the kernels measure them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc.core.distance import LARGEST, SQUARES, SUM, Gauge, onto_sphere
from beam_fkc.core.points import MAX_COORDINATE

#: The Earth's mean radius in km (IUGG).
EARTH_RADIUS = 6371.0088


class Metric:
    function: Callable[..., float] | None = None  #: a user's own distance

    def __init__(self, name: str, gauge: Gauge) -> None:
        self.name, self.gauge = name, gauge

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """The coordinates that the kernels work on."""
        return vectors

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return kernel(self.gauge, *arguments)

    def rounding(self, distance: float, dimensions: int) -> float:
        """More than rounding can have changed a computed distance."""
        return distance * (1e-13 + 1e-15 * dimensions)

    def takes(self, vector: Sequence[float]) -> bool:
        """A quick test of one vector. True means that `faults` would find none."""
        return math.hypot(*vector) <= MAX_COORDINATE

    def faults(self, vectors: np.ndarray) -> dict[int, str]:
        """The rows that cannot be taken, each with its reason."""
        if vectors.shape[1] > MAX_DIMENSIONS:
            reason = f"it has {vectors.shape[1]} features, over the limit of {MAX_DIMENSIONS}"
            return dict.fromkeys(range(len(vectors)), reason)
        flat = vectors.reshape(-1)
        if not flat.size or (flat.min() >= -MAX_COORDINATE and flat.max() <= MAX_COORDINATE):
            return {}
        rows = np.flatnonzero(~(np.abs(vectors) <= MAX_COORDINATE).all(axis=1))
        large = f"a feature is past {MAX_COORDINATE:g}, where distances overflow"
        finite = np.isfinite(vectors[rows]).all(axis=1)
        return {
            row: large if ok else "a feature is not finite (NaN or infinity)"
            for row, ok in zip(rows.tolist(), finite.tolist(), strict=True)
        }


class Scaled(Metric):
    """Another metric, on features that are each multiplied by a factor first."""

    def __init__(self, inner: Metric, factors: tuple[float, ...]) -> None:
        if inner.gauge.sphere:
            raise ValueError(f"features cannot be scaled under the {inner.name} metric")
        super().__init__(inner.name, inner.gauge)
        self.inner, self.factors, self._factors = inner, factors, np.array(factors)
        self.function = inner.function

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        return vectors * self._factors

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return self.inner.run(kernel, *arguments)

    def rounding(self, distance: float, dimensions: int) -> float:
        return self.inner.rounding(distance, dimensions)

    def takes(self, vector: Sequence[float]) -> bool:
        return math.hypot(*vector) * max(1.0, *self.factors) <= MAX_COORDINATE

    def faults(self, vectors: np.ndarray) -> dict[int, str]:
        if vectors.shape[1] != len(self.factors):
            reason = f"it has {vectors.shape[1]} features, and scale has {len(self.factors)}"
            return dict.fromkeys(range(len(vectors)), reason)
        with np.errstate(over="ignore"):
            return super().faults(self.embed(vectors)) | super().faults(vectors)


class _Spherical(Metric):
    def rounding(self, distance: float, dimensions: int) -> float:
        # Unit vectors are off by an absolute amount, and an arc of nearly pi by its square root.
        angle, error = distance / self.gauge.sphere, 1e-15 * (4 + dimensions)
        arc = 4 * error**0.5 if angle > 3.1 else 100 * error if angle > 0 else 0.0
        return arc * self.gauge.sphere


class _Haversine(_Spherical):
    def embed(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.shape[1] != 2:
            raise ValueError(_TWO_FEATURES)
        return onto_sphere(vectors, True)

    def takes(self, vector: Sequence[float]) -> bool:
        return super().takes(vector) and abs(vector[0]) <= 90 and abs(vector[1]) <= 360

    def faults(self, vectors: np.ndarray) -> dict[int, str]:
        if vectors.shape[1] != 2:
            return dict.fromkeys(range(len(vectors)), _TWO_FEATURES)
        rows = np.flatnonzero((np.abs(vectors[:, 0]) > 90) | (np.abs(vectors[:, 1]) > 360))
        reason = "haversine takes a latitude within ±90 degrees, then a longitude within ±360"
        return dict.fromkeys(rows.tolist(), reason) | super().faults(vectors)


class _Angular(_Spherical):
    def embed(self, vectors: np.ndarray) -> np.ndarray:
        return onto_sphere(vectors, False)

    def takes(self, vector: Sequence[float]) -> bool:
        return 0 < math.hypot(*vector) <= MAX_COORDINATE

    def faults(self, vectors: np.ndarray) -> dict[int, str]:
        rows = np.flatnonzero(~vectors.any(axis=1))
        reason = "a vector of zeros has no direction, so the angular metric cannot take it"
        return dict.fromkeys(rows.tolist(), reason) | super().faults(vectors)


_TWO_FEATURES = "haversine takes exactly two features: latitude, then longitude"

METRICS = {
    metric.name: metric
    for metric in (
        Metric("euclidean", Gauge(SQUARES)),
        Metric("manhattan", Gauge(SUM)),
        Metric("chebyshev", Gauge(LARGEST)),
        _Haversine("haversine", Gauge(SQUARES, EARTH_RADIUS)),
        _Angular("angular", Gauge(SQUARES, 1.0)),
    )
}

_NOT_METRICS = {
    "cosine": "angular",
    "correlation": "angular",
    "dot": "angular",
    "inner_product": "angular",
    "sqeuclidean": "euclidean",
}


def refuse_non_metric(name: str) -> None:
    if name in _NOT_METRICS:
        raise ValueError(
            f"{name!r} breaks the triangle inequality, on which the bounds rest: "
            f"use {_NOT_METRICS[name]!r}"
        )


def metric_named(name: object) -> Metric:
    if isinstance(name, str) and name in METRICS:
        return METRICS[name]
    refuse_non_metric(str(name))
    raise ValueError(f"unknown metric {name!r}: the metrics are {', '.join(METRICS)}")
