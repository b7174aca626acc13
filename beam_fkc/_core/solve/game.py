"""Solve the linear program of set cover roughly, as a game played by multiplicative weights.

The certificate takes the weights that it gives as a proposal, and checks them in integers. So
nothing here can make a bound false.
"""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from beam_fkc._core.geometry.jit import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.solve.swaps import Graph

#: The size of a step of the game. Past about 1.5 the two sides circle each other.
_STEP = 1.1

#: No share or weight falls under this, so that each can soon grow again.
_FLOOR = 1e-4


class Ranges(NamedTuple):
    """Says how many centers each group gives in the game.

    The outliers are a last group, with a candidate for each witness that covers it alone.
    """

    group: np.ndarray  #: int32, by candidate
    least: np.ndarray  #: float64, by group
    most: np.ndarray
    total: float
    worth: np.ndarray  #: witness -> how far a whole share of that candidate covers it; or empty


@jit_entry
def play_game(
    graph: Graph,
    ranges: Ranges,
    shares: np.ndarray,
    weights: np.ndarray,
    steps: int,
    loads: np.ndarray,
    covered: np.ndarray,
) -> None:
    """Play so many steps of the game, on a graph of the candidates but for the outliers'.

    One side spreads the k centers over the candidates as `shares`, within the quotas. The other
    spreads a weight of k over the witnesses as `weights`. Each moves toward what pays against the
    other, and the second looks one step ahead, which makes the pair converge.

    Both arrays are replaced by their means over the steps. `loads` gets the weight that each
    candidate then covers, and `covered` the shares that cover each witness.
    """
    x, y, before = np.empty(len(shares)), np.empty(len(weights)), np.empty(len(weights))
    by_group, ranged = np.empty((3, len(ranges.least))), False
    for group in range(len(ranges.least)):
        ranged, by_group[2, group] = ranged or ranges.least[group] < ranges.most[group], 1.0
    for candidate in range(len(x)):
        x[candidate], shares[candidate] = max(shares[candidate], _FLOOR), 0.0
    for witness in range(len(y)):
        y[witness], weights[witness] = max(weights[witness], _FLOOR), 0.0
    for step in range(steps):
        _share_out(ranges, ranged, by_group, x)
        for candidate in range(len(x)):
            shares[candidate] += x[candidate] / steps
        _write_covered(graph, ranges.worth, x, covered)
        total = 0.0
        for witness in range(len(y)):
            ahead = 2 * covered[witness] - before[witness] if step else covered[witness]
            y[witness], before[witness] = _grown(y[witness], 1 - ahead), covered[witness]
            total += y[witness]
        for witness in range(len(y)):
            y[witness] *= ranges.total / total
            weights[witness] += y[witness] / steps
        _write_loads(graph, ranges.worth, y, loads)
        _follow_loads(ranges, by_group, loads, x)
    _write_covered(graph, ranges.worth, shares, covered)
    _write_loads(graph, ranges.worth, weights, loads)


@jit_inline
def _write_covered(graph: Graph, worth: np.ndarray, x: np.ndarray, covered: np.ndarray) -> None:
    _sums(graph.candidate_starts, graph.candidates, x, covered)
    for witness in range(len(worth)):
        covered[witness] += worth[witness] * x[len(x) - len(worth) + witness]


@jit_inline
def _write_loads(graph: Graph, worth: np.ndarray, y: np.ndarray, loads: np.ndarray) -> None:
    _sums(graph.witness_starts, graph.witnesses, y, loads)
    for witness in range(len(worth)):
        loads[len(loads) - len(worth) + witness] = worth[witness] * y[witness]


@jit_noalloc
def _share_out(ranges: Ranges, ranged: bool, by_group: np.ndarray, x: np.ndarray) -> None:
    """Make the shares `x` fair. Where sizes may vary, groups with a high price grow first."""
    factor, sizes, price = by_group[0], by_group[1], by_group[2]
    for group in range(len(sizes)):
        factor[group] = 0.0
    for candidate in range(len(x)):
        factor[uint32(ranges.group[candidate])] += x[candidate]
    for group in range(len(sizes)):
        sizes[group] = _grown(factor[group], price[group] - 1) if ranged else ranges.least[group]
    if ranged:
        _into_ranges(ranges, sizes)
    for group in range(len(sizes)):
        factor[group] = sizes[group] / max(factor[group], _FLOOR)
    for candidate in range(len(x)):
        x[candidate] *= factor[uint32(ranges.group[candidate])]


@jit_noalloc
def _into_ranges(ranges: Ranges, sizes: np.ndarray) -> None:
    """Scale the groups' sizes by one factor, each held to its range, so that they add up."""
    low, high = 1e-9, 1e9
    for _ in range(32):
        factor, total = np.sqrt(low * high), 0.0
        for group in range(len(sizes)):
            total += min(max(factor * sizes[group], ranges.least[group]), ranges.most[group])
        low, high = (factor, high) if total < ranges.total else (low, factor)
    for group in range(len(sizes)):
        sizes[group] = min(max(high * sizes[group], ranges.least[group]), ranges.most[group])


@jit_noalloc
def _follow_loads(ranges: Ranges, by_group: np.ndarray, loads: np.ndarray, x: np.ndarray) -> None:
    """Grow each share whose load is over its group's price, which is the group's mean load."""
    factor, sizes, price = by_group[0], by_group[1], by_group[2]
    for group in range(len(sizes)):
        price[group] = 0.0
    for candidate in range(len(x)):
        price[uint32(ranges.group[candidate])] += x[candidate] * loads[candidate]
    for group in range(len(sizes)):
        price[group] /= max(sizes[group], _FLOOR)
        factor[group] = 1 / max(price[group], 0.3)
    for candidate in range(len(x)):
        own = uint32(ranges.group[candidate])
        x[candidate] = _grown(x[candidate], (loads[candidate] - price[own]) * factor[own])


@jit_noalloc
def _sums(starts: np.ndarray, entries: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Write each list's sum of `values`. Four running sums keep the processor busy."""
    for number in range(len(starts) - 1):
        at, end = uint64(starts[number]), uint64(starts[number + 1])
        a = b = c = d = 0.0
        while at + uint64(3) < end:
            a += values[uint32(entries[at])]
            b += values[uint32(entries[at + uint64(1)])]
            c += values[uint32(entries[at + uint64(2)])]
            d += values[uint32(entries[at + uint64(3)])]
            at += uint64(4)
        while at < end:
            a += values[uint32(entries[at])]
            at += uint64(1)
        out[number] = (a + b) + (c + d)


@jit_inline
def _grown(value: float, rate: float) -> float:
    """Return about `value * exp(_STEP * rate)`, in arithmetic that is the same on every machine."""
    rate = min(max(_STEP * rate, -1.0), 1.0)
    return max(value * (1 + rate + rate * rate / 2), _FLOOR)
