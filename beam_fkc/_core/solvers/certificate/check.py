"""The proof that a radius is too small. It is in integers, and holds for any weights from 0."""

import numpy as np

from beam_fkc._core.solvers.problem import Problem, rank_in_group


def falls_short(problem: Problem, weights: np.ndarray, loads: np.ndarray) -> bool:
    """Whether every fair choice leaves more witnesses uncovered than may be.

    `weights` are the witnesses'. `loads` has, for each row, the weight that it may cover.
    """
    needed = np.sort(weights)[::-1][problem.n_outliers :]
    return _heaviest_choice(problem, loads) < sum(needed.tolist())


def _heaviest_choice(problem: Problem, loads: np.ndarray) -> int:
    """Each group gives its `least` heaviest rows, and the heaviest that may join them do."""
    rows = np.flatnonzero(loads)
    rows = rows[np.argsort(-loads[rows])]
    groups = problem.group_index[rows]
    rank = rank_in_group(groups)
    owed, allowed = rank < problem.least[groups], rank < problem.capacity[groups]
    spare = rows[allowed & ~owed][: problem.k - int(problem.least.sum())]
    return sum(loads[rows[owed]].tolist()) + sum(loads[spare].tolist())
