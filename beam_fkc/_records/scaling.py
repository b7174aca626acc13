"""Brings features to comparable units, and says when they are far from that. It needs no Arrow."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from beam_fkc._errors import UsageError
from beam_fkc._records.column_names import listed
from beam_fkc._records.fields import Fields, coordinate_names, is_linear, scale_of

#: A feature drowns those whose spread is less than its own by this factor.
_DROWNS = 10
#: If more features than this share the lead, they likely have one unit, as pixels do.
_MOST_LEADERS = 5
_SPREAD_ROWS = 4096
_ROUNDING = 2e-15


_BUFFER_VALUES = 1 << 17
#: Factors are rounded to what is printed, so that pasting them back changes nothing.
_DIGITS = 6


def fitted_scale(
    scale: Any, fields: Fields | None, vectors: np.ndarray, metric: Any, present: Any = 1.0
) -> list[float] | None:
    """Return a factor for each number of a whole table's vectors, or None if none is scaled.

    `scale` is the name of a fit, or factors by name or in order. A feature that never varies keeps
    its units. `fields` is None if the columns have no names. `present` is as in `factors`.
    """
    width = vectors.shape[1] if fields is None else len(coordinate_names(fields))
    if isinstance(scale, str) and width:
        stats = FeatureStats(width)
        stats.add(vectors)
        scale = [factor or 1.0 for factor in stats.factors(scale, present)]
    elif isinstance(scale, str):
        scale = None
    if fields is None:
        if isinstance(scale, Mapping):
            raise UsageError("scale has factors by name, but the columns have none: give a list")
        return scale
    if scale is not None and not isinstance(scale, Mapping):
        if len(scale) != width:
            raise UsageError(f"scale has {len(scale)} factors, but there are {width} features")
        scale = dict(zip(coordinate_names(fields), scale, strict=True))
    return scale_of(scale, fields, metric)


def drowning(fields: Fields, vectors: np.ndarray, metric: Any, cure: str) -> list[str]:
    """Word a warning if a few unscaled features vary so much more that the others hardly count.

    `cure` is how the caller's users ask for a standard scale.
    """
    names = [*fields.features, *dict(fields.categorical)]
    if len(names) < 2 or len(vectors) < 2 or not is_linear(metric):
        return []
    if coordinate_names(fields) != fields.features:
        return []
    sample = vectors[:: 1 + len(vectors) // _SPREAD_ROWS, : len(fields.features)]
    spreads = np.append(sample.std(axis=0), np.ones(len(fields.categorical)))
    order = [at for at in np.argsort(-spreads, kind="stable").tolist() if spreads[at] > 0]
    for count in range(1, min(_MOST_LEADERS + 1, len(order))):
        if (ratio := spreads[order[count - 1]] / spreads[order[count]]) > _DROWNS:
            leaders, rest = ([names[at] for at in part] for part in (order[:count], order[count:]))
            verbs = ("varies", "drowns") if count == 1 else ("vary", "drown")
            return [
                f"{listed(leaders)} {verbs[0]} at least {ratio:,.0f} times as much as "
                f"{listed(rest)}, and so {verbs[1]} the rest in every distance: give {cure} if "
                "they are to count alike"
            ]
    return []


def varies(low: Any, high: Any) -> Any:
    """Say whether values with these ends differ by more than 0.1 + 0.2 does from 0.3."""
    return high - low > _ROUNDING * np.maximum(abs(low), abs(high))


class FeatureStats:
    """Keeps the range and the variance of each coordinate, over vectors of one length.

    They are summed in a buffer of fixed size, so that rounding does not depend on the batches.
    """

    def __init__(self, dimensions: int) -> None:
        self._buffer = np.empty((dimensions, max(1, _BUFFER_VALUES // dimensions)))
        self._buffered = self._count = 0
        self._low, self._high = np.full(dimensions, math.inf), np.full(dimensions, -math.inf)
        self._mean, self._variance = np.zeros(dimensions), np.zeros(dimensions)

    def add(self, vectors: np.ndarray) -> None:
        """Take in more vectors. Indicators, which follow the coordinates, are ignored."""
        vectors = vectors[:, : len(self._buffer)]
        while len(vectors):
            part = vectors[: self._buffer.shape[1] - self._buffered]
            self._buffer[:, self._buffered : self._buffered + len(part)] = part.T
            self._buffered += len(part)
            vectors = vectors[len(part) :]
            if self._buffered == self._buffer.shape[1]:
                self._flush()

    def factors(self, fit: str, present: Any = 1.0) -> list[float | None]:
        """Return each coordinate's factor, or None for one that never varies.

        It is one over the standard deviation if `fit` is "standard", and else one over the range.
        Where gaps were filled with the mean, `present` has each coordinate's share of true values,
        and the deviation is theirs. No vector may be added afterwards.
        """
        self._flush()
        ranges = self._high - self._low
        units = np.sqrt(self._variance / present) if fit == "standard" else ranges
        return [
            float(f"{1 / max(unit, 1e-150):.{_DIGITS}g}") if varying else None
            for unit, varying in zip(
                units.clip(max=1e150), varies(self._low, self._high), strict=True
            )
        ]

    def _flush(self) -> None:
        """Fold the buffer in by Chan's update, which stays accurate under a large mean."""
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
