"""From vectors of any length to the plane of the scatter plot."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from beam_fkc._report.selection import SummaryDict, listed_points

#: The principal components are fitted to at most about this many centers.
_MAX_FIT_CENTERS = 500


@dataclass(frozen=True)
class Plane:
    """One for all windows, so that the axes stay the same from one to the next."""

    axes: np.ndarray  #: (2, dimensions)
    origin: np.ndarray
    titles: tuple[str, str | None]  #: with one feature there is no second axis
    by_angle: bool = False

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """It avoids BLAS, where equal rows of two batches may differ in their last bit."""
        vectors = _directions(vectors) if self.by_angle else vectors
        return np.ascontiguousarray(np.einsum("nd,ad->na", vectors - self.origin, self.axes))


def fit_planes(
    summaries: Iterable[SummaryDict],
    features: Sequence[str],
    metric: str,
    scale: Mapping[str, float],
) -> dict[int, Plane]:
    """A plane for each length of vector, since keys may differ in it."""
    by_length = defaultdict(list)
    for summary in summaries:
        # Outliers would dominate the components, so they count only if there are no centers.
        for point in summary["centers"] + summary["fixed"] or listed_points(summary):
            by_length[len(point["vector"])].append(point["vector"])
    planes = {}
    for length, vectors in by_length.items():
        names = _coordinate_names(features, length)
        if length <= 2:
            planes[length] = _feature_axes(names, metric)
        else:
            factors = np.array([scale.get(n, scale.get(n.rpartition("[")[0], 1.0)) for n in names])
            sample = np.array(vectors[:: 1 + len(vectors) // _MAX_FIT_CENTERS], float)
            planes[length] = _principal_axes(sample, factors, names, metric == "angular")
    return planes


def _coordinate_names(features: Sequence[str], length: int) -> Sequence[str]:
    """An array comes first, and only categories follow it."""
    if len(features) == length:
        return features
    if 0 < len(features) < length and all("=" in name for name in features[1:]):
        return [*(f"{features[0]}[{n}]" for n in range(length - len(features) + 1)), *features[1:]]
    return [f"feature {n + 1}" for n in range(length)]


def _feature_axes(names: Sequence[str], metric: str) -> Plane:
    if len(names) == 1:
        return Plane(np.array([[1.0], [0.0]]), np.zeros(1), (names[0], None))
    if metric == "haversine" or names[0].lower() in ("lat", "latitude"):  # North is up.
        return Plane(np.eye(2)[::-1], np.zeros(2), (names[1], names[0]))
    return Plane(np.eye(2), np.zeros(2), (names[0], names[1]))


def _principal_axes(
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
    """Names the one or two features that make up most of a unit vector, if any do."""
    order = np.argsort(-np.abs(axis))
    for top in (order[:1], order[:2]):
        if (axis[top] ** 2).sum() > 0.75:
            return f" (mostly {' and '.join(names[n] for n in top)})"
    return ""


def _directions(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
