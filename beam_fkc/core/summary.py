"""What a query returns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from beam_fkc.core._solvers.problem import Problem, distances_from
from beam_fkc.core._validation import checked_vectors
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.metrics import METRICS, Metric
from beam_fkc.core.points import Group, Points


class Answer(NamedTuple):
    """A summary by columns."""

    kept: Coreset  #: the centers, as a later solve needs them in order to keep them
    outliers: Points
    radius_bound: float
    optimum_bound: float
    quotas: dict[Group, int]
    shortfall: dict[Group, int]

    @property
    def centers(self) -> Points:
        return self.kept.points


@dataclass(frozen=True, slots=True)
class Center:
    """A point of the window: one that stands for those near it, or an outlier."""

    id: int | str
    group: Group
    vector: tuple[float, ...]
    timestamp: float | None  #: epoch seconds, if the point came with a time


@dataclass(frozen=True)
class Summary:
    """Fair centers, oldest first, with a certificate of their quality.

    Every point of the window but the `outliers` is within `radius_bound` of a center, and no fair
    choice of centers has a radius under `optimum_bound`. `shortfall` maps each group with fewer
    points than its entry in `quotas` to the number of centers that it lacks.
    """

    centers: tuple[Center, ...]
    radius_bound: float
    optimum_bound: float
    shortfall: dict[Group, int]
    outliers: tuple[Center, ...] = ()
    quotas: dict[Group, int] = field(default_factory=dict, compare=False)

    # Not fields, so that they stay out of `repr` and `dataclasses.asdict`.
    _metric = METRICS["euclidean"]
    _kept: ClassVar[Coreset | None] = None

    @staticmethod
    def of(answer: Answer, metric: Metric) -> "Summary":
        summary = Summary(
            _listed(answer.centers),
            answer.radius_bound,
            answer.optimum_bound,
            answer.shortfall,
            _listed(answer.outliers),
            dict(answer.quotas),
        )
        vars(summary).update(_metric=metric, _kept=answer.kept)
        return summary

    def assign(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `X`, the place in `centers` of the nearest one, and its distance."""
        if not self.centers:
            raise ValueError("the summary has no center to assign points to")
        centers = np.array([center.vector for center in self.centers])
        vectors = checked_vectors(self._metric, X, centers.shape[1])
        coords = self._metric.embed(np.concatenate([vectors, centers]))
        problem = Problem(
            coords, coords, np.empty(0, np.int32), np.empty(0, np.int64), 0, np.empty(0, bool)
        )
        nearest, least = np.zeros(len(vectors), np.int64), np.full(len(vectors), np.inf)
        for place in range(len(centers)):
            distance = self._metric.run(distances_from, problem, len(vectors) + place)[: len(least)]
            nearest[distance < least] = place
            np.minimum(least, distance, out=least)
        return nearest, least


def _listed(points: Points) -> tuple[Center, ...]:
    if not points.size:
        return ()
    assert points.ids is not None
    times = [None] * points.size if points.times is None else (points.times / 1e6).tolist()
    groups = [points.names[code] for code in points.groups.tolist()]
    vectors = map(tuple, points.vectors.tolist())
    return tuple(map(Center, points.ids.tolist(), groups, vectors, times))
