"""Sticky centers: as many of the last ones as a slightly larger radius allows."""

from dataclasses import dataclass, replace

import numpy as np

from beam_fkc._core.solvers.instance import SMALL_K, Instance
from beam_fkc._core.solvers.problem import Solution
from beam_fkc._core.solvers.variant import History, Variant
from beam_fkc._options.catalog import QueryOptions
from beam_fkc._options.declare import Options

_MOVE_PENALTY = 2


@dataclass(frozen=True)
class Sticky(Variant):
    fraction: float

    @classmethod
    def of(cls, options: Options) -> "Sticky | None":
        if isinstance(options, QueryOptions) and options.sticky is not None:
            return cls(options.sticky)
        return None

    def revise(
        self, instance: Instance, solution: Solution, history: History
    ) -> tuple[Instance, Solution]:
        if history.centers is None:
            return instance, solution
        coreset, old = instance.coreset.including(history.centers)
        if coreset is not instance.coreset:  # Those that return are covered by their cells.
            instance = history.prepare(coreset)
            solution = instance.complete(solution.centers)
        most, radius = 1 + self.fraction, solution.radius
        if history.typical is not None:  # The old centers have used that allowance already.
            most, radius = most * (1 + history.typical), instance.radius_to_keep(solution)
        solution = self._nearest_to(old, instance, solution, most, radius)
        pinned = np.union1d(instance.pinned, np.intersect1d(old, solution.centers))
        return replace(instance, pinned=pinned), solution

    def _nearest_to(
        self, old: np.ndarray, instance: Instance, fresh: Solution, most: float, radius: float
    ) -> Solution:
        """A solution within `most` times the fresh one's bound, and as many times `radius`."""

        def good(solution: Solution) -> bool:
            return solution.bound <= most * fresh.bound and solution.radius <= most * radius

        def restored(solution: Solution) -> Solution:
            """A search moves some centers that it need not have: put those back."""
            if len(old) > SMALL_K:  # Each trial is a traversal.
                return solution
            for row in old[~np.isin(old, solution.centers)].tolist():
                alike = instance.problem.replaceable(solution.centers, row)
                for center in np.flatnonzero(alike & ~np.isin(solution.centers, old)).tolist():
                    picks = solution.centers.copy()
                    picks[center] = row
                    if good(trial := instance.complete(picks)):
                        solution = trial
                        break
            return solution

        repaired = instance.complete(old)
        if good(repaired):
            return repaired
        objective = instance.objective(fresh)
        for share in (1, 0.5, 0):  # The search only estimates the bound, so it may have to aim low.
            if not good(repaired):
                target = (1 + share * (most - 1)) * objective
                plan = instance.plan._replace(
                    least_target=target, most_target=target, move_penalty=_MOVE_PENALTY
                )
                repaired = instance.polish(repaired, plan if target else None)
        solutions = [restored(solution) for solution in (repaired, fresh) if good(solution)]
        return max(solutions, key=lambda solution: np.isin(solution.centers, old).sum())
