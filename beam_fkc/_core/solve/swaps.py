"""Swap centers until they cover some points, the *witnesses*, at one radius.

This is a weighted search for a set cover, after Zhang, Lü, Su and others ("Vertex Weighting-Based
Tabu Search for p-Center Problem", 2020). A step takes an uncovered witness, and brings in a
*candidate* that covers it, in place of the center that is then missed the least. The witness gains
weight, so the search leaves local optima. Each swap keeps the choice fair, and touches only the
witnesses near its two centers, by way of a sparse `Graph`. No distance is measured here.

Few single swaps keep quotas on several attributes at once. So those of a balance may be missed on
the way, at a cost. A step may take a missed quota in place of a witness, and it gains weight too.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.balance import Balance
from beam_fkc._core.geometry.jit import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL
from beam_fkc._core.solve.problem import Problem, next_random, rank_in_group

#: A step tries so many candidates, and so many centers of a group besides those near each.
_TRIED, _CENTERS_TRIED = 24, 128

#: A center that went may not come back for so many steps.
_TABU_STEPS = 3

#: What a step costs besides its entries of the graph, and what each of those does, in operations.
_STEP_WORK, _ENTRY_WORK = 400, 3

#: A step that no search reaches, and more than any weight.
_NEVER = 1 << 60

#: In a witness's `tally`, each center counts so much and its slot. No sum of slots is as large.
_ONE_CENTER = 1 << 41

_NONE = np.empty(0, np.int64)


class Graph(NamedTuple):
    """Lists which candidates cover which witnesses, both ways."""

    candidate_starts: np.ndarray  #: witness -> where its list begins; one more ends all
    candidates: np.ndarray  #: int32
    witness_starts: np.ndarray  #: candidate -> where its list begins; one more ends all
    witnesses: np.ndarray  #: int32

    @staticmethod
    def of(starts: np.ndarray, candidates: np.ndarray, n_candidates: int) -> "Graph":
        """Make the graph that has these lists of candidates, one for each witness."""
        back = np.zeros(n_candidates + 1, np.int64), np.empty_like(candidates)
        _turn_round(graph := Graph(starts, candidates, *back))
        return graph


@jit_entry
def _turn_round(graph: Graph) -> None:
    """Write the candidates' lists of a graph from its witnesses' lists, by a counting sort."""
    starts = graph.witness_starts
    for entry in range(len(graph.candidates)):
        starts[uint32(graph.candidates[entry])] += 1
    for candidate in range(1, len(starts)):
        starts[candidate] += starts[candidate - 1]
    for witness in range(len(graph.candidate_starts) - 1):
        for entry in range(graph.candidate_starts[witness], graph.candidate_starts[witness + 1]):
            own = uint32(graph.candidates[uint64(entry)])
            starts[own] -= 1
            graph.witnesses[uint64(starts[own])] = witness


class Choice(NamedTuple):
    """Holds the centers, one in each *slot*.

    Each group has consecutive slots for its `least`. The *spare* slots follow, and are open to any
    group that is under its capacity.
    """

    group: np.ndarray  #: int32 candidate -> its group
    first_slot: np.ndarray  #: group -> its first slot; then the first spare one, and the end
    room: np.ndarray  #: group -> how many more centers it may have
    center: np.ndarray  #: slot -> its candidate
    bonus: np.ndarray  #: candidate -> the weight that having it as a center is worth
    tabu_until: np.ndarray  #: candidate -> the step from which it may become a center
    moved: np.ndarray  #: slot -> the step at which its center came in

    @staticmethod
    def of(group: np.ndarray, centers: np.ndarray, problem: Problem, bonus: int) -> "Choice":
        """Put these candidates in slots. Keeping one of them is worth `bonus`."""
        bonuses, tabu_until = np.zeros((2, len(group)), np.int64)
        bonuses[centers], tabu_until[centers] = bonus, _NEVER
        groups, least = group[centers], problem.least
        kinds = np.where(rank_in_group(groups) < least[groups], groups, len(least))
        slots = centers[np.argsort(kinds, kind="stable")]
        first_slot = np.concatenate([[0], np.cumsum(least), [problem.k]])
        room = problem.capacity - np.bincount(groups, minlength=len(least))
        return Choice(group, first_slot, room, slots, bonuses, tabu_until, np.zeros_like(slots))

    def copy(self) -> "Choice":
        """Return the same choice, which swaps in this one do not change."""
        changing = "room", "center", "tabu_until", "moved"
        return self._replace(**{name: getattr(self, name).copy() for name in changing})


class Tallies(NamedTuple):
    """Counts the centers for each quota of a balance. The last is for the free values."""

    values: np.ndarray  #: int32 [group, attribute] -> its quota; with no balance, it has no column
    lows: np.ndarray
    highs: np.ndarray
    load: np.ndarray  #: quota -> how many centers have its value
    weight: np.ndarray
    price: np.ndarray  #: [quota, 0 or 1] -> what one more center costs, and what one fewer does
    missed: np.ndarray  #: room for a list of quotas
    starts: np.ndarray  #: quota -> where its list begins; the last list has every candidate
    candidates: np.ndarray  #: int32: those that have its value

    @staticmethod
    def of(balance: Balance | None, group: np.ndarray) -> "Tallies":
        """Lay out a balance, or none, for candidates of these groups."""
        if balance is None:
            balance, group = Balance(np.empty((0, 0), np.int32), _NONE, _NONE), _NONE
        own, size = balance.values[group].ravel(), len(balance.lows) + 1
        order = np.argsort(own, kind="stable")[: np.count_nonzero(own < size - 1)]
        listed = np.append(order // max(balance.values.shape[1], 1), np.arange(len(group)))
        starts = np.append(own[order].searchsorted(np.arange(size)), len(listed))
        ends = np.append(balance.lows, 0), np.append(balance.highs, _NEVER)
        load, weight, missed = np.ones((3, size), np.int64)
        price = np.zeros((size, 2), np.int64)
        return Tallies(
            balance.values, *ends, load, weight, price, missed, starts, listed.astype(np.int32)
        )

    def are_met(self) -> bool:
        """Say whether the last swaps left every quota met."""
        return bool(((self.lows <= self.load) & (self.load <= self.highs)).all())


class _Counts(NamedTuple):
    """Says which centers cover each witness, and what each center would be missed for.

    A witness's *owner* is the slot of its only center; or k for none, and k + 1 for several.
    """

    weight: np.ndarray  #: by witness
    mass: np.ndarray  #: witness -> what it takes of the allowance for outliers
    excess: np.ndarray  #: one number: the mass that is uncovered, less that allowance
    tally: np.ndarray  #: witness -> the sum, over its centers, of _ONE_CENTER and the slot
    owner: np.ndarray  #: uint32, by witness
    uncovered: np.ndarray  #: witnesses
    position: np.ndarray  #: witness -> where it is in `uncovered`
    loss: np.ndarray  #: owner -> its center's bonus, and the weight that it owns
    shared: np.ndarray  #: owner -> the part of that which a candidate covers; 0 between uses
    cheapest: np.ndarray  #: [group, 0 or 1] -> a step, and the slot that was then missed the least


def cover_witnesses(
    graph: Graph,
    choice: Choice,
    tallies: Tallies,
    weight: np.ndarray,
    mass: np.ndarray,
    allowance: int,
    step: int,
    most_work: float,
) -> tuple[bool, int, int]:
    """Swap centers until a fair choice leaves at most an `allowance` of the `mass` uncovered.

    Return whether that was reached, the number of the last step, and the work done. A call ends
    after `most_work`, or `WORK_PER_CALL` if that is less.
    """
    size, k = len(weight), len(choice.center)
    counts = _Counts(
        weight=weight,
        mass=mass,
        excess=np.array([mass.sum() - allowance]),
        tally=np.zeros(size, np.int64),
        owner=np.full(size, k, np.uint32),
        uncovered=np.arange(size),
        position=np.arange(size),
        loss=np.concatenate([choice.bonus[choice.center], [_NEVER, _NEVER]]),
        shared=np.zeros(k + 2, np.int64),
        cheapest=np.zeros((len(choice.room), 2), np.int64),
    )
    if tallies.values.size:
        own = tallies.values[choice.group[choice.center]].ravel()
        tallies.load[:] = np.bincount(own, minlength=len(tallies.load))
    most_work = int(min(most_work + 1, WORK_PER_CALL))
    return _run_steps(graph, choice, tallies, counts, allowance, step, most_work)


@jit_entry
def _run_steps(
    graph: Graph,
    choice: Choice,
    tallies: Tallies,
    counts: _Counts,
    allowance: int,
    now: int,
    most_work: int,
) -> tuple[bool, int, int]:
    uncovered, work, attributes = len(counts.weight), 0, tallies.values.shape[1]
    for slot in range(len(choice.center)):
        uncovered = _count(graph, counts, choice.center[slot], _ONE_CENTER + slot, uncovered)
    rng_state, missed = now % 2147483646 + 1, _list_missed(tallies)
    while (missed or counts.excess[0] > 0) and work < most_work:
        now, rng_state, work = now + 1, next_random(rng_state), work + _STEP_WORK
        pick = (rng_state >> 4) % (missed + (uncovered if counts.excess[0] > 0 else 0))
        if pick < missed:
            quota, needed = tallies.missed[pick], True
            tallies.weight[quota] += 1
            quota = quota if tallies.load[quota] < tallies.lows[quota] else len(tallies.load) - 1
            listed, begin, end = (
                tallies.candidates,
                tallies.starts[quota],
                tallies.starts[quota + 1],
            )
        else:
            # The likelier it is that the witness is no outlier, the likelier a loss is taken.
            witness, chance = counts.uncovered[pick - missed], ((rng_state >> 15) + 0.5) / 65536
            needed = max(chance * (allowance + counts.excess[0]), counts.mass[witness]) > allowance
            counts.weight[witness] += needed
            listed, begin = graph.candidates, graph.candidate_starts[witness]
            end = graph.candidate_starts[witness + 1]
        stride = (end - begin) // _TRIED + 1
        best, best_slot, most = int64(-1), int64(-1), -_NEVER if needed else 0
        for entry in range(begin + rng_state % stride, end, stride):
            candidate = int64(listed[entry])
            if choice.tabu_until[candidate] > now:
                continue
            group = int64(choice.group[candidate])
            if counts.cheapest[group, 0] != now:
                counts.cheapest[group, 0] = now
                counts.cheapest[group, 1] = _least_missed(choice, tallies, counts, group, rng_state)
                work += 2 * attributes * min(len(choice.center), _CENTERS_TRIED)
            if counts.cheapest[group, 1] >= 0:
                slot, gain = _best_slot(graph, choice, tallies, counts, candidate)
                entries = graph.witness_starts[candidate + 1] - graph.witness_starts[candidate]
                work += _ENTRY_WORK * (entries + 8)
                if gain > most or (
                    gain == most and best >= 0 and _is_older(choice, slot, best_slot)
                ):
                    best, best_slot, most = candidate, slot, gain
        if best >= 0:
            old = choice.center[best_slot]
            uncovered = _count(graph, counts, best, _ONE_CENTER + best_slot, uncovered)
            uncovered = _count(graph, counts, old, -_ONE_CENTER - best_slot, uncovered)
            counts.loss[best_slot] += choice.bonus[best] - choice.bonus[old]
            choice.room[choice.group[old]] += 1
            choice.room[choice.group[best]] -= 1
            choice.tabu_until[old], choice.tabu_until[best] = now + _TABU_STEPS, _NEVER
            choice.center[best_slot], choice.moved[best_slot] = best, now
            for attribute in range(attributes):
                tallies.load[tallies.values[choice.group[old], attribute]] -= 1
                tallies.load[tallies.values[choice.group[best], attribute]] += 1
        missed = _list_missed(tallies)
    return not missed and counts.excess[0] <= 0, now, work


@jit_noalloc
def _list_missed(tallies: Tallies) -> int:
    """Set each quota's `price`, list those that are missed, and count them."""
    count = 0
    for quota in range(len(tallies.load) - 1):
        load, low, high = tallies.load[quota], tallies.lows[quota], tallies.highs[quota]
        weight, tallies.missed[count] = tallies.weight[quota], quota
        tallies.price[quota, 0] = weight if load >= high else -weight if load < low else 0
        tallies.price[quota, 1] = weight if load <= low else -weight if load > high else 0
        count += load < low or load > high
    return count


