"""Keep the ratio 3 where the start of Jones et al. does not: under a balance, and on a matrix.

The test is that of Hochbaum and Shmoys. For a radius r, take *pivots* such that no site is within r
of two of them, and no other point can join them. If the optimum is r or less, each pivot has a
center of its own within r, in one fair choice. Such a choice has each point within 3r, given the
triangle inequality. So a third of the radius in hand is either refuted, or gives a better choice.
"""

import numpy as np

from beam_fkc._core.geometry.spaces import Pairs
from beam_fkc._core.solve.instance import Instance
from beam_fkc._core.solve.large import match_prefix
from beam_fkc._core.solve.problem import Problem, Solution


def within_three(instance: Instance, solution: Solution, optimum: float) -> tuple[Solution, float]:
    """Return a solution that has the guarantee, and a bound under the optimum that is no less."""
    problem, space = instance.problem, instance.space
    groups = problem.center_groups()
    while solution.radius > 3 * optimum * (1 + 1e-8):
        radius = solution.radius / 3 * (1 - 1e-9)
        pivots = space.packing(problem.needs_cover, groups >= 0, radius, problem.k + 1)
        radii, labels = np.full(len(pivots), radius), groups[space.rows]
        edges = Pairs.concat(list(space.near(pivots, radii, labels, len(problem.capacity))))
        picks = match_prefix(edges, np.full(min(len(pivots), problem.k), np.inf), problem)[0]
        if len(picks) < len(pivots):
            refuted = 0.0 if instance.slack else instance.rounded_inward(radius)
            return solution, max(optimum, refuted)
        # HiGHS's word that there is no such choice cannot be checked, and so raises no bound.
        if (fair := picks if problem.balance is None else _balanced(edges, problem)) is None:
            break
        if (better := instance.complete(fair)).radius >= solution.radius:  # It is no metric.
            break
        solution = better
    return solution, optimum


def _balanced(edges: Pairs, problem: Problem) -> np.ndarray | None:
    """Return a row from each pivot's list, all in one balanced choice; or None if there is none."""
    program, counts = problem.counting().program()
    taken, groups = program.variables(0, np.ones_like(edges.labels)), np.arange(len(counts))
    pivots = np.repeat(np.arange(len(edges.ends)), np.diff(edges.ends, prepend=0))
    program.require(pivots, [taken], [1], 1, 1)
    program.require(np.append(edges.labels, groups), [taken, counts], [1, -1], high=0)
    found = program.solve()
    return None if found is None else edges.rows[found[taken] > 0].astype(np.int64)
