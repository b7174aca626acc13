"""Local search at a cost that is near linear in the centers and in the rows.

It asks for a cover at a target under the best radius so far. Only *witnesses* must be covered, and
only *candidates* may become centers. Each round swaps centers until the witnesses are covered, then
measures all the rows, and makes witnesses of those that are not.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from beam_fkc._core.distance import MetricSpec, from_rdist, to_rdist
from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.solvers.large.sample import net_and_candidates
from beam_fkc._core.solvers.large.space import Space
from beam_fkc._core.solvers.large.swaps import cover_witnesses, new_choice
from beam_fkc._core.solvers.large.witnesses import Witnesses
from beam_fkc._core.solvers.problem import Problem, SearchPlan, Solution, after_outliers
from beam_fkc._core.solvers.progress import Progress

_FIRST_STRIDE, _LAST_STRIDE = 0.12, 0.01  # how far under the best radius the target lies
_RETREAT = 0.4  # of the way back to the best radius, when a target is out of reach
_SWAP_WORK = 300  # entries of the graph, for each center, that cost as much as a scan of the rows
_ROUND_COST = 0.15  # in scans, for a round that changes nothing
_OVERTIME = 2.5  # times the budget, to reach the target in hand: little is gained until then
_FEW_CENTERS = 32
_MOST_SWAP_WORK = 1 << 26  # in one call, so that signals are soon heard


class _Budget(NamedTuple):
    """What an effort buys. A scan finds each row's nearest center, as a traversal does."""

    scans: float  #: no lower target is set after so many
    scans_per_target: float  #: spent on swaps, before a target counts as out of reach
    net: int  #: the most witnesses to start with
    spacing: float  #: of those, as a share of the radius
    per_cell: int  #: candidates near each of them

    @staticmethod
    def of(effort: float, k: int, size: int, coordinates: int) -> "_Budget":
        """`size` counts centers and outliers.

        A larger problem gets up to six times the scans, since it converges more slowly. So does
        one with few centers, since each of its swaps moves a large share of the rows.
        """
        least = 3.0 if k <= _FEW_CENTERS else 0.65
        level = effort * min(max((size * coordinates / 7e6) ** 0.25, least), 3.75)
        return _Budget(
            scans=3.5 * level,
            scans_per_target=level**0.5,
            net=1 + int(min(3 * level, 16) * size),
            spacing=max(0.35 / level**0.4, 0.15),
            per_cell=min(round(3 * level**0.3), 32) or 1,
        )


