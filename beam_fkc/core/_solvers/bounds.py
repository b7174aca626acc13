"""From distances on a coreset to what is certain of its whole window."""

import math

import numpy as np

from beam_fkc.core._sliding.ladder import ALONE
from beam_fkc.core._solvers.problem import radius_of
from beam_fkc.core.compiled import kernel
from beam_fkc.core.distance import Gauge, expand


@kernel
def radius_bound(
    gauge: Gauge, cover: np.ndarray, reduced: np.ndarray, spare: int
) -> tuple[np.ndarray, float, float]:
    """Each coreset point's true gap; the radius on the coreset; and a bound on the window's.

    Both leave `spare` points out. A dropped point is never one of them: it is within `spread` of
    its attractor, which is within `offset` of each point of its cell. It was dropped for at least
    `spare + 1` newer points, so if its cell has fewer now, it has expired.
    """
    gap, anchor, held = np.empty(len(cover)), np.empty(len(cover)), np.zeros(len(cover))
    for row in range(len(gap)):
        gap[row], anchor[row] = expand(gauge, reduced[row]), math.inf
    for row in range(len(gap)):
        cell = cover[row].cell
        held[cell] += 1
        anchor[cell] = min(anchor[cell], gap[row] + cover[row].offset)
    bound = radius = radius_of(gap, np.empty(spare + 1))
    for row in range(len(gap)):
        if cover[row].spread >= 0 and held[cover[row].cell] > spare:
            bound = max(bound, anchor[cover[row].cell] + cover[row].spread)
    return gap, radius, bound


@kernel
def margins(cover: np.ndarray) -> tuple[np.ndarray, float]:
    """How far past each point the dropped ones likely lie, and the most that any can be from it."""
    spread, margin, slack = np.empty(len(cover)), np.empty(len(cover)), 0.0
    for row in range(len(cover)):
        spread[row] = ALONE
    for row in range(len(cover)):
        spread[cover[row].cell] = max(spread[cover[row].cell], cover[row].spread)
    for row in range(len(cover)):
        reach = spread[cover[row].cell]
        margin[row] = max(0.0, reach - cover[row].offset) / 3
        if reach >= 0:
            slack = max(slack, reach + cover[row].offset)
    return margin, slack
