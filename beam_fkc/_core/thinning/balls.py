"""Covering many balls with a few, by farthest-first traversal on distance plus radius."""

import numpy as np

from beam_fkc._core.distance import MetricSpec, from_rdist, rdist
from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.thinning.nearest import Candidates, Embedded

#: Balls may be this much wider than their number allows, which leaves room for later ones.
_SLACK = 1.1

#: One call of the kernel compares at most about this many coordinates.
_COORDINATES = 2**28


def choose_centers(table: Embedded, rows: np.ndarray, radii: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of these rows, such that the others' balls are near. `radii` is by row."""
    rows = rows[np.lexsort((-rows, -radii[rows]))]  # Wide balls first, and then new points.
    radius = np.maximum(radii[rows], 0.0)
    if 0 < (balls := int((radii[rows[:most]] >= 0).sum())) < len(rows):
        # No ball is ever narrowed, so what fits into the widest radius needs no center of its own.
        _, distances = Candidates(table, rows[:balls]).nearest(rows[balls:])
        needed = np.concatenate([np.ones(balls, bool), distances + radius[balls:] > radius[0]])
        rows, radius = rows[needed], radius[needed]

    reach = np.full(len(rows), np.inf)
    picks, reaches = np.empty(most + 1, np.int64), np.zeros(most + 1)
    step = 1 + _COORDINATES // (len(rows) * (table.coords.shape[1] + 16))
    for start in range(0, most + 1, step):
        part = slice(start, start + step)
        table.metric.run(_traverse, table.coords, rows, radius, reach, picks[part], reaches[part])
    return rows[picks[reaches > max(radius[0], _SLACK * reaches[-1])]]


@jit_entry
def _traverse(
    spec: MetricSpec,
    coords: np.ndarray,
    rows: np.ndarray,
    radius: np.ndarray,
    reach: np.ndarray,
    picks: np.ndarray,
    reaches: np.ndarray,
) -> None:
    """Pick the ball that reaches farthest from those picked, again and again.

    `reach` is each ball's radius plus its distance from them, and 0 once it is picked. `reaches`
    gets that of each pick, and is left as it is once the widest radius, the first, covers all.
    """
    for number in range(len(picks)):
        pick = 0
        for ball in range(len(rows)):
            if reach[ball] > reach[pick]:
                pick = ball
        if reach[pick] <= radius[0]:
            return
        picks[number], reaches[number], reach[pick] = pick, reach[pick], 0.0
        for ball in range(len(rows)):
            if reach[ball] > radius[0]:
                distance = from_rdist(spec, rdist(spec, coords, rows[pick], rows[ball]))
                reach[ball] = min(reach[ball], distance + radius[ball])
