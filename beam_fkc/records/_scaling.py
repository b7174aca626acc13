"""Factors that bring features to comparable units: given by name, or fitted to the data."""

import math
from collections.abc import Mapping

import numpy as np

from beam_fkc._errors import UsageError
from beam_fkc.records._naming import listed, nearest
from beam_fkc.records.fields import Fields

FITS = ("standard", "minmax")

_BLOCK_NUMBERS = 1 << 17
#: Factors are rounded to what is printed, so that pasting them back changes nothing.
_DIGITS = 6


def coordinate_names(fields: Fields) -> tuple[str, ...]:
    """The features, or `v[0]`, `v[1]` and so on for an array."""
    if len(fields.features) > 1 or (fields.dimensions or 1) == 1:
        return fields.features
    return tuple(f"{fields.features[0]}[{n}]" for n in range(fields.dimensions or 0))


def array_length(scale: Mapping[str, float], fields: Fields) -> int | None:
    """The length of the array, if `scale` names each of its elements."""
    every = {f"{fields.features[0]}[{n}]" for n in range(len(scale))}
    return len(scale) if len(fields.features) == 1 and set(scale) == every else None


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

    They are summed in blocks of a fixed size, so that not even rounding depends on how they came.
    """

    def __init__(self, dimensions: int) -> None:
        self._block = np.empty((dimensions, max(1, _BLOCK_NUMBERS // dimensions)))
        self._waiting = self._count = 0
        self._low, self._high = np.full(dimensions, math.inf), np.full(dimensions, -math.inf)
        self._mean, self._variance = np.zeros(dimensions), np.zeros(dimensions)

    def add(self, vectors: np.ndarray) -> None:
        while len(vectors):
            part = vectors[: self._block.shape[1] - self._waiting]
            self._block[:, self._waiting : self._waiting + len(part)] = part.T
            self._waiting += len(part)
            vectors = vectors[len(part) :]
            if self._waiting == self._block.shape[1]:
                self._merge()

    def factors(self, fit: str) -> list[float | None]:
        """One over the standard deviation or the range; None for a constant. Ends the adding."""
        self._merge()
        ranges = self._high - self._low
        spreads = np.sqrt(self._variance) if fit == "standard" else ranges
        return [
            float(f"{1 / max(spread, 1e-150):.{_DIGITS}g}") if width > 0 else None
            for spread, width in zip(np.minimum(spreads, 1e150), ranges, strict=True)
        ]

    def _merge(self) -> None:
        """Chan's update, which stays accurate where the mean dwarfs the spread."""
        if not self._waiting:
            return
        block = self._block[:, : self._waiting]
        self._count += self._waiting
        share, self._waiting = self._waiting / self._count, 0
        step = block.mean(axis=1) - self._mean
        self._mean += share * step
        self._variance = (1 - share) * (self._variance + share * step**2) + share * block.var(1)
        self._low = np.minimum(self._low, block.min(axis=1))
        self._high = np.maximum(self._high, block.max(axis=1))
