"""Checks a matrix of costs from points to sites, and finds its sites by their names or positions.

An array is never copied, so it may be float32 or a `np.memmap`. `cost_tables.py` reads a matrix
that comes as a table, which takes Arrow.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from beam_fkc._core.lazy_rows import blocks
from beam_fkc._errors import RowError, UsageError
from beam_fkc._options.checks import is_integer
from beam_fkc._options.spelling import canonical_name
from beam_fkc._records.column_names import did_you_mean, listed
from beam_fkc._records.containers import is_sparse, unpacked

#: The names of a matrix's columns, or their numbers if they have none.
Sites = tuple[str, ...] | range

_SHAPE = "a row for each point, and a column for each site"


class Matrix(NamedTuple):
    """Holds checked costs. Entry [i, j] is from point i to site j, and infinity means no way."""

    costs: np.ndarray
    sites: Sites
    has_infinity: bool
    own_rows: np.ndarray | None  #: each site's row, if the points and the sites are the same

    def numbers_by_name(self) -> dict[str, int]:
        """Return each site's column, by the canonical spelling of its name."""
        return {canonical_name(str(name)): number for number, name in enumerate(self.sites)}

    def no_such_site(self, name: Any) -> str:
        """Say that the matrix lacks this site, and which it has."""
        if isinstance(self.sites, range):
            return f"the matrix has no site {name!r}: its sites are 0 to {len(self.sites) - 1}"
        hint = did_you_mean(str(name), self.sites)
        return f"the matrix has no site {name!r}{hint}; its sites are {listed(self.sites)}"

    def numbers_of(self, given: Any) -> np.ndarray:
        """Return the columns that a mask, names or positions stand for.

        Integers are names if any column is named by one, and else positions.
        """
        values = np.asarray(given if hasattr(given, "__array__") else _as_list(given), object)
        if values.ndim > 1 and values.shape[1:] != (1,):
            raise UsageError("with a matrix, give the names or the positions of its columns")
        each = values.reshape(-1).tolist()
        if each and all(isinstance(value, bool | np.bool_) for value in each):
            if len(each) != len(self.sites):
                raise UsageError(f"the mask has {len(each)} values for {len(self.sites)} sites")
            return np.flatnonzero(each)
        known = self.numbers_by_name()
        if not any(map(str.isdecimal, known)) and all(map(is_integer, each)):
            known = {str(number): number for number in range(len(self.sites))}
        for value in each:
            if canonical_name(str(value)) not in known:
                raise UsageError(self.no_such_site(value))
        return np.array([*dict.fromkeys(known[canonical_name(str(v))] for v in each)], np.int64)

    def nearest(self, columns: Sequence[int] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each row, which of these columns is the first to cost least, and its cost."""
        index, cost = np.empty(len(self.costs), np.int64), np.empty(len(self.costs))
        for some in blocks(len(self.costs), len(columns)):
            block = self.costs[some][:, columns]
            index[some], cost[some] = block.argmin(axis=1), block.min(axis=1)
        return index, cost


def checked_matrix(X: Any, sites: tuple[str, ...] | None = None) -> Matrix:
    """Return an array or a list of rows as a matrix. Raise RowError for the first bad cost."""
    if is_sparse(X):
        raise UsageError(
            "a sparse matrix does not say what its absent costs are: give a dense one, with "
            "infinity where there is no way"
        )
    try:
        costs = np.asarray(unpacked(X))
        costs = costs.astype(float) if costs.dtype.kind in "Ob" else costs
    except (TypeError, ValueError):
        raise UsageError(f"a matrix of costs must hold numbers, with {_SHAPE}") from None
    if costs.dtype.kind not in "fiu":
        raise UsageError(f"a matrix of costs must hold numbers, not {costs.dtype}")
    if costs.ndim != 2 or not costs.size:
        cure = ". SciPy's squareform unfolds the result of pdist" * (costs.ndim == 1)
        raise UsageError(f"a matrix of costs needs {_SHAPE}, not the shape {costs.shape}{cure}")
    names, has_infinity = sites or range(costs.shape[1]), False
    for some in blocks(*costs.shape):
        if not (block := costs[some]).min() >= 0:
            row, column = np.argwhere(~(block >= 0))[0].tolist()
            raise RowError(some.start + row, _bad_cost(names[column], float(block[row, column])))
        has_infinity = has_infinity or block.max() == math.inf
    is_own = len(costs) == len(names) and not costs.diagonal().any()
    return Matrix(costs, names, has_infinity, np.arange(len(costs)) if is_own else None)


def _bad_cost(site: str | int, cost: float) -> str:
    if cost < 0:
        return f"the cost to site {site!r} is {cost:g}, and no cost may be negative"
    return (
        f"the cost to site {site!r} is missing, NaN or no number: give a number, or infinity (inf) "
        "if there is no way"
    )


def _as_list(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]
