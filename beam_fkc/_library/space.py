"""Says what the numbers of a summary's vectors stand for, so that they can be shown to a person.

A `Space` names and spells them, words the unit of distances, and finds a `Plane` to draw them on.
The views of a `Summary` and the report's page both go through it, so they agree.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from beam_fkc._records.fields import Fields, category_values, indicator_count

#: The colours of groups, which stay apart under the usual kinds of colour blindness.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00"),
    *("#56b4e9", "#7b52ab", "#8c6d31", "#a3a800", "#b2182b"),
)

#: The id and the column of each gap that was filled in a center or an outlier.
Gaps = frozenset[tuple[int | str, str]]

#: The principal components are fitted to at most about this many vectors.
_MAX_FITTED = 500
#: How many numbers of an array are spelled.
_MAX_NUMBERS = 6

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)")
_UNITS = {"haversine": "km", "angular": "radians"}
_FITTED_UNITS = {"standard": "standard deviations", "minmax": "ranges"}
_SCALINGS = {
    "standard": ", with each feature divided by its standard deviation",
    "minmax": ", with each feature divided by its range",
}


@dataclass(frozen=True)
class Plane:
    """Projects vectors onto a plot."""

    axes: np.ndarray  #: (2, dimensions)
    origin: np.ndarray
    titles: tuple[str, str | None]  #: with one feature there is no second axis
    by_angle: bool = False
    dated: tuple[bool, bool] = (False, False)  #: which of the axes are in epoch seconds

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return each vector's two coordinates on the plot.

        This avoids BLAS, in which equal rows of two batches may differ in their last bit.
        """
        vectors = _directions(vectors) if self.by_angle else vectors
        return np.ascontiguousarray(np.einsum("nd,ad->na", vectors - self.origin, self.axes))


