"""Finds what the scatter plot draws: a plane to project vectors on, and a sample of the input.

One or two features are the plot's axes themselves. More are projected on the first two principal
components of the centers.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beam_fkc._core.points import Points
from beam_fkc._errors import UsageError
from beam_fkc._formats.read.survey import Survey
from beam_fkc._operator.blocks import in_order, times_of
from beam_fkc._records.mapping import map_table
from beam_fkc._records.validation import VectorValidator
from beam_fkc._report.summaries import SummaryDict, listed_points

#: The most points drawn for one window, and for all the windows of a page together.
PER_WINDOW, PER_PAGE = 1000, 300_000

#: The principal components are fitted to at most about this many centers.
_MAX_FIT_CENTERS = 500


@dataclass(frozen=True)
class Plane:
    """Projects vectors onto the plot. All windows share one, so that the axes stay the same."""

    axes: np.ndarray  #: (2, dimensions)
    origin: np.ndarray
    titles: tuple[str, str | None]  #: with one feature there is no second axis
    by_angle: bool = False

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return each vector's two coordinates on the plot.

        This avoids BLAS, in which equal rows of two batches may differ in their last bit.
        """
        vectors = _directions(vectors) if self.by_angle else vectors
        return np.ascontiguousarray(np.einsum("nd,ad->na", vectors - self.origin, self.axes))


def fit_planes(
    summaries: Iterable[SummaryDict],
    features: Sequence[str],
    metric: str,
    scale: Mapping[str, float],
) -> dict[int, Plane]:
    """Return a plane for each length of vector, since keys may differ in it."""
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
    """Name each coordinate. The items of an array come first, and only categories follow them."""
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
    """Name the one or two features that make up most of a unit vector, if any do."""
    order = np.argsort(-np.abs(axis))
    for top in (order[:1], order[:2]):
        if (axis[top] ** 2).sum() > 0.75:
            return f" (mostly {' and '.join(names[n] for n in top)})"
    return ""


def _directions(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


class Sample(NamedTuple):
    """Holds the sampled points of one key."""

    points: Points  #: their vectors are coordinates on the plane
    rows: list[list[int]]  #: for each window, which of `points` it draws
    found: list[int]  #: for each window, how many points the input has in it


def sample_windows(
    survey: Survey,
    metric: VectorValidator,
    by_key: Mapping[str | None, Sequence[SummaryDict]],
    planes: Mapping[int, Plane],
) -> tuple[dict[str | None, Sample], list[str]]:
    """Draw a bounded random sample of each window's points from the job's input.

    Return each key's sample, and notes on where the input and the summaries disagree.
    """
    lengths = {key: vector_length(summaries) for key, summaries in by_key.items()}
    blocks, rejected = defaultdict(list), 0
    assert survey.fields is not None
    for table in survey.tables():
        mapped = map_table(table, survey.fields, metric)
        rejected += len(mapped.rejected)
        for key, points in mapped.blocks:
            if (length := points.vectors.shape[1]) == lengths.get(key):
                times = np.zeros(points.size, np.int64) if points.times is None else points.times
                flat = planes[length].project(points.vectors)
                blocks[key].append(points._replace(vectors=flat, times=times))
    if not blocks and any(lengths.values()):
        raise UsageError(
            "no record of --input has the key and the number of features of any summary: "
            "give the files, --features and --key that `run` had"
        )
    limit = min(PER_WINDOW, PER_PAGE // max(1, sum(map(len, by_key.values()))))
    samples = {
        key: _sample(in_order(Points.concat(blocks.pop(key))), by_key[key], limit)
        for key in list(blocks)
    }
    mismatched = sum(
        key not in samples or samples[key].found[n] != summary["count"]
        for key, summaries in by_key.items()
        if lengths[key]
        for n, summary in enumerate(summaries)
    )
    notes = [f"bad records of the input, which are not drawn: {rejected:,}"] if rejected else []
    if mismatched:
        notes.append(
            f"windows whose count differs from the input's: {mismatched:,}; "
            "are the files and the column flags those of the run?"
        )
    return samples, notes


def vector_length(summaries: Sequence[SummaryDict]) -> int | None:
    """Return the length of the summaries' vectors, or None if they list no point."""
    shown = (point for each in summaries for point in (*listed_points(each), *each["fixed"]))
    return next((len(point["vector"]) for point in shown), None)


def _sample(points: Points, summaries: Sequence[SummaryDict], limit: int) -> Sample:
    """Sample each window. A point has one random priority, so overlapping windows share most."""
    priorities = np.random.default_rng(0).random(points.size)
    chosen, found = [], []
    for summary in summaries:
        start, stop = _row_range(summary, times_of(points))
        found.append(stop - start)
        if stop - start > limit:
            chosen.append(start + np.sort(np.argpartition(priorities[start:stop], limit)[:limit]))
        else:
            chosen.append(np.arange(start, stop))
    used = np.unique(np.concatenate(chosen))
    return Sample(points.take(used), [used.searchsorted(rows).tolist() for rows in chosen], found)


def _row_range(summary: SummaryDict, times: np.ndarray) -> tuple[int, int]:
    """Return where a window starts and stops among the ordered points of its key."""
    if summary["window_end"] is not None:
        edges = [summary[edge].removesuffix("Z") for edge in ("window_start", "window_end")]
        start, stop = times.searchsorted(np.array(edges, "M8[us]").view(np.int64)).tolist()
        return start, stop
    if (position := summary["position"]) is None:
        return 0, len(times)
    stop = position + _generation_start(position, summary["position_time"], times)
    return min(max(stop - summary["count"], 0), len(times)), min(stop, len(times))


def _generation_start(position: int, time: str | None, times: np.ndarray) -> int:
    """Find the row at which a count last started afresh: after the longest gap that fits."""
    if time is None:
        return 0
    micros = np.datetime64(time.removesuffix("Z"), "us").astype(np.int64)
    first, last = (times.searchsorted((micros, micros + 1)) - (position - 1, position)).tolist()
    if not 0 < first <= last:
        return 0
    return first + int(np.diff(times[first - 1 : last + 1]).argmax())
