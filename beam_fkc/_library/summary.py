"""What a query returns."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, InitVar, dataclass, field
from itertools import repeat
from typing import Any

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.metrics import METRICS, Metric
from beam_fkc._core.points import NO_GROUP, Group, Points, group_of
from beam_fkc._core.solve import Answer
from beam_fkc._library.names import ColumnReader
from beam_fkc._library.validation import checked_vectors
from beam_fkc._options.checks import Quota


@dataclass(frozen=True, slots=True)
class Center:
    """A point of the window: one that stands for those near it, or an outlier."""

    id: int | str
    group: Group
    vector: tuple[float, ...]
    timestamp: float | None  #: epoch seconds, if the point came with a time
    #: How many points of the window are nearest to it, where that was asked for.
    cluster_size: int | None = field(default=None, compare=False)


def _unpickle_center(center: Center, state: list[Any]) -> None:
    """Released pickles have no `cluster_size`."""
    Center.__init__(center, *state)


# Set here, since `dataclass` replaces the class's own in early releases of Python 3.11.
Center.__setstate__ = _unpickle_center  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Summary:
    """Fair centers, oldest first, with a certificate of their quality.

    Every point of the window but the `outliers` is within `radius_bound` of a center or a `fixed`
    place, and no fair choice of centers has a radius under `optimum_bound`. `shortfall` maps each
    group with fewer eligible points than its quota, or its range's low, to the number of centers
    that it lacks. If `thinned`, the sketch dropped points of this window to stay under its cap:
    both bounds hold, but the radius has no guaranteed ratio to the optimum.

    Each center's `cluster_size`, and each of `fixed_sizes`, is within `cluster_size_error` of the
    truth with 99% confidence; and is exact if that is 0.
    """

    centers: tuple[Center, ...]
    radius_bound: float
    optimum_bound: float
    shortfall: dict[Group, int]
    outliers: tuple[Center, ...] = ()
    quotas: dict[Group, Quota] = field(default_factory=dict, compare=False)
    thinned: bool = False
    fixed: tuple[tuple[float, ...], ...] = ()
    fixed_sizes: tuple[int, ...] | None = field(default=None, compare=False)
    cluster_size_error: int | None = field(default=None, compare=False)

    # Not fields, so that they stay out of `repr` and `dataclasses.asdict`. `dataclasses.replace`
    # hands them on. Released pickles hold them under these names.
    _: KW_ONLY
    _metric: InitVar[Metric] = METRICS["euclidean"]
    _kept: InitVar[Coreset | None] = None
    _columns: InitVar[ColumnReader | None] = None

    def __post_init__(
        self, _metric: Metric, _kept: Coreset | None, _columns: ColumnReader | None
    ) -> None:
        vars(self).update(_metric=_metric, _kept=_kept, _columns=_columns)

    @staticmethod
    def of(answer: Answer, metric: Metric, columns: ColumnReader | None = None) -> "Summary":
        sizes, count = None if answer.sizes is None else answer.sizes.tolist(), answer.centers.size
        return Summary(
            _listed(answer.centers, sizes and sizes[:count]),
            answer.radius_bound,
            answer.optimum_bound,
            answer.shortfall,
            _listed(answer.outliers),
            dict(answer.quotas),
            answer.thinned,
            tuple(map(tuple, answer.fixed.tolist())),
            None if sizes is None else tuple(sizes[count:]),
            answer.size_error,
            _metric=metric,
            _kept=answer.kept,
            _columns=columns,
        )

    def assign(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `X`, the index in `centers` of the nearest one, and its distance.

        The `fixed` places are numbered after the centers. If the summary came from a table, the
        columns of a table are matched by name.
        """
        distances = distances_to_centers(self, X)
        least = next(distances)
        nearest = np.zeros(len(least), np.int64)
        for number, distance in enumerate(distances, 1):
            nearest[distance < least] = number
            np.minimum(least, distance, out=least)
        return nearest, least


def distances_to_centers(summary: Summary, X: Any) -> Iterator[np.ndarray]:
    """Those of the rows of `X` to each center in turn, and then to each fixed place."""
    if not (summary.centers or summary.fixed):
        raise ValueError("the summary has no center to assign points to")
    centers = np.array([*(center.vector for center in summary.centers), *summary.fixed])
    metric: Metric = vars(summary)["_metric"]
    columns: ColumnReader | None = vars(summary).get("_columns")  # Released pickles have none.
    vectors = checked_vectors(metric, X if columns is None else columns.read(X), centers.shape[1])
    coords, rows = metric.embed(np.concatenate([vectors, centers])), len(vectors)
    return (metric.distances_from(coords, row, rows) for row in range(rows, len(coords)))


def missing_centers(summary: Summary, k: int | None) -> str | None:
    """A warning for callers who may never look at the summary, if it has fewer than they asked."""
    if summary.shortfall.keys() - {NO_GROUP}:
        return f"some groups have too few eligible rows, and lack centers: {summary.shortfall}"
    if k is not None and len(summary.centers) < k:
        return f"the quotas and the eligible rows allow {len(summary.centers)} of {k} centers"
    return None


def kept_centers(summary: Summary) -> Coreset | None:
    """Its centers with their ages, if a query made it. A copy may list fewer than the original."""
    kept: Coreset | None = vars(summary)["_kept"]
    if kept is None:
        return None
    wanted = set(summary.centers)
    return kept.only(np.flatnonzero([center in wanted for center in _listed(kept.points)]))


def _listed(points: Points, sizes: list[int] | None = None) -> tuple[Center, ...]:
    if not points.size:
        return ()
    assert points.ids is not None
    times = [None] * points.size if points.times is None else (points.times / 1e6).tolist()
    groups = [group_of(points.names[code]) for code in points.groups.tolist()]
    vectors = map(tuple, points.vectors.tolist())
    return tuple(map(Center, points.ids.tolist(), groups, vectors, times, sizes or repeat(None)))