@jit_inline
def _penalty(choice: Choice, tallies: Tallies, slot: int, group: int) -> int:
    """Return what the balance's quotas charge for a center of this group in that slot."""
    total = 0
    for attribute in range(tallies.values.shape[1]):
        new = uint32(tallies.values[uint64(group), attribute])
        old = uint32(tallies.values[uint32(choice.group[choice.center[slot]]), attribute])
        total += tallies.price[new, 0] + tallies.price[old, 1] if new != old else 0
    return total


@jit_noalloc
def _count(graph: Graph, counts: _Counts, center: int, change: int, uncovered: int) -> int:
    """Add `change` to the tally of a center's witnesses. Return how many are then uncovered."""
    nobody = len(counts.loss) - 2
    for entry in range(graph.witness_starts[center], graph.witness_starts[center + 1]):
        witness = uint32(graph.witnesses[uint64(entry)])
        tally, old = counts.tally[witness] + change, counts.owner[witness]
        new = tally - _ONE_CENTER if tally >> 41 == 1 else nobody + (tally > 0)
        counts.tally[witness], counts.owner[witness] = tally, new
        counts.loss[old] -= counts.weight[witness]
        counts.loss[uint64(new)] += counts.weight[witness]
        if old == nobody:
            uncovered, counts.excess[0] = uncovered - 1, counts.excess[0] - counts.mass[witness]
            last, at = counts.uncovered[uncovered], counts.position[witness]
            counts.uncovered[at], counts.position[last] = last, at
        elif new == nobody:
            counts.uncovered[uncovered], counts.position[witness] = witness, uncovered
            uncovered, counts.excess[0] = uncovered + 1, counts.excess[0] + counts.mass[witness]
    return uncovered


