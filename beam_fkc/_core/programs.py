"""Solve small integer programs with HiGHS, and check its answers in integers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beam_fkc._errors import UsageError

#: HiGHS stops after so many nodes of its search. A limit on the time would not give one answer.
_MOST_NODES = 20_000

#: It stands for no limit.
_ENDLESS = 1 << 50


class IntegerProgram:
    """Minimises a sum of whole numbers, each times its cost, under limits on other such sums."""

    def __init__(self) -> None:
        self._variables = np.empty((3, 0), np.int64)  # low, high and cost
        self._limits = np.empty((2, 0), np.int64)  # low and high, by constraint
        self._terms = np.empty((3, 0), np.int64)  # constraint, variable and factor

    def variables(self, low: Any, high: np.ndarray, cost: int = 0) -> np.ndarray:
        """Add a variable for each entry of `high`, and return their numbers."""
        first = self._variables.shape[1]
        self._variables = np.hstack([self._variables, np.broadcast_arrays(low, high, cost)])
        return np.arange(first, first + len(high))

    def require(
        self,
        sums: np.ndarray,
        variables: Sequence[np.ndarray],
        factors: Sequence[int],
        low: Any = -_ENDLESS,
        high: Any = _ENDLESS,
    ) -> None:
        """Hold some sums from `low` to `high`, which are numbers or have an entry for each sum.

        Each array of `variables` has one of the `factors`. `sums` says, for all those variables in
        turn, to which sum each is added.
        """
        count = max(np.size(low) * np.ndim(low), int(sums.max(initial=-1)) + 1)
        each = np.repeat(factors, [len(some) for some in variables])
        terms = sums + self._limits.shape[1], np.concatenate(variables), each
        self._terms = np.hstack([self._terms, terms])
        self._limits = np.hstack([self._limits, [np.broadcast_to(x, count) for x in (low, high)]])

    def solve(self) -> np.ndarray | None:
        """Return the best values that HiGHS finds, or None if no values keep to the limits."""
        import highspy  # It takes a fifth of a second, and most calls never need it.

        solver = highspy.Highs()
        for name, value in {"output_flag": False, "mip_max_nodes": _MOST_NODES}.items():
            solver.setOptionValue(name, value)
        self._pass_to(solver)
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        found = np.rint(solver.getSolution().col_value).astype(np.int64)
        if not self._holds(found):
            raise UsageError(
                "it could not be decided whether the quotas of balance can be met: widen some of "
                "them to ranges"
            )
        return found

    def _pass_to(self, solver: Any) -> None:
        (low, high, cost), limits = self._variables.astype(float), self._limits.astype(float)
        limits[np.abs(limits) == _ENDLESS] *= np.inf
        sums, variables, factors = self._terms[:, np.argsort(self._terms[0], kind="stable")]
        starts, numbers = sums.searchsorted(np.arange(limits.shape[1])), np.arange(len(low))
        solver.addVars(len(low), low, high)
        solver.changeColsCost(len(low), numbers, cost)
        solver.changeColsIntegrality(len(low), numbers, np.ones(len(low), np.uint8))
        solver.addRows(len(starts), *limits, len(sums), starts, variables, factors.astype(float))

    def _holds(self, values: np.ndarray) -> bool:
        (low, high, _), (sums, variables, factors) = self._variables, self._terms
        if len(values) != len(low) or ((values < low) | (values > high)).any():
            return False
        np.add.at(totals := np.zeros_like(self._limits[0]), sums, factors * values[variables])
        return bool(((self._limits[0] <= totals) & (totals <= self._limits[1])).all())
