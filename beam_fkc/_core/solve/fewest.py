"""Find as few centers as can be that cover every point within a given radius.

Farthest-first traversal gives enough. Their number is then lowered by bisection, in which a local
search at that radius decides each trial. The certificate refutes smaller numbers.
"""

import math

import numpy as np

from beam_fkc._core.solve.certificate import fewest_unrefuted
from beam_fkc._core.solve.instance import Instance
from beam_fkc._core.solve.problem import Solution
from beam_fkc._errors import DataError, RowError

#: A trial takes away this share of the centers that may be spare. A failure costs the most.
_ADVANCE = 0.35

#: The share of the effort for a trial that is not the last, and the share of the centers that the
#: bisection may leave in doubt.
_TRIAL_EFFORT, _PRECISION = 0.25, 0.002


def fewest_centers(instance: Instance, radius: float) -> tuple[Solution, int]:
    """Return centers that cover within `radius`, and a number of centers that no fewer can do so.

    Both count the fixed places. The problem's k must be all that its groups can give, and changes.
    """
    radius += instance.rounding(radius)
    target, effort, most = np.nextafter(radius, math.inf), instance.effort, instance.k
    plan = instance.plan._replace(least_target=target, most_target=target)

    def trial(k: int, picks: np.ndarray, own_effort: float) -> Solution:
        instance.problem, instance.effort = instance.problem._replace(k=k), own_effort
        solution = instance.complete(picks)
        return solution if solution.radius <= radius else instance.polish(solution, plan)

    least = max(len(instance.pinned), 1)
    best = trial(least, np.empty(0, np.int64), 0)
    while best.radius > radius and instance.k < most:
        best = trial(min(2 * instance.k, most), best.centers, 0)
    if best.radius > radius and (best := trial(most, best.centers, max(effort, 1))).radius > radius:
        raise _out_of_reach(instance, best, radius)
    bound = _packing_bound(instance, radius, least)
    failed = bound - 1
    while (gap := len(best.centers) - failed) > max(1, _PRECISION * failed):
        k = len(best.centers) - math.ceil(_ADVANCE * (gap - 1))
        kept = np.linspace(0, len(best.centers), k, endpoint=False).astype(np.int64)
        share = 1 if k + 1 == len(best.centers) else _TRIAL_EFFORT
        solution = trial(k, best.centers[kept], share * effort)
        best, failed = (solution, failed) if solution.radius <= radius else (best, k)
    instance.problem, instance.effort = instance.problem._replace(k=len(best.centers)), effort
    return best, fewest_unrefuted(instance, best, radius, bound)


def _packing_bound(instance: Instance, radius: float, least: int) -> int:
    """Count points of which no two can share a center, less those that may be left out."""
    problem, wider = instance.problem, radius + instance.rounding(4 * radius)
    most = problem.k + problem.n_outliers
    pivots = instance.space.packing(problem.needs_cover, problem.center_groups() >= 0, wider, most)
    return max(len(pivots) - problem.n_outliers, least)


def _out_of_reach(instance: Instance, best: Solution, radius: float) -> DataError:
    """Word the error for a radius that no choice was found to reach, and name a row."""
    problem, space = instance.problem, instance.space
    to_any = np.empty(len(space.rows))
    to_any[space.rows] = space.cover(np.flatnonzero(problem.center_groups() >= 0)).min_dist
    to_any = np.where(problem.needs_cover, instance.metric.from_rdists(to_any), 0.0)
    if problem.radius(to_any) <= radius:
        return DataError(
            f"no choice within the quotas was found to reach a radius of {radius:g}: the best "
            f"reaches {instance.metric.reported(best.radius):g}. Raise the radius or the quotas"
        )
    row, ids = int(to_any.argmax()), instance.coreset.points.ids
    assert ids is not None
    return RowError(
        int(ids[row]),
        f"it is {instance.metric.reported(to_any[row]):g} from all that may be "
        f"centers, which is past the radius of {radius:g}: raise the radius, or allow outliers",
    )