@jit_inline
def _is_older(choice: Choice, slot: int, other: int) -> bool:
    """Return whether one center has stood longer than another, and so is the first to go."""
    return choice.moved[uint64(slot)] < choice.moved[uint64(other)]


@jit_inline
def _may_take(choice: Choice, slot: int, group: int) -> bool:
    """Return whether the choice stays fair with a candidate of this group in that slot."""
    if choice.group[choice.center[slot]] == group:
        return True
    return slot >= choice.first_slot[len(choice.room)] and choice.room[group] > 0


@jit_noalloc
def _least_missed(
    choice: Choice, tallies: Tallies, counts: _Counts, group: int, rng_state: int
) -> int:
    """Return the slot that is missed the least, of some that are open to a group; or -1."""
    best, least = int64(-1), _NEVER
    for kind in (group, len(choice.room)):
        first, stop = choice.first_slot[kind], choice.first_slot[kind + 1]
        if stop - first > _CENTERS_TRIED:
            middle = first + (rng_state >> 8) % (stop - first)
            first = first if middle - first < _CENTERS_TRIED else middle - _CENTERS_TRIED + 1
            stop = first + _CENTERS_TRIED
        for slot in range(first, stop):
            loss = counts.loss[uint64(slot)] + _penalty(choice, tallies, slot, group)
            if (loss < least or (loss == least and _is_older(choice, slot, best))) and (
                kind == group or _may_take(choice, slot, group)
            ):
                best, least = slot, loss
    return best


