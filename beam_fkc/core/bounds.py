"""From distances on a coreset to what is certain of its whole window."""

import math

import numpy as np

from beam_fkc.core.compiled import kernel
from beam_fkc.core.distance import Gauge, expand
from beam_fkc.core.ladder import ALONE


@kernel
def radius_bound(gauge: Gauge, cover: np.ndarray, gap: np.ndarray) -> float:
    """No point of the window is farther from a center, given each coreset point's reduced `gap`.

    A dropped point is within `spread` of its attractor, which is within `offset` of each point of
    its cell.
    """
    anchor, bound = np.empty(len(gap)), 0.0
    for row in range(len(gap)):
        anchor[row] = math.inf
    for row in range(len(gap)):
        distance, cell = expand(gauge, gap[row]), cover[row].cell
        anchor[cell] = min(anchor[cell], distance + cover[row].offset)
        bound = max(bound, distance)
    for row in range(len(gap)):
        if cover[row].spread >= 0:
            bound = max(bound, anchor[cover[row].cell] + cover[row].spread)
    return bound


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
