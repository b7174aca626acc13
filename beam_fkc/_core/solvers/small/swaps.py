"""The swaps of the local search, with each set of witnesses held as bits.

Their weights are held as bits too, one set for each binary digit. So the weight of a set is a few
population counts, with no branch to mispredict.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from beam_fkc._core.jit.decorators import jit_inline, jit_noalloc
from beam_fkc._core.jit.intrinsics import LANES, highest_bit, lanes_under, lowest_bit, popcount

NEVER = 1 << 30

#: Of a weight, which is at most twice the steps.
DIGITS = 16

_TRIED = 32  # candidates at each step


class Search(NamedTuple):
    group_index: np.ndarray
    least: np.ndarray
    capacity: np.ndarray
    centers: np.ndarray
    of_group: np.ndarray  #: uint64 group -> a bit for each of its centers
    tabu_until: np.ndarray  #: row -> the step from which it may become a center
    moved: np.ndarray  #: center -> the step at which it came in
    starts: np.ndarray  #: witness -> where its entries begin in the next two
    candidates: np.ndarray  #: rows near the witness
    needed: np.ndarray  #: the radius that the witness needs of each; float32, with LANES to spare
    covers: np.ndarray  #: [witness // 64, row] -> a bit for each witness it covers at the target
    weight: np.ndarray  #: by witness
    digits: np.ndarray  #: [witness // 64, digit] -> a bit for each witness whose weight has it
    alone: np.ndarray  #: [witness // 64, center] -> those that only it covers; last, that none does
    loss: np.ndarray  #: center -> what it costs to replace, as a score
    scratch: np.ndarray  #: room for a list of rows or witnesses


@jit_noalloc
def list_candidates(search: Search, witness: int, needs: np.ndarray, least: float) -> None:
    """List the rows that could cover a new witness at a target under `least`.

    The memory of `needs` goes on for LANES more.
    """
    last = search.starts[witness]
    for start in range(0, len(needs), LANES):
        bits = lanes_under(needs, start, len(needs), least)
        while bits:
            row = uint64(start + lowest_bit(bits))
            search.candidates[uint64(last)], search.needed[uint64(last)] = row, needs[row]
            bits, last = bits & (bits - uint64(1)), last + 1
    search.starts[witness + 1] = last


@jit_noalloc
def move_target(search: Search, first: int, stop: int, old: float, new: float) -> None:
    """Bring `covers` from one target to another, for the witnesses from `first` to `stop`."""
    for witness in range(first, stop):
        covers, bit = search.covers[witness >> 6], uint64(1) << uint64(witness & 63)
        end = search.starts[witness + 1]
        for start in range(search.starts[witness], end, LANES):
            changed = lanes_under(search.needed, start, end, old)
            changed ^= lanes_under(search.needed, start, end, new)
            while changed:
                covers[uint32(search.candidates[uint64(start + lowest_bit(changed))])] ^= bit
                changed &= changed - uint64(1)


@jit_inline
def set_weight(search: Search, witness: int, weight: int) -> None:
    changed, bit = weight ^ search.weight[witness], uint64(1) << uint64(witness & 63)
    search.weight[witness] = weight
    for digit in range(highest_bit(changed) + 1):
        search.digits[witness >> 6, digit] ^= bit * uint64(changed >> digit & 1)


@jit_inline
def _weight_of(search: Search, word: int, witnesses: int, digits: int) -> int:
    total = 0
    for digit in range(digits):
        total += popcount(witnesses & search.digits[uint64(word), uint64(digit)]) << digit
    return total


@jit_noalloc
def list_uncovered(search: Search, witnesses: int) -> int:
    """Set `alone`, list the uncovered witnesses in `scratch`, and count them."""
    k, count = len(search.centers), 0
    for word in range((witnesses + 63) >> 6):
        covers, once, twice = search.covers[word], uint64(0), uint64(0)
        for center in range(k):
            twice |= once & covers[uint64(search.centers[center])]
            once |= covers[uint64(search.centers[center])]
        for center in range(k):
            search.alone[word, center] = covers[uint64(search.centers[center])] & ~twice
        bits = ~once & ~uint64(0) >> uint64(max(64 * (word + 1) - witnesses, 0))
        search.alone[word, k] = bits
        while bits:
            search.scratch[count] = 64 * word + lowest_bit(bits)
            bits, count = bits & (bits - uint64(1)), count + 1
    return count


@jit_noalloc
def drop_outliers(search: Search, uncovered: int, n_outliers: int) -> int:
    """Take the heaviest uncovered witnesses off the list, as outliers; return how many are left."""
    for _ in range(min(n_outliers, uncovered)):
        heaviest = 0
        for index in range(uncovered):
            if search.weight[search.scratch[index]] > search.weight[search.scratch[heaviest]]:
                heaviest = index
        uncovered -= 1
        witness = search.scratch[heaviest]
        search.alone[witness >> 6, len(search.centers)] ^= uint64(1) << uint64(witness & 63)
        search.scratch[heaviest] = search.scratch[uncovered]
    return uncovered


@jit_inline
def _set_losses(search: Search, words: int, move_penalty: int) -> int:
    """Returns how many digits the weights in play have. Ties go to the center longest unmoved."""
    k, digits = len(search.centers), 0
    for word in range(words):
        in_play = uint64(0)
        for center in range(k + 1):
            in_play |= search.alone[word, center]
        for digit in range(digits, DIGITS):
            digits = digit + 1 if search.digits[word, digit] & in_play else digits
    for center in range(k):
        loss = 0 if search.moved[center] else move_penalty
        for word in range(words):
            loss += _weight_of(search, word, search.alone[word, center], digits)
        search.loss[center] = (loss << 24) + search.moved[center]
    return digits


@jit_inline
def _spare_centers(search: Search) -> int:
    """A bit for each center whose group can do with one fewer."""
    spare = uint64(0)
    for center in range(len(search.centers)):
        group = uint32(search.group_index[uint64(search.centers[center])])
        if popcount(search.of_group[group]) > search.least[group]:
            spare |= search.of_group[group]
    return spare


@jit_noalloc
def swap(
    search: Search, witnesses: int, witness: int, now: int, rng_state: int, move_penalty: int
) -> int:
    """Make the best swap that covers `witness`. Returns the center changed, or -1.

    Moving a center for the first time costs `move_penalty`.
    """
    k, count, words = uint64(len(search.centers)), 0, (witnesses + 63) >> 6
    bits, shift = search.covers[witness >> 6], uint64(witness & 63)
    for index in range(search.starts[witness], search.starts[witness + 1]):
        row = uint32(search.candidates[uint64(index)])
        search.scratch[uint64(count)] = row
        count += int64(bits[row] >> shift) & (search.tabu_until[row] <= now)
    digits, spare = _set_losses(search, words, move_penalty), _spare_centers(search)
    best, best_row, best_center = -(1 << 62), int64(-1), int64(-1)
    stride = count // _TRIED + 1
    for index in range(rng_state % stride, count, stride):
        row = uint32(search.scratch[uint64(index)])
        group = uint32(search.group_index[row])
        replaceable = search.of_group[group]
        if spare and popcount(replaceable) < search.capacity[group]:
            replaceable |= spare
        while replaceable:
            center, gain = int64(lowest_bit(replaceable)), 0
            for word in range(words):
                wanted = search.alone[word, k] | search.alone[word, uint64(center)]
                gain += _weight_of(search, word, search.covers[word, row] & wanted, digits)
            score = (gain << 24) - search.loss[uint64(center)]
            if score > best:
                best, best_row, best_center = score, int64(row), center
            replaceable &= replaceable - uint64(1)
    if best_center >= 0:
        bit = uint64(1) << uint64(best_center)
        search.of_group[search.group_index[search.centers[best_center]]] ^= bit
        search.of_group[search.group_index[best_row]] ^= bit
        search.tabu_until[search.centers[best_center]] = now + 3
        search.tabu_until[best_row] = NEVER
        search.centers[best_center], search.moved[best_center] = best_row, now
    return best_center
