"""Keeping every row within its limit of some center, while centers are swapped.

Each row is listed under one center that covers it, which need not be the nearest. So a swap looks
only at the rows of the center that goes.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from beam_fkc._core.distance import MetricSpec, rdist
from beam_fkc._core.jit.decorators import jit_entry, jit_noalloc

END = -1


class Duties(NamedTuple):
    """A center's place in `centers` is its slot."""

    coords: np.ndarray
    centers: np.ndarray
    limit: np.ndarray  #: row -> the reduced distance within which it needs a center
    first: np.ndarray  #: slot -> the first row of its list, or END
    following: np.ndarray  #: row -> the next of its list, or END
    blocked: np.ndarray  #: slot -> whether it is known that no other center covers its first row


@jit_entry
def list_rows(duties: Duties, owner: np.ndarray) -> None:
    for row in range(len(owner)):
        if duties.limit[row] < np.inf:
            duties.following[row], duties.first[owner[row]] = duties.first[owner[row]], row


@jit_noalloc
def covers(spec: MetricSpec, duties: Duties, center: int, row: int) -> bool:
    return rdist(spec, duties.coords, center, row) <= duties.limit[row]


@jit_noalloc
def hand_over(spec: MetricSpec, duties: Duties, slot: int, candidate: int) -> tuple[bool, int]:
    """Give other centers those of the slot's rows that `candidate` would not cover.

    Returns whether they took all, and how many distances that took. A row that none takes goes to
    the front, where the next candidate meets it first.
    """
    k, work, heir = len(duties.centers), 0, slot
    before, row = int64(END), duties.first[slot]
    while row != END:
        following, work = duties.following[row], work + 1
        if covers(spec, duties, candidate, row):
            before, row = row, following
            continue
        tried = 0
        while tried < k and (heir == slot or not covers(spec, duties, duties.centers[heir], row)):
            heir, tried = heir + 1 if heir + 1 < k else 0, tried + 1
        work += tried
        if before == END:
            duties.first[slot] = following
        else:
            duties.following[before] = following
        taker = heir if tried < k else slot
        duties.following[row], duties.first[taker] = duties.first[taker], row
        duties.blocked[taker] = taker == slot
        if taker == slot:
            return False, work
        row = following
    return True, work


@jit_noalloc
def put_in(spec: MetricSpec, duties: Duties, slot: int, candidate: int) -> None:
    """After a `hand_over` that succeeded."""
    duties.centers[slot], duties.blocked[slot] = candidate, False
    for other in range(len(duties.centers)):
        if duties.blocked[other] and covers(spec, duties, candidate, duties.first[other]):
            duties.blocked[other] = False