class LocalSearch:
    def __init__(
        self,
        space: Space,
        problem: Problem,
        start: Solution,
        margin: np.ndarray,
        plan: SearchPlan,
        effort: float,
    ) -> None:
        self._space, self._plan, self._n_outliers = space, plan, problem.n_outliers
        self._margin, self._widest_margin = margin, float(margin.max())
        self._size = len(start.centers) + problem.n_outliers
        self._budget = budget = _Budget.of(
            effort, len(start.centers), self._size, space.coords.size
        )
        self._spent, self._step = 0.0, 0
        self._best = start.centers
        self._least = after_outliers(start.min_dist + margin, problem.n_outliers)

        spacing = budget.spacing * self._least
        self._net, is_candidate, shrinkage = net_and_candidates(
            space, problem, budget.net, spacing, budget.per_cell
        )
        self._stride = min(max(shrinkage / 2, 4 * _LAST_STRIDE), _FIRST_STRIDE)
        is_candidate[start.centers] = True
        candidates = space.subset(np.flatnonzero(is_candidate.take(space.rows)))
        self._rows, number = candidates.rows, np.empty(len(margin), np.int64)
        number[self._rows] = np.arange(len(self._rows))
        self._choice = new_choice(
            problem.group_index[self._rows],
            number[start.centers],
            problem,
            plan.move_penalty,
        )
        self._witnesses = Witnesses(candidates, margin)
        # Rows that are much farther than the radius need not be told apart.
        self._centers, self._limit = self._rows[self._choice.center], 1.5 * self._least
        self._coverage = space.cover(self._centers, self._limit)

    def run(self) -> np.ndarray:
        """The best centers found."""
        witnesses, budget, first_stride = self._witnesses, self._budget.scans, self._stride
        witnesses.add(self._net, self._least, share=0.25)
        self._aim(self._least * (1 - self._stride))
        with Progress("improving the centers", _OVERTIME * budget) as progress:
            while self._spent < _OVERTIME * budget:
                progress.show(self._spent)
                if not witnesses.add(self._next_witnesses(), self._least):
                    break
                # No smaller radius lets the candidates cover enough of the witnesses.
                floor = after_outliers(witnesses.nearest[: witnesses.count], self._n_outliers)
                if (target := max(self._target, floor * (1 + 1e-6))) >= self._least:
                    break
                if not self._swap(target):
                    if self._spent > budget and self._stride < first_stride:
                        break
                    self._retreat(target)
                elif self._measure() and self._spent < budget:
                    self._aim(min(target, self._least * (1 - self._stride)))
        return self._best

    def _aim(self, target: float) -> None:
        self._target = min(max(target, self._plan.least_target), self._plan.most_target)
        self._missed: list[int] = []  # how many rows were uncovered before each round at it

    def _retreat(self, target: float) -> None:
        self._stride = max(self._stride / 2, _LAST_STRIDE)
        self._aim(target + (self._least - target) * _RETREAT)

    def _next_witnesses(self) -> np.ndarray:
        """The target is too low if the swaps keep uncovering about as many rows as they cover."""
        rows = self._uncovered(self._target)
        if len(self._missed) > 1 and len(rows) > max(0.7 * self._missed[-1], self._size / 20):
            self._retreat(self._target)
            rows = self._uncovered(self._target)
        self._missed.append(len(rows))
        return rows

    def _uncovered(self, target: float) -> np.ndarray:
        """Rows that are not covered, nor witnesses yet; if many, the farthest of each cell."""
        rows, needs, owners = self._far(target)
        new = self._witnesses.number[rows] < 0
        if np.count_nonzero(new) <= 2 * self._size:
            return rows[new]
        k = len(self._centers)
        found = np.full((k, 2 * (self._size // k)), -1)
        _farthest_by_cell(rows[new], needs[new], owners[new], found)
        return found[found >= 0]

    def _swap(self, target: float) -> bool:
        """Cover the witnesses at `target`, or leave the centers as they were."""
        choice, witnesses, scan = self._choice, self._witnesses, _SWAP_WORK * self._size
        before = choice.center.copy(), choice.tabu_until.copy()
        graph, weight = witnesses.graph(target, self._least), witnesses.weight[: witnesses.count]
        covered, left = False, int(scan * self._budget.scans_per_target) + 1
        while left > 0 and not covered:
            covered, self._step, work = cover_witnesses(
                graph, choice, weight, self._n_outliers, self._step, min(left, _MOST_SWAP_WORK)
            )
            left, self._spent = left - work, self._spent + work / scan
        self._spent += _ROUND_COST
        if not covered:
            choice.center[:], choice.tabu_until[:] = before
        return covered

    def _measure(self) -> bool:
        """Bring the coverage up to date. True if the centers are the best so far."""
        centers = self._rows[self._choice.center]
        changed, self._centers = centers != self._centers, centers
        if (share := np.count_nonzero(changed) / len(centers)) < 0.4:
            self._space.recover(self._coverage, centers, changed, self._limit)
        else:
            self._coverage = self._space.cover(centers, self._limit)
        self._spent += min(1.0, 2 * share)
        for radius in (0.8 * self._least, 0.0):
            if len(needs := self._far(radius)[1]) > self._n_outliers:
                break
        reached = after_outliers(needs, self._n_outliers)
        if better := reached < self._least:
            self._best, self._least = centers, reached
        return better

    def _far(self, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that need `radius` or more, what they need, and their nearest centers."""
        space, (min_dist, owner, _) = self._space, self._coverage
        positions, needs = np.empty(len(owner), np.int64), np.empty(len(owner))
        limits = radius, max(radius - self._widest_margin, 0.0)
        count = _list_far(
            space.metric.spec, min_dist, space.rows, self._margin, *limits, positions, needs
        )
        return space.rows[positions[:count]], needs[:count], owner[positions[:count]]


@jit_entry
def _list_far(
    spec: MetricSpec,
    min_dist: np.ndarray,
    rows: np.ndarray,
    margin: np.ndarray,
    radius: float,
    least_distance: float,
    positions: np.ndarray,
    needs: np.ndarray,
) -> int:
    count, least = 0, to_rdist(spec, least_distance)
    for position in range(len(rows)):
        if min_dist[position] >= least * (1 - 1e-9):
            positions[count] = position
            needs[count] = from_rdist(spec, min_dist[position]) + margin[rows[position]]
            count += needs[count] >= radius
    return count


@jit_entry
def _farthest_by_cell(
    rows: np.ndarray, needs: np.ndarray, owners: np.ndarray, found: np.ndarray
) -> None:
    """A hash deals each cell's rows over that cell's line of `found`, and the farthest stay."""
    most, width = np.zeros(found.shape), uint64(found.shape[1])
    for point in range(len(rows)):
        cell, column = owners[point], (uint64(rows[point] * 2654435761) >> uint64(16)) % width
        if needs[point] > most[cell, column]:
            most[cell, column], found[cell, column] = needs[point], rows[point]