@dataclass(frozen=True)
class Space:
    """Holds what is known of the columns that vectors were made from, and of their distances."""

    fields: Fields | None = None  #: None if the points came with no names
    metric: str | None = None
    factors: Sequence[float] | None = None  #: of every number, the indicators among them
    fit: str | None = None  #: "standard" or "minmax", if the factors were fitted
    gaps: Gaps = frozenset()
    #: The sites of a matrix of costs. A site's vector holds its column, and a point's is empty.
    sites: Sequence[str | int] | None = None
    attributes: tuple[str, ...] = ()  #: those of `balance`, whose values make up a group's name
    has_sites: bool = False  #: whether the centers come from a list of sites, apart from the points
    is_weighted: bool = False
    rank_column: str = "rank"

    @property
    def has_coordinates(self) -> bool:
        """Say whether there is anything to draw. A matrix of costs gives its rows no place."""
        return self.sites is None

    @property
    def unit(self) -> str:
        """Return the unit of distances, in the plural, or "" if it is that of the features."""
        if self.fit and len(self.factors or ()) > self._indicators:
            return _FITTED_UNITS[self.fit]
        if self.scaled:
            return "scaled units"
        return _UNITS.get(self.metric or "", "")

    @property
    def scaled(self) -> tuple[float, ...]:
        """Return the factors of the features alone, or nothing if none of them is scaled."""
        factors = tuple(self.factors or ())
        factors = factors[: len(factors) - self._indicators]
        return factors if any(factor != 1 for factor in factors) else ()

    @property
    def measure(self) -> str:
        """Say in a sentence or two how distances are measured, if that is known."""
        if self.metric is None:
            return ""
        if not self.has_coordinates:
            return "Distances are the matrix's costs, from a point to a site."
        if self.metric == "haversine":
            return "Distances are along the Earth's surface."
        if self.metric == "angular":
            return "A distance is the angle between two vectors: 1.571 radians is a right angle."
        if self.metric == "jaccard":
            return (
                "Of the bits that either of two rows has, a distance is the share that one lacks."
            )
        metric = f"the {self.metric} metric" if self.metric.isalpha() else self.metric
        scaling = _SCALINGS.get(self.fit or "", ", after scaling") if self.unit else ""
        mismatch = " Another category counts as a difference of 1." if self._indicators else ""
        return f"Distances are by {metric}{scaling}.{mismatch}"

    def names(self, length: int) -> list[str]:
        """Name each feature of a vector of this length. The indicators after them get no name."""
        features, count = self.fields.features if self.fields else (), length - self._indicators
        if len(features) == count:
            return list(features)
        return [f"{features[0]}[{n}]" if len(features) == 1 else f"x{n}" for n in range(count)]

    def columns(self, vector: Sequence[float], id: int | str | None = None) -> dict[str, Any]:
        """Return the vector of the point with this id as the columns that it was made from.

        Their values are numbers, times, an array or categories, and None for a gap.
        """
        if self.sites is not None:
            return {"site": self.sites[int(vector[0])]} if len(vector) else {}
        numbers = vector[: len(vector) - self._indicators]
        if self.fields and len(self.fields.features) == 1 and len(numbers) > 1:
            values: dict[str, Any] = {self.fields.features[0]: list(numbers)}
        else:
            values = dict(zip(self.names(len(vector)), numbers, strict=True))
        if self.fields is None:
            return values
        for name, _ in self.fields.times:
            is_duration = name in self.fields.durations
            values[name] = timedelta(seconds=values[name]) if is_duration else moment(values[name])
        values |= category_values(self.fields, vector)
        return {name: None if (id, name) in self.gaps else each for name, each in values.items()}

    def plane(self, vectors: Sequence[Sequence[float]] | np.ndarray) -> Plane:
        """Return the plane on which to draw vectors such as these, of which there must be one.

        One or two features are the axes themselves. More are projected on their first two
        principal components, in the units in which distances are measured.
        """
        length = len(vectors[0])
        names = self.names(length)
        for column, values in self.fields.categorical if self.fields else ():
            names += [f"{column}={value}" for value in values]
        moments = {*dict(self.fields.times)} - {*self.fields.durations} if self.fields else ()
        dated = names[0] in moments, length == 2 and names[1] in moments
        if length == 1:
            return Plane(np.array([[1.0], [0.0]]), np.zeros(1), (names[0], None), dated=dated)
        if length > 2:
            some = np.array(vectors[:: 1 + len(vectors) // _MAX_FITTED], float)
            factors = np.array(self.factors or np.ones(length))
            return _principal_plane(some, factors, names, self.metric == "angular")
        if self.metric == "haversine" and not (self.fields and len(self.fields.features) == 2):
            names = ["latitude", "longitude"]
        if self.metric == "haversine" or names[0].lower() in ("lat", "latitude"):  # North is up.
            return Plane(np.eye(2)[::-1], np.zeros(2), (names[1], names[0]))
        return Plane(np.eye(2), np.zeros(2), (names[0], names[1]), dated=dated)

    @property
    def _indicators(self) -> int:
        return indicator_count(self.fields) if self.fields else 0


def moment(seconds: float) -> datetime:
    """Return epoch seconds as a time in UTC."""
    return _EPOCH + timedelta(seconds=seconds)


def spelled(value: Any) -> str:
    """Return one of the values of `Space.columns` as text. Of a long array it gives the start."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        return str(value).removesuffix("+00:00").removesuffix(" 00:00:00")
    if isinstance(value, list):
        if len(value) <= _MAX_NUMBERS:
            return ", ".join(map(plain_number, value))
        return "".join(f"{number:.4g}, " for number in value[:_MAX_NUMBERS]) + "…"
    return plain_number(value) if isinstance(value, float) else str(value)


def plain_number(number: float) -> str:
    """Spell a number as a person would have typed it, with no exponent unless it is extreme.

    One that has too many digits to have been typed is cut to seven, or to its whole part.
    """
    text = f"{number:.15g}"
    if len(text) > 14 and "." in text:
        text = f"{number:.0f}" if 1e7 <= abs(number) < 1e21 else f"{number:.7g}"
    if "e" in text and 1e-9 <= abs(number) < 1e21:
        return np.format_float_positional(float(text), trim="-")
    return text


def natural_order(name: object) -> tuple[list[Any], str]:
    """Return a key that sorts names by the numbers in them, so that 2 comes before 10."""
    parts = _NUMBER.split(str(name).casefold())
    return [float(part) if n % 2 else part for n, part in enumerate(parts)], str(name)


def colour_numbers(weights: dict[Any, int]) -> dict[Any, int]:
    """Number the heaviest groups by their `COLOURS`, in natural order. The rest get none."""
    heaviest = sorted(weights, key=lambda group: (-weights[group], natural_order(group)))
    return {group: n for n, group in enumerate(sorted(heaviest[: len(COLOURS)], key=natural_order))}


def _principal_plane(
    vectors: np.ndarray, factors: np.ndarray, names: Sequence[str], by_angle: bool
) -> Plane:
    vectors = _directions(vectors) if by_angle else vectors
    origin = vectors.mean(axis=0)
    axes = np.eye(2, len(names))
    if len(vectors) > 1:
        axes = np.linalg.svd((vectors - origin) * factors, full_matrices=False)[2][:2]
    leading = np.abs(axes).argmax(axis=1)
    axes = axes * np.sign(axes[[0, 1], leading])[:, None]
    first, second = (f"component {n + 1}{_dominant_features(axes[n], names)}" for n in range(2))
    return Plane(axes * factors, origin, (first, second), by_angle)


def _dominant_features(axis: np.ndarray, names: Sequence[str]) -> str:
    """Name the one or two features that make up most of a unit vector, if any do."""
    order = np.argsort(-np.abs(axis))
    for top in (order[:1], order[:2]):
        if (axis[top] ** 2).sum() > 0.75:
            return f" (mostly {' and '.join(names[n] for n in top)})"
    return ""


def _directions(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