@jit_noalloc
def _best_slot(
    graph: Graph, choice: Choice, tallies: Tallies, counts: _Counts, candidate: int
) -> tuple[int, int]:
    """Return the slot where a candidate gains the most, and that gain.

    It is one whose witnesses the candidate shares, or the one that its group misses the least.
    """
    begin, end = graph.witness_starts[candidate], graph.witness_starts[candidate + 1]
    for entry in range(begin, end):
        witness = uint32(graph.witnesses[uint64(entry)])
        counts.shared[counts.owner[witness]] += counts.weight[witness]
    group, k = int64(choice.group[candidate]), len(choice.center)
    best, gain = counts.cheapest[group, 1], choice.bonus[candidate] + counts.shared[k]
    least = counts.loss[best] - counts.shared[best] + _penalty(choice, tallies, best, group)
    for entry in range(begin, end):
        owner = int64(counts.owner[uint32(graph.witnesses[uint64(entry)])])
        shared, counts.shared[uint64(owner)] = counts.shared[uint64(owner)], 0
        loss = counts.loss[uint64(owner)] - shared
        if tallies.values.shape[1] and shared and owner < k:
            loss += _penalty(choice, tallies, owner, group)
        if loss < least and shared and _may_take(choice, owner, group):
            best, least = owner, loss
    return best, gain - least
