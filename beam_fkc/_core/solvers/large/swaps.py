"""Weighted local search for centers that cover a set of witnesses, on their sparse graph.

A step takes an uncovered witness, and brings in a candidate that covers it, in place of the center
that is missed the least, of those that it may replace. The witness gains weight, so the search
leaves local optima. A step touches only the witnesses near the two centers.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.jit.decorators import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.solvers.large.witnesses import Graph
from beam_fkc._core.solvers.problem import Problem, rank_in_group

_TRIED = 16  # candidates at each step
_CENTERS_TRIED = 128  # of a group, besides those near the candidate
_TABU_STEPS = 3
_NEVER = 1 << 60


class Choice(NamedTuple):
    """The centers. A slot holds one.

    Each group has consecutive slots for its `least`. The *spare* slots follow, and are open to any
    group that is under its capacity.
    """

    group: np.ndarray  #: int32 candidate -> its group
    first_slot: np.ndarray  #: group -> its first slot; then the first spare one, and the end
    capacity: np.ndarray
    center: np.ndarray  #: slot -> its candidate
    bonus: np.ndarray  #: candidate -> the weight that having it as a center is worth
    tabu_until: np.ndarray  #: candidate -> the step from which it may become a center
    moved: np.ndarray  #: slot -> the step at which its center came in


class _CoverCounts(NamedTuple):
    weight: np.ndarray  #: by witness
    covers: np.ndarray  #: witness -> how many centers cover it
    slot_sum: np.ndarray  #: witness -> the sum of their slots, which names a single one
    loss: np.ndarray  #: slot -> its bonus, and the weight that it alone covers
    shared: np.ndarray  #: slot -> the part of that which a candidate covers; 0 between uses
    uncovered: np.ndarray  #: witnesses
    position: np.ndarray  #: witness -> where it is in `uncovered`
    load: np.ndarray  #: group -> how many centers it has


def new_choice(group: np.ndarray, centers: np.ndarray, problem: Problem, bonus: int) -> Choice:
    bonuses, tabu_until = np.zeros((2, len(group)), np.int64)
    bonuses[centers], tabu_until[centers] = bonus, _NEVER
    groups, least = group[centers], problem.least
    kinds = np.where(rank_in_group(groups) < least[groups], groups, len(least))
    slots = centers[np.argsort(kinds, kind="stable")]
    first_slot = np.concatenate([[0], np.cumsum(least), [problem.k]])
    return Choice(
        group, first_slot, problem.capacity, slots, bonuses, tabu_until, np.zeros_like(slots)
    )


@jit_noalloc
def _bring_in(graph: Graph, choice: Choice, counts: _CoverCounts, slot: int, uncovered: int) -> int:
    """Count the slot's center. Returns the new number of uncovered witnesses."""
    center = choice.center[slot]
    counts.loss[slot] = choice.bonus[center]
    counts.load[choice.group[center]] += 1
    for entry in range(graph.witness_starts[center], graph.witness_starts[center + 1]):
        witness = uint32(graph.witnesses[uint64(entry)])
        if counts.covers[witness] == 0:
            counts.loss[slot] += counts.weight[witness]
            uncovered -= 1
            last, at = counts.uncovered[uncovered], counts.position[witness]
            counts.uncovered[at], counts.position[last] = last, at
        elif counts.covers[witness] == 1:
            counts.loss[counts.slot_sum[witness]] -= counts.weight[witness]
        counts.covers[witness] += 1
        counts.slot_sum[witness] += slot
    return uncovered


@jit_noalloc
def _swap(
    graph: Graph,
    choice: Choice,
    counts: _CoverCounts,
    slot: int,
    candidate: int,
    now: int,
    uncovered: int,
) -> int:
    """Put `candidate` in `slot`. Returns the new number of uncovered witnesses."""
    old = choice.center[slot]
    counts.load[choice.group[old]] -= 1
    for entry in range(graph.witness_starts[old], graph.witness_starts[old + 1]):
        witness = uint32(graph.witnesses[uint64(entry)])
        counts.covers[witness] -= 1
        counts.slot_sum[witness] -= slot
        if counts.covers[witness] == 0:
            counts.uncovered[uncovered], counts.position[witness] = witness, uncovered
            uncovered += 1
        elif counts.covers[witness] == 1:
            counts.loss[counts.slot_sum[witness]] += counts.weight[witness]
    choice.tabu_until[old], choice.tabu_until[candidate] = now + _TABU_STEPS, _NEVER
    choice.center[slot], choice.moved[slot] = candidate, now
    return _bring_in(graph, choice, counts, slot, uncovered)


@jit_inline
def _score(choice: Choice, slot: int, change: int) -> int:
    """Ties go to the center that has stood the longest."""
    return (change << 32) - choice.moved[uint64(slot)]


@jit_inline
def _takes_spare(choice: Choice, counts: _CoverCounts, slot: int, group: int) -> bool:
    """Whether a candidate of this group may go into that spare slot."""
    return counts.load[group] < choice.capacity[group] or choice.group[choice.center[slot]] == group


