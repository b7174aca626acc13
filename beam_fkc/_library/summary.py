"""Holds the answer that `solve`, `select` and a sketch's query give."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.geometry.metrics import METRICS, Metric, metric_of
from beam_fkc._core.geometry.nearest import nearest
from beam_fkc._core.points import NO_GROUP, Group, Points, group_of
from beam_fkc._core.solve.query import Answer
from beam_fkc._library.released import upgraded
from beam_fkc._moved import public
from beam_fkc._options.checks import Quota
from beam_fkc._records.arrays import checked_vectors
from beam_fkc._records.fields import Fields, coordinate_names, indicator_count

_PICKLE_VERSION = 1


@public
@dataclass(frozen=True, slots=True)
class Center:
    """Is one of the input's points: a center that stands for those near it, or an outlier."""

    id: int | str
    group: Group
    vector: tuple[float, ...]
    timestamp: float | None  #: epoch seconds, if the point came with a time
    #: How many points of the window are nearest to it, where that was asked for.
    cluster_size: int | None = field(default=None, compare=False)


def _load_center(center: Center, state: list[Any]) -> None:
    """Take a pickle's values, in the order of the fields. Those of 95bed13 lack the last."""
    Center.__init__(center, *state)


# It is set here, since early releases of Python 3.11 let `dataclass` replace the class's own.
Center.__setstate__ = _load_center  # type: ignore[attr-defined]


@public
@dataclass(frozen=True)
class Summary:
    """Holds fair centers, with two bounds that certify how good they are.

    >>> from beam_fkc import solve
    >>> summary = solve([[0.0], [1.0], [2.0], [9.0]], k=2)
    >>> [center.id for center in summary.centers], round(summary.radius_bound, 6)
    ([1, 3], 1.0)

    Attributes:
        centers: The chosen points, oldest first.
        radius_bound: Every point but the outliers is within this of a center or a fixed place.
        optimum_bound: No fair choice of centers has a smaller radius.
        shortfall: For each group that has too few eligible points, how many centers it lacks. A
            range counts by its low end.
        outliers: The points that `radius_bound` leaves out.
        quotas: The quotas that were in force.
        thinned: Whether the sketch dropped points of this window to stay under its cap. Both
            bounds still hold, but the radius then has no guaranteed ratio to the optimum.
        fixed: The places that already serve.
        fixed_sizes: The size of each fixed place's cluster, where sizes were asked for.
        cluster_size_error: Each cluster's size is within this of the truth, with 99% confidence.
            It is 0 if the sizes are exact.
        count: How many points it stands for, or None if that is not known, as in a sketch's time
            window.
        excess: For each group that has more centers than its quota allows, how many more. Only
            a choice that `evaluate` scores can have any.
        reading: Which columns `select` used if it chose them itself, and why it left the rest.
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
    count: int | None = field(default=None, compare=False)
    excess: dict[Group, int] = field(default_factory=dict)
    reading: str = field(default="", compare=False)

    # These are no fields, so they stay out of `repr` and `asdict`, yet `replace` hands them on.
    _: KW_ONLY
    _metric: InitVar[Metric] = METRICS["euclidean"]
    _kept: InitVar[Coreset | None] = None  #: the centers, as a sticky query needs them
    _fields: InitVar[Fields | None] = None  #: by which `assign` reads a table

    def __post_init__(self, _metric: Metric, _kept: Coreset | None, _fields: Fields | None) -> None:
        vars(self).update(_metric=_metric, _kept=_kept, _fields=_fields)

    def __getstate__(self) -> dict[str, Any]:
        """Return plain values and public classes, so that a pickle outlasts any change inside."""
        state = dict(vars(self))
        metric, kept = state.pop("_metric"), state.pop("_kept")
        return state | {
            "version": _PICKLE_VERSION,
            "_metric": (metric.function or metric.name, metric.factors),
            "_kept": None if kept is None else kept.to_bytes(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(excess={})  # Other fields that a pickle lacks have the class's defaults.
        if "version" not in state:
            vars(self).update(upgraded(state))
            return
        vars(self).update(state)
        if vars(self).pop("version") > _PICKLE_VERSION:
            raise ValueError("the summary was pickled by a later release: upgrade beam-fkc")
        kept = state["_kept"] and Coreset.from_bytes(state["_kept"])
        vars(self).update(_metric=metric_of(*state["_metric"]), _kept=kept)

    @staticmethod
    def of(
        answer: Answer, metric: Metric, fields: Fields | None = None, *, count: int | None = None
    ) -> "Summary":
        """Return the solver's answer for `count` points as a summary."""
        sizes, k = None if answer.sizes is None else answer.sizes.tolist(), answer.centers.size
        return Summary(
            _listed(answer.centers, sizes and sizes[:k]),
            answer.radius_bound,
            answer.optimum_bound,
            answer.shortfall,
            _listed(answer.outliers),
            dict(answer.quotas),
            answer.thinned,
            tuple(map(tuple, answer.fixed.tolist())),
            None if sizes is None else tuple(sizes[k:]),
            answer.size_error,
            count,
            _metric=metric,
            _kept=answer.kept,
            _fields=fields,
        )

    @property
    def scale(self) -> dict[str, float] | tuple[float, ...] | None:
        """Return the factors of the features as `scale=` takes them, or None if none is scaled.

        They are by name if the summary came from a table, and otherwise in order.
        """
        factors, fields = vars(self)["_metric"].factors or (), vars(self)["_fields"]
        if fields is not None:
            factors = factors[: len(factors) - indicator_count(fields)]
        if all(factor == 1 for factor in factors):
            return None
        if fields is None:
            return factors
        names = coordinate_names(replace(fields, dimensions=len(factors)))
        return dict(zip(names, factors, strict=True))

    def assign(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of each row's nearest center, and its distance, as two arrays.

        The `fixed` places are numbered after the centers. If the summary came from a table, the
        columns of a table are found by their names.
        """
        return nearest(*_to_measure(self, X))


def distances_to_centers(summary: Summary, X: Any) -> Iterator[np.ndarray]:
    """Yield the distances from the rows of `X` to each center and fixed place."""
    metric, vectors, centers = _to_measure(summary, X)
    coords, rows = metric.embed(np.concatenate([vectors, centers])), len(vectors)
    return (metric.distances_from(coords, row, rows) for row in range(rows, len(coords)))


def _to_measure(summary: Summary, X: Any) -> tuple[Metric, np.ndarray, np.ndarray]:
    """Return the summary's metric, the checked rows of `X`, and the centers and fixed places."""
    if not (summary.centers or summary.fixed):
        raise ValueError("the summary has no center to assign points to")
    centers = np.array([*(center.vector for center in summary.centers), *summary.fixed], float)
    metric: Metric = vars(summary)["_metric"]
    return metric, checked_vectors(metric, X, centers.shape[1], vars(summary)["_fields"]), centers


def missing_centers(summary: Summary, k: int | None) -> str | None:
    """Word a warning if the summary has fewer centers than were asked for.

    It is for callers whose users may never look at the summary itself.
    """
    if summary.shortfall.keys() - {NO_GROUP}:
        return f"some groups have too few eligible rows, and lack centers: {summary.shortfall}"
    if k is not None and len(summary.centers) < k:
        return f"the quotas and the eligible rows allow {len(summary.centers)} of {k} centers"
    return None


def kept_centers(summary: Summary) -> Coreset | None:
    """Return a summary's centers with their ages, or None if the user built it by hand.

    A copy made by `dataclasses.replace` may list fewer centers than the original did.
    """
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
