"""Sticky centers: as many of the last ones as a slightly larger radius allows."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from beam_fkc._options.catalog import QueryOptions
from beam_fkc._options.declare import Options
from beam_fkc.core._solvers.instance import SMALL_K, Instance
from beam_fkc.core._solvers.problem import Solution
from beam_fkc.core._solvers.variant import History, Variant
from beam_fkc.core.coreset import Coreset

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
            if len(old) > SMALL_K:  # Each trial is a traversal.
                return solution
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
    held: defaultdict[tuple[object, ...], list[int]] = defaultdict(list)
    alike = np.flatnonzero(np.isin(coreset.ages, previous.ages))[::-1]
    for row, identity in zip(alike.tolist(), _identities(coreset, alike), strict=True):
        held[identity].append(row)
    rows: list[int] = []
    missing: list[int] = []
    live = np.flatnonzero(previous.ages >= coreset.since)
    for old, identity in zip(live.tolist(), _identities(previous, live), strict=True):
        if held[identity]:
            rows.append(held[identity].pop())
        else:  # The sketch has since dropped it for a newer one.
            rows.append(coreset.points.size + len(missing))
            missing.append(old)
    if missing:
        coreset = Coreset.union([coreset, previous.only(np.array(missing))])
    return coreset, np.array(rows, np.int64)


def _identities(coreset: Coreset, rows: np.ndarray) -> Iterator[tuple[object, ...]]:
    points = coreset.points.take(rows)
    groups = [points.names[code] for code in points.groups.tolist()]
    labels = ([None] * len(rows) if c is None else c.tolist() for c in (points.ids, points.records))
    vectors = map(np.ndarray.tobytes, points.vectors)
    return zip(coreset.ages[rows].tolist(), vectors, groups, *labels, strict=True)
