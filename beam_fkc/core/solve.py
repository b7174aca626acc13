"""The second half of the paper's Query: fair centers of a coreset, or of a whole point set."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beam_fkc.core.bounds import margins, radius_bound
from beam_fkc.core.config import Config
from beam_fkc.core.coreset import Coreset
from beam_fkc.core.intake import to_points
from beam_fkc.core.jones import fill, jones
from beam_fkc.core.points import Group, Points
from beam_fkc.core.polish import polish as polish_centers
from beam_fkc.core.problem import Problem, distances_from, lay_out
from beam_fkc.core.summary import Summary, centers_of

#: The polish takes this many steps for each center, or one for each point if that is fewer.
_STEPS = 14


class Answer(NamedTuple):
    centers: Points
    radius_bound: float
    optimum_bound: float
    shortfall: dict[Group, int]

    def summary(self) -> Summary:
        return Summary(centers_of(self.centers), *self[1:])


def solve(
    X: Any,
    groups: Any,
    quotas: Mapping[Any, int],
    *,
    metric: Any = "euclidean",
    solver: str = "jones",
    scale: Sequence[float] | None = None,
    polish: bool = True,
) -> Summary:
    """Fair centers of all the rows of `X`, within 3 times the optimum. Ids are row numbers.

    >>> summary = solve([[0.0], [1.0], [9.0], [10.0]], ["a", "b", "a", "a"], {"a": 1, "b": 1})
    >>> sorted(center.group for center in summary.centers), round(summary.radius_bound, 6)
    (['a', 'b'], 1.0)
    """
    config = Config.of(quotas, metric=metric, solver=solver, scale=scale)
    points = to_points(config, X, groups, None, None, 0)
    return solve_coreset(Coreset.exact(points), config, polish).summary()


def solve_coreset(coreset: Coreset, config: Config, polish: bool = True) -> Answer:
    points, cover = coreset
    metric, slots, quotas = config.metric, config.slots(points), config.slot_quotas
    due = np.minimum(np.bincount(slots, minlength=len(quotas)), quotas)
    lacking = zip(config.names, (quotas - due).tolist(), strict=True)
    shortfall = {name: lack for name, lack in lacking if lack and name is not None}
    if not due.any():
        return Answer(points.take(slice(0)), math.inf if points.size else 0.0, 0.0, shortfall)

    coords = metric.embed(points.vectors)
    problem = Problem(coords, lay_out(metric.gauge, coords), slots, due)
    margin, slack = margins(cover)
    picks, optimum = metric.run(jones, problem, slack)
    if config.solver == "chen":
        from beam_fkc.core.chen import chen  # networkx is slow to import

        picks = chen(partial(metric.run, distances_from, problem), slots, due)
    centers, gap = metric.run(fill, problem, picks)
    bound = radius_bound(metric.gauge, cover, gap)
    if polish and bound > optimum:
        steps = min(_STEPS * len(centers), points.size) + 16
        picks = metric.run(polish_centers, problem, centers, margin, bound, steps)
        polished, gap = metric.run(fill, problem, picks)
        if (lowered := radius_bound(metric.gauge, cover, gap)) <= bound:
            centers, bound = polished, lowered
    centers.sort()
    dimensions = coords.shape[1]
    return Answer(
        points.take(centers),
        bound + metric.rounding(bound, dimensions),
        max(0.0, optimum - metric.rounding(2 * (optimum + slack), dimensions)),
        shortfall,
    )
