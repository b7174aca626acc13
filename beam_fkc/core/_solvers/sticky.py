"""Sticky centers: as many of the last ones as a slightly larger radius allows."""

from dataclasses import dataclass

import numpy as np

from beam_fkc._options.catalog import QueryOptions
from beam_fkc._options.declare import Options
from beam_fkc.core._solvers.instance import Instance, Solution
from beam_fkc.core._solvers.variant import History, Variant
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.points import Points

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
        coreset, old = _with_previous(instance.coreset, history.centers)
        if coreset is not instance.coreset:  # Those that return are covered by their cells.
            instance = history.prepare(coreset)
            solution = instance.complete(solution.centers)
        return instance, self._nearest_to(old, instance, solution)

    def _nearest_to(self, old: np.ndarray, instance: Instance, fresh: Solution) -> Solution:
        """A solution whose radius and bound are within the fraction of the fresh one's."""
        group_index, most = instance.problem.group_index, 1 + self.fraction

        def good(solution: Solution) -> bool:
            return solution.bound <= most * fresh.bound and solution.radius <= most * fresh.radius

        def restored(solution: Solution) -> Solution:
            """A search moves some centers that it need not have: put those back."""
            for row in old[~np.isin(old, solution.centers)].tolist():
                alike = group_index[solution.centers] == group_index[row]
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
                target = (1 + share * self.fraction) * objective
                plan = instance.plan._replace(
                    least_target=target, most_target=target, move_penalty=_MOVE_PENALTY
                )
                repaired = instance.polish(repaired, plan if target else None)
        solutions = [restored(solution) for solution in (repaired, fresh) if good(solution)]
        return max(solutions, key=lambda solution: np.isin(solution.centers, old).sum())


def _with_previous(coreset: Coreset, previous: Coreset) -> tuple[Coreset, np.ndarray]:
    """The coreset with the previous centers that are still in the window, and their rows in it."""
    rows: list[int] = []
    missing: list[int] = []
    for old in np.flatnonzero(previous.ages >= coreset.since).tolist():
        alike = np.flatnonzero(coreset.ages == previous.ages[old]).tolist()
        wanted = _identity(previous.points, old)
        same = (r for r in alike if r not in rows and _identity(coreset.points, r) == wanted)
        if (row := next(same, None)) is None:  # The sketch has since dropped it for a newer one.
            row = coreset.points.size + len(missing)
            missing.append(old)
        rows.append(row)
    if missing:
        coreset = Coreset.union([coreset, previous.only(np.array(missing))])
    return coreset, np.array(rows, np.int64)


def _identity(points: Points, row: int) -> tuple[object, ...]:
    labels = (None if column is None else column[row] for column in (points.ids, points.records))
    return points.vectors[row].tobytes(), points.names[points.groups[row]], *labels
