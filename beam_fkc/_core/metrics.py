"""The metrics: which points each takes, and how the kernels measure them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from beam_fkc._core.distance import (
    LARGEST,
    SQUARES,
    SUM,
    MetricSpec,
    distances_from,
    onto_sphere,
    to_rdist,
    to_rdists,
)
from beam_fkc._core.points import MAX_COORDINATE
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._options import checks

#: The Earth's mean radius in km (IUGG).
EARTH_RADIUS = 6371.0088


class Metric:
    function: Callable[..., float] | None = None  #: a user's own distance
    factors: tuple[float, ...] | None = None  #: by which the features are scaled

    def __init__(self, name: str, spec: MetricSpec) -> None:
        self.name, self.spec = name, spec

    def __reduce__(self) -> tuple[Any, ...]:
        return metric_named, (self.name,)

    @property
    def diameter(self) -> float:
        """No two points are farther apart."""
        return math.pi * self.spec.sphere if self.spec.sphere else math.inf

    def to_rdist(self, distance: float) -> float:
        return float(to_rdist.py_func(self.spec, distance))

    def to_rdists(self, distances: np.ndarray) -> np.ndarray:
        to_rdists(self.spec, reduced := distances.copy())
        return reduced

    def check_scalable(self) -> None:
        if self.spec.sphere:
            raise ValueError(f"features cannot be scaled under the {self.name} metric")

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """The coordinates that the kernels work on."""
        return vectors

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Call a kernel that measures distances, and takes a `MetricSpec` first."""
        return kernel(self.spec, *arguments)

    def distances_from(self, coords: np.ndarray, row: int, count: int | None = None) -> np.ndarray:
        """From one row of embedded coordinates to every row, or to the first `count`."""
        distances = np.empty(len(coords) if count is None else count)
        self.run(distances_from, coords, row, distances)
        return distances

    def rounding(self, distance: float, dimensions: int) -> float:
        """More than rounding can have changed a computed distance."""
        return distance * (1e-13 + 1e-15 * dimensions)

    def is_valid(self, vector: Sequence[float]) -> bool:
        """A quick test of one vector. True means that `invalid_rows` would find none."""
        return math.hypot(*vector) <= MAX_COORDINATE

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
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
        inner.check_scalable()
        super().__init__(inner.name, inner.spec)
        self.inner, self.factors, self._factors = inner, factors, np.array(factors)
        self.function = inner.function

    def __reduce__(self) -> tuple[Any, ...]:
        return Scaled, (self.inner, self.factors)

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        return vectors * self._factors

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return self.inner.run(kernel, *arguments)

    def rounding(self, distance: float, dimensions: int) -> float:
        return self.inner.rounding(distance, dimensions)

    def is_valid(self, vector: Sequence[float]) -> bool:
        return math.hypot(*vector) * max(1.0, *self.factors) <= MAX_COORDINATE

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        if vectors.shape[1] != len(self.factors):
            reason = f"it has {vectors.shape[1]} features, and scale has {len(self.factors)}"
            return dict.fromkeys(range(len(vectors)), reason)
        with np.errstate(over="ignore"):
            return super().invalid_rows(self.embed(vectors)) | super().invalid_rows(vectors)


class _Spherical(Metric):
    def rounding(self, distance: float, dimensions: int) -> float:
        # Unit vectors are off by an absolute amount, and an arc of nearly pi by its square root.
        angle, error = distance / self.spec.sphere, 1e-15 * (4 + dimensions)
        arc = 4 * error**0.5 if angle > 3.1 else 100 * error if angle > 0 else 0.0
        return arc * self.spec.sphere


class _Haversine(_Spherical):
    def embed(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.shape[1] != 2:
            raise ValueError(_TWO_FEATURES)
        onto_sphere(vectors, True, coords := np.empty((len(vectors), 3)))
        return coords

    def is_valid(self, vector: Sequence[float]) -> bool:
        return super().is_valid(vector) and abs(vector[0]) <= 90 and abs(vector[1]) <= 360

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        if vectors.shape[1] != 2:
            return dict.fromkeys(range(len(vectors)), _TWO_FEATURES)
        rows = np.flatnonzero((np.abs(vectors[:, 0]) > 90) | (np.abs(vectors[:, 1]) > 360))
        reason = "haversine takes a latitude within ±90 degrees, then a longitude within ±360"
        return dict.fromkeys(rows.tolist(), reason) | super().invalid_rows(vectors)


class _Angular(_Spherical):
    def embed(self, vectors: np.ndarray) -> np.ndarray:
        onto_sphere(vectors, False, coords := np.empty(vectors.shape))
        return coords

    def is_valid(self, vector: Sequence[float]) -> bool:
        return 0 < math.hypot(*vector) <= MAX_COORDINATE

    def invalid_rows(self, vectors: np.ndarray) -> dict[int, str]:
        rows = np.flatnonzero(~vectors[:, :1].any(axis=1))
        rows = rows[~vectors[rows].any(axis=1)]
        reason = "a vector of zeros has no direction, so the angular metric cannot take it"
        return dict.fromkeys(rows.tolist(), reason) | super().invalid_rows(vectors)


_TWO_FEATURES = "haversine takes exactly two features: latitude, then longitude"

METRICS = {
    metric.name: metric
    for metric in (
        Metric("euclidean", MetricSpec(SQUARES)),
        Metric("manhattan", MetricSpec(SUM)),
        Metric("chebyshev", MetricSpec(LARGEST)),
        _Haversine("haversine", MetricSpec(SQUARES, EARTH_RADIUS)),
        _Angular("angular", MetricSpec(SQUARES, 1.0)),
    )
}


def metric_named(name: str) -> Metric:
    return METRICS[checks.metric("metric", name)]
