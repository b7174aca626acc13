"""Places that already serve: a group of their own, all of whose points are centers.

That is a problem of the usual kind with the same optimum, so every guarantee carries over.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from beam_fkc._core.coreset import Coreset
from beam_fkc._core.points import Points
from beam_fkc._core.solvers.instance import Instance
from beam_fkc._core.solvers.problem import Solution
from beam_fkc._core.solvers.variant import Retention, Variant
from beam_fkc._options.catalog import ProblemOptions
from beam_fkc._options.declare import Options

#: No point of a window is this old.
_AGE = np.iinfo(np.int64).min


@dataclass(frozen=True)
class FixedPlaces(Variant):
    places: np.ndarray

    @classmethod
    def of(cls, options: Options) -> "FixedPlaces | None":
        if isinstance(options, ProblemOptions) and options.fixed:
            return cls(np.array(options.fixed))
        return None

    def retain(self, retention: Retention) -> Retention:
        return retention._replace(k=retention.k + len(self.places))

    def extend(self, coreset: Coreset) -> Coreset:
        """The places are the first rows."""
        points, zeros = coreset.points, np.zeros(len(self.places), np.int64)
        times, ids = (None if column is None else zeros for column in (points.times, points.ids))
        places = Points(self.places, zeros.astype(np.int32), points.names, times, ids)
        union = Coreset.union([Coreset.exact(places)._replace(ages=zeros + _AGE), coreset])
        return union._replace(sample=coreset.sample)

    def constrain(self, instance: Instance) -> Instance:
        problem, count = instance.problem, len(self.places)
        group_index = problem.group_index.copy()
        group_index[:count] = len(problem.capacity)
        problem = problem._replace(
            group_index=group_index,
            capacity=np.append(problem.capacity, count),
            least=np.append(problem.least, count),
            k=problem.k + count,
        )
        initial = partial(_or_farthest_first, instance.initial)
        return replace(instance, problem=problem, pinned=np.arange(count), initial=initial)


def _or_farthest_first(
    initial: Callable[[Instance], tuple[Solution, float]], instance: Instance
) -> tuple[Solution, float]:
    """The guaranteed start may put centers beside the places. Going on from them often wins."""
    guaranteed, optimum = initial(instance)
    onward = instance.complete(instance.pinned[:0])
    return min(guaranteed, onward, key=lambda solution: solution.bound), optimum
