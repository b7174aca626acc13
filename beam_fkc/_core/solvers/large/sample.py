"""An even sample of the space that the points fill, however unevenly they fill it."""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.solvers.large.space import Eligible, Space
from beam_fkc._core.solvers.problem import Problem

_FEW_CELLS = 128

#: Twice the points bring the spacing down by less than this beyond about 14 dimensions.
_STALLED = 0.05


class NetSample(NamedTuple):
    net: np.ndarray  #: rows
    is_candidate: np.ndarray  #: bool, by row
    shrinkage: float  #: the share of the spacing that the second half of the net took off


def net_and_candidates(
    space: Space, problem: Problem, most: int, spacing: float, per_cell: int
) -> NetSample:
    """A farthest-first net, and the rows that a search may make centers.

    The net ends at `most` rows or at `spacing`, and each of its cells gives `per_cell` candidates.
    In high dimension the spacing hardly falls. The net then ends early, and its cells give more.
    """
    cells, anyone = space.cover(np.empty(0, np.int64)), Eligible.of_any_group(~problem.avoided)
    k = problem.k
    net, apart = space.traverse(cells, anyone, 0, min(k, most))
    wanted, most_candidates = per_cell * _FEW_CELLS, per_cell * max(16 * k, 2 * _FEW_CELLS)
    while 0 < len(net) < most and apart[-1] > spacing:
        more, gaps = space.traverse(cells, anyone, len(net), min(most - len(net), k // 2 + 16))
        net, apart = np.concatenate([net, more]), np.concatenate([apart, gaps])
        if not len(more):
            break
        if len(net) >= max(2 * k, _FEW_CELLS) and _shrinkage(apart) < _STALLED:
            wanted = 2 * most
            break
    groups, chosen = problem.center_groups(), np.zeros(len(space.rows), bool)
    per_cell = max(per_cell, wanted // max(len(net), 1))
    _sample_cells(cells.owner, groups.take(space.rows), per_cell, len(net) + 1, chosen)
    rows = np.union1d(space.rows[chosen], net[groups[net] >= 0])
    mask = np.zeros_like(chosen)
    mask[rows[:: len(rows) // most_candidates + 1]] = True
    return NetSample(net, mask, _shrinkage(apart))


def _shrinkage(apart: np.ndarray) -> float:
    half = apart[len(apart) // 2] if len(apart) > 2 else 0.0
    return float(1 - apart[-1] / half) if half else 1.0


@jit_entry
def _sample_cells(
    owner: np.ndarray, group: np.ndarray, per_cell: int, cells: int, chosen: np.ndarray
) -> None:
    """Choose up to `per_cell` of each cell's points, of as many groups as can be.

    A point whose group is negative is passed over.
    """
    size, credit = np.zeros(cells, np.int64), np.zeros(cells, np.int64)
    taken, groups_seen = np.zeros(cells, np.int64), np.zeros(cells, np.uint64)
    for position in range(len(owner)):
        cell, bit = uint32(owner[position]), uint64(1) << uint64(group[position] & 63)
        if group[position] >= 0:
            size[cell] += 1
            if not groups_seen[cell] & bit and taken[cell] < per_cell:
                groups_seen[cell] |= bit
                taken[cell] += 1
                chosen[position] = True
    for position in range(len(owner)):
        cell = uint32(owner[position])
        if group[position] >= 0:
            credit[cell] += per_cell - taken[cell]
            if credit[cell] >= size[cell]:
                credit[cell] -= size[cell]
                chosen[position] = True