@jit_inline
def _least_missed(choice: Choice, counts: _CoverCounts, group: int, rng_state: int) -> int:
    """Of some of the slots that are open to a group; -1 if none of those tried is."""
    best, most = int64(-1), -_NEVER
    for kind in (group, len(choice.capacity)):
        first, size = choice.first_slot[kind], choice.first_slot[kind + 1] - choice.first_slot[kind]
        tried = min(size, _CENTERS_TRIED)
        first += min(max(rng_state % max(size + tried, 1) - tried, 0), size - tried)
        for slot in range(first, first + tried):
            score = _score(choice, slot, -counts.loss[uint64(slot)])
            if score > most and (kind == group or _takes_spare(choice, counts, slot, group)):
                best, most = slot, score
    return best


@jit_inline
def _best_slot(
    graph: Graph, choice: Choice, counts: _CoverCounts, candidate: int, slot: int
) -> tuple[int, int]:
    """The slot in which a candidate gains the most, of `slot` and those near it; and that gain."""
    begin, end = graph.witness_starts[candidate], graph.witness_starts[candidate + 1]
    gain, group = choice.bonus[candidate], choice.group[candidate]
    first, stop = choice.first_slot[group], choice.first_slot[group + 1]
    first_spare = choice.first_slot[len(choice.capacity)]
    best, most = slot, _score(choice, slot, -counts.loss[slot])
    for entry in range(begin, end):
        witness = uint32(graph.witnesses[uint64(entry)])
        owner = counts.slot_sum[witness]
        gain += counts.weight[witness] if counts.covers[witness] == 0 else 0
        if counts.covers[witness] == 1 and (
            first <= owner < stop
            or (owner >= first_spare and _takes_spare(choice, counts, owner, group))
        ):
            counts.shared[uint64(owner)] += counts.weight[witness]
            change = counts.shared[uint64(owner)] - counts.loss[uint64(owner)]
            if _score(choice, owner, change) > most:
                best, most = owner, _score(choice, owner, change)
    for entry in range(begin, end):
        witness = uint32(graph.witnesses[uint64(entry)])
        counts.shared[uint64(counts.slot_sum[witness] if counts.covers[witness] == 1 else 0)] = 0
    return best, most + (gain << 32)


@jit_entry
def cover_witnesses(
    graph: Graph, choice: Choice, weight: np.ndarray, n_outliers: int, now: int, most_work: int
) -> tuple[bool, int, int]:
    """Swap centers until at most `n_outliers` witnesses are uncovered, or the work is spent.

    Returns whether that was reached, the next step's number, and the work done.
    """
    by_witness, by_slot = (
        np.zeros((4, len(weight)), np.int64),
        np.zeros((2, len(choice.center)), np.int64),
    )
    load = np.zeros(len(choice.capacity), np.int64)
    counts = _CoverCounts(
        weight,
        by_witness[0],
        by_witness[1],
        by_slot[0],
        by_slot[1],
        by_witness[2],
        by_witness[3],
        load,
    )
    uncovered, work = len(weight), 0
    for witness in range(len(weight)):
        counts.uncovered[witness] = counts.position[witness] = witness
    for slot in range(len(choice.center)):
        uncovered = _bring_in(graph, choice, counts, slot, uncovered)
    cheapest = np.zeros((len(choice.first_slot), 2), np.int64)  # group -> a step, and its slot
    rng_state = now % 2147483646 + 1
    while uncovered > n_outliers and work < most_work:
        now, rng_state = now + 1, rng_state * 48271 % 2147483647
        witness = counts.uncovered[(rng_state >> 4) % uncovered]
        # The likelier it is that the witness cannot stay uncovered, the likelier a loss is taken.
        needed = (rng_state >> 14) % uncovered >= n_outliers
        weight[witness] += needed
        begin, end = graph.candidate_starts[witness], graph.candidate_starts[witness + 1]
        stride, best, best_slot, most = (
            max(end - begin - 1, 0) // _TRIED + 1,
            int64(-1),
            int64(-1),
            -_NEVER if needed else 0,
        )
        for entry in range(begin + rng_state % stride, end, stride):
            candidate = int64(graph.candidates[entry])
            if choice.tabu_until[candidate] <= now:
                group = int64(choice.group[candidate])
                if cheapest[group, 0] != now:
                    cheapest[group, 0] = now
                    cheapest[group, 1] = _least_missed(choice, counts, group, rng_state >> 8)
                if cheapest[group, 1] < 0:
                    continue
                slot, score = _best_slot(graph, choice, counts, candidate, cheapest[group, 1])
                work += 8 + graph.witness_starts[candidate + 1] - graph.witness_starts[candidate]
                if score > most:
                    best, best_slot, most = candidate, slot, score
        work += 32
        if best >= 0:
            uncovered = _swap(graph, choice, counts, best_slot, best, now, uncovered)
    return uncovered <= n_outliers, now, work
