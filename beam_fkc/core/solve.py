"""The second half of the paper's Query: fair centers of a coreset, or of a whole point set."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from beam_fkc.core._config import Config
from beam_fkc.core._solvers.instance import Instance
from beam_fkc.core._solvers.sticky import steady, with_previous
from beam_fkc.core._validation import to_points
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.summary import Answer, Summary

_NO_ROWS = np.empty(0, np.int64)


def solve(
    X: Any,
    groups: Any,
    quotas: Mapping[Any, int],
    *,
    metric: Any = "euclidean",
    solver: str = "jones",
    scale: Sequence[float] | None = None,
    outliers: int = 0,
    polish: bool = True,
) -> Summary:
    """Fair centers of all the rows of `X`, within 3 times the optimum. Ids are row numbers.

    With `outliers`, that many points may be left out, and the guarantee is 29 times.

    >>> summary = solve([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "a"], {"a": 1, "b": 1})
    >>> sorted(center.group for center in summary.centers), round(summary.radius_bound, 6)
    (['a', 'b'], 1.0)
    """
    config = Config.of(quotas, metric=metric, solver=solver, scale=scale, outliers=outliers)
    points = to_points(config, X, groups, None, None, 0)
    return Summary.of(solve_coreset(Coreset.exact(points), config, polish), config.metric)


def solve_coreset(
    coreset: Coreset,
    config: Config,
    polish: bool = True,
    previous: Coreset | None = None,
    sticky: float | None = None,
) -> Answer:
    """`previous` is the `kept` of the last answer from the same sketches."""
    config = config.for_sizes(coreset.sizes)
    quotas, size = config.slot_quotas, coreset.points.size
    due = np.minimum(np.bincount(config.slots(coreset.points), minlength=len(quotas)), quotas)
    lacking = zip(config.names, (quotas - due).tolist(), strict=True)
    shortfall = {name: lack for name, lack in lacking if lack and name is not None}
    if not due.any():
        nothing = coreset.only(_NO_ROWS)
        bound = math.inf if size else 0.0
        return Answer(nothing, nothing.points, bound, 0.0, config.quotas, shortfall)

    instance = Instance(coreset, config, due)
    choice, optimum = instance.start()
    if polish:
        choice = instance.polish(choice)
    if previous is not None and sticky is not None:
        coreset, old = with_previous(coreset, previous)
        if coreset.points.size > size:  # A point that returns is no outlier: its cell covers it.
            instance = Instance(coreset, config, due)
            if config.outliers:
                instance.start()  # finds the strays
            choice = instance.complete(choice.centers)
        choice = steady(instance, choice, old, sticky)
    left_out = np.flatnonzero(choice.gap > choice.bound) if config.outliers else _NO_ROWS
    return Answer(
        coreset.only(coreset.oldest_first(choice.centers)),
        coreset.points.take(coreset.oldest_first(left_out)),
        choice.bound + instance.rounding(choice.bound),
        optimum,
        config.quotas,
        shortfall,
    )
