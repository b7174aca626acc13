"""Factors that bring features to comparable units: given by name, or fitted to the data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from beam_fkc._errors import UsageError
from beam_fkc._records.features.categories import indicator_count
from beam_fkc._records.fields import Fields
from beam_fkc._records.naming import listed, nearest

_BUFFER_VALUES = 1 << 17
#: Factors are rounded to what is printed, so that pasting them back changes nothing.
_DIGITS = 6
#: A mismatch differs in two indicators, which together must count as one difference of 1.
_INDICATOR_FACTORS = {"euclidean": math.sqrt(0.5), "manhattan": 0.5, "chebyshev": 1.0}


def coordinate_names(fields: Fields) -> tuple[str, ...]:
    """The features, or `v[0]`, `v[1]` and so on for an array."""
    if len(fields.features) > 1 or (fields.dimensions or 1) == 1:
        return fields.features
    return tuple(f"{fields.features[0]}[{n}]" for n in range(fields.dimensions or 0))


def array_length(scale: Mapping[str, float], fields: Fields) -> int | None:
    """The length of the array, if `scale` names each of its elements."""
    every = {f"{fields.features[0]}[{n}]" for n in range(len(scale))}
    return len(scale) if len(fields.features) == 1 and set(scale) == every else None


def scale_of(scale: Mapping[str, float] | None, fields: Fields, metric: Any) -> list[float] | None:
    """A factor for each coordinate of a point, if it needs them. `metric` is the option's value."""
    if not fields.categorical:
        return factors_of(scale, fields) if scale else None
    if (weight := _INDICATOR_FACTORS.get(metric if isinstance(metric, str) else "")) is None:
        raise UsageError(
            f"categorical columns need one of the metrics {listed([*_INDICATOR_FACTORS])}"
        )
    for name, values in fields.categorical:
        if not values:
            raise UsageError(
                f"the values of {name!r} must be known before the first record: list them, as in "
                f"--categorical '{name}=a|b' (categorical={{{name!r}: ['a', 'b']}} in Python)"
            )
    return factors_of(scale or {}, fields) + [weight] * indicator_count(fields)


def factors_of(scale: Mapping[str, float], fields: Fields) -> list[float]:
    """One for each coordinate. Those that are not named keep their units."""
    names = coordinate_names(fields)
    known = {*names, *fields.features}
    for name in scale:
        if name not in known:
            array = str(name).startswith(f"{fields.features[0]}[") and not fields.dimensions
            raise UsageError(
                f"scale names {name!r}, which is not a feature{nearest(str(name), names)}; "
                f"the features are {listed(names)}"
                + (". For an array, give --dimensions (dimensions= in Python)" if array else "")
            )
    default = 1.0 if names == fields.features else scale.get(fields.features[0], 1.0)
    return [scale.get(name, default) for name in names]


class FeatureStats:
    """The range and the variance of each coordinate, over vectors that are all of one length.

    They are summed in a buffer of fixed size, so that rounding does not depend on the batches.
    """

    def __init__(self, dimensions: int) -> None:
        self._buffer = np.empty((dimensions, max(1, _BUFFER_VALUES // dimensions)))
        self._buffered = self._count = 0
        self._low, self._high = np.full(dimensions, math.inf), np.full(dimensions, -math.inf)
        self._mean, self._variance = np.zeros(dimensions), np.zeros(dimensions)

    def add(self, vectors: np.ndarray) -> None:
        """Coordinates past the first `dimensions`, such as indicators, are ignored."""
        vectors = vectors[:, : len(self._buffer)]
        while len(vectors):
            part = vectors[: self._buffer.shape[1] - self._buffered]
            self._buffer[:, self._buffered : self._buffered + len(part)] = part.T
            self._buffered += len(part)
            vectors = vectors[len(part) :]
            if self._buffered == self._buffer.shape[1]:
                self._flush()

    def factors(self, fit: str) -> list[float | None]:
        """One over the standard deviation or the range; None for a constant. Call it last."""
        self._flush()
        ranges = self._high - self._low
        units = np.sqrt(self._variance) if fit == "standard" else ranges
        return [
            float(f"{1 / max(unit, 1e-150):.{_DIGITS}g}") if width > 0 else None
            for unit, width in zip(np.minimum(units, 1e150), ranges, strict=True)
        ]

    def _flush(self) -> None:
        """Chan's pairwise update, which stays accurate where the mean far exceeds the deviation."""
        if not self._buffered:
            return
        values = self._buffer[:, : self._buffered]
        self._count += self._buffered
        weight, self._buffered = self._buffered / self._count, 0
        shift = values.mean(axis=1) - self._mean
        self._mean += weight * shift
        earlier = (1 - weight) * (self._variance + weight * shift**2)
        self._variance = earlier + weight * values.var(1)
        self._low = np.minimum(self._low, values.min(axis=1))
        self._high = np.maximum(self._high, values.max(axis=1))
