"""Lay the ladder of guesses out in flat arrays, and read a coreset off it.

A *guess* γ at the optimal radius keeps three lists of rows of the pool:

- Its *v-attractors* are pairwise more than 2γ apart, and it keeps the newest k + 1. With at most k
  in the window, the guess is *complete*. With k + 1, the oldest is its *horizon*: γ is too small
  for any window that holds it, so nothing before it is kept.
- Its *c-attractors* are pairwise more than δγ / 2 apart. Each takes the points in its range that
  come after it, and those are its *cell*.
- Its *representatives* are the newest points of each group in each cell, up to the group's quota.

The pool is in arrival order, so a lower row is an older point. Guess 0 is the *floor*, with γ = 0.
Guess g > 0 has γ = (1 + β) ** (lowest + g - 1). The last is the *top*, which is always complete.
docs/explanation/algorithm.md argues the guarantees.
"""

from typing import NamedTuple

import numpy as np

from beam_fkc._core.coreset import NONE_DROPPED
from beam_fkc._core.geometry.distance import MetricSpec, from_rdist
from beam_fkc._core.geometry.jit import jit_entry, jit_noalloc

#: The columns of `Ladder.starts`.
V_ATTRACTORS, C_ATTRACTORS, REPS = range(3)

#: Stands in place of a c-attractor that has left the window or fallen behind the horizon.
EXPIRED = -1

#: A representative. Both distances are reduced, and measured from the c-attractor of its cell:
#: `offset` to itself, `dropped_radius` to the farthest point that was dropped in its favour.
REP = np.dtype([("row", "<i4"), ("cell", "<i4"), ("offset", "<f8"), ("dropped_radius", "<f8")])


class Ladder(NamedTuple):
    """Holds all guesses. Each array has them one after another, and their entries oldest first."""

    lowest: int
    starts: np.ndarray  #: int32 [guess, column] -> where the guess begins; one more row ends all
    v_attractors: np.ndarray  #: int32 rows
    c_attractors: np.ndarray  #: int32 rows, or EXPIRED: one for each cell
    reps: np.ndarray  #: REP; `cell` counts from the guess's first cell

    @staticmethod
    def with_room(guesses: int, entries: int) -> "Ladder":
        """Allocate a ladder for a kernel to fill, with room for so many entries in each array."""
        starts = np.zeros((guesses + 1, 3), np.int32)
        v_attractors, c_attractors = np.empty(entries, np.int32), np.empty(entries, np.int32)
        return Ladder(0, starts, v_attractors, c_attractors, np.empty(entries, REP))

    def trimmed(self, lowest: int, guesses: int) -> "Ladder":
        """Return a copy of the first guesses, with no room to spare."""
        v_end, c_end, rep_end = self.starts[guesses].tolist()
        return Ladder(
            lowest,
            self.starts[: guesses + 1].copy(),
            self.v_attractors[:v_end].copy(),
            self.c_attractors[:c_end].copy(),
            # NumPy copies a structured array field by field, which is ten times slower.
            self.reps[:rep_end].view(np.uint8).copy().view(REP),
        )

    def for_fewer(self, k: int) -> "Ladder":
        """Return the ladder for a lower k, in which each guess keeps its newest k + 1 v-attractors.

        The oldest of them is a later horizon, and the next update drops what lies before it.
        """
        ends = self.starts[1:, V_ATTRACTORS]
        sizes = ends - self.starts[:-1, V_ATTRACTORS]
        if sizes.max() <= k + 1:
            return self
        stays = np.repeat(ends, sizes) - np.arange(len(self.v_attractors)) <= k + 1
        starts = self.starts.copy()
        starts[1:, V_ATTRACTORS] = np.minimum(sizes, k + 1).cumsum()
        v_attractors = self.v_attractors[stays]
        # In a compact sketch, the c-attractors that are left must be just these.
        horizons = np.zeros(len(sizes), np.int32)
        horizons[sizes > k + 1] = v_attractors[starts[:-1, V_ATTRACTORS][sizes > k + 1]]
        behind = self.c_attractors < np.repeat(horizons, np.diff(starts[:, C_ATTRACTORS]))
        c_attractors = np.where(behind, np.int32(EXPIRED), self.c_attractors)
        return self._replace(starts=starts, v_attractors=v_attractors, c_attractors=c_attractors)


class BlockRows(NamedTuple):
    """Says which rows of an update are which. The pool comes first, and then the new points."""

    group_index: np.ndarray  #: row -> its group's entry in `reps_per_group`
    live: int  #: rows before this have left the window
    fresh: int  #: rows from this on are new, and in the window


class KernelParams(NamedTuple):
    """Holds the settings that an update needs."""

    k: int  #: a guess with more v-attractors than this is incomplete
    reps_per_group: np.ndarray  #: int32 group -> how many of its newest points a cell keeps
    reps_any_group: int  #: a cell also keeps this many of its newest points, whatever their groups
    delta: float
    base: float  #: 1 + β
    compact: bool  #: the v-attractors are the c-attractors too
    dmin: float  #: the ladder always spans dmin to dmax, unless they are 0
    dmax: float


@jit_entry
def gather(
    spec: MetricSpec, ladder: Ladder, k: int, live: int, chosen: np.ndarray, cover: np.ndarray
) -> int:
    """Write the rows of the lowest complete guess, and their cover; return their number.

    This is the first half of the paper's Query (Algorithm 3). The rows before `live` have expired.
    Both arrays have an entry for each row of the pool.
    """
    starts, rows, guess = ladder.starts, len(chosen), _lowest_complete(ladder, k, live)
    first_cell = starts[guess, C_ATTRACTORS]
    cells = starts[guess + 1, C_ATTRACTORS] - first_cell
    for row in range(rows):
        cover[row].cell, cover[row].offset, cover[row].dropped_radius = -1, 0.0, NONE_DROPPED
    for cell in range(cells):
        if ladder.c_attractors[first_cell + cell] >= live:
            cover[ladder.c_attractors[first_cell + cell]].cell = cell
    for index in range(starts[guess, REPS], starts[guess + 1, REPS]):
        rep = ladder.reps[index]
        entry = cover[rep.row]
        entry.cell = rep.cell
        entry.offset = from_rdist(spec, rep.offset)
        entry.dropped_radius = (
            from_rdist(spec, rep.dropped_radius) if rep.dropped_radius >= 0 else NONE_DROPPED
        )

    # Move the guess's rows to the front, and number their cells in the order in which they come.
    number = np.zeros(cells, np.int32)
    count = used = 0
    for row in range(live, rows):
        cell = cover[row].cell
        if cell >= 0:
            if not number[cell]:
                used += 1
                number[cell] = used
            chosen[count], cover[count] = row, cover[row]
            cover[count].cell = number[cell] - 1
            count += 1
    return count


@jit_noalloc
def _lowest_complete(ladder: Ladder, k: int, live: int) -> int:
    """Return the lowest guess that has at most k v-attractors in the window."""
    starts, guess = ladder.starts, 0
    while (
        starts[guess + 1, V_ATTRACTORS] - starts[guess, V_ATTRACTORS] > k
        and ladder.v_attractors[starts[guess, V_ATTRACTORS]] >= live
    ):
        guess += 1
    return guess


def check_ladder(ladder: Ladder, k: int, rows: int, base: float) -> None:
    """Raise ValueError unless the kernels, which check no bounds, can take this stored ladder."""
    lowest, starts, v_attractors, c_attractors, reps = ladder
    sizes: np.ndarray = np.diff(starts.astype(np.int64), axis=0)
    totals = [len(v_attractors), len(c_attractors), len(reps)]
    if not len(sizes) or starts[0].any() or sizes.min() < 0 or starts[-1].tolist() != totals:
        raise ValueError("its guesses do not add up")
    if (abs(lowest) + len(sizes)) * np.log(base) > 5000:
        raise ValueError("its guesses are out of range")
    if sizes[:, V_ATTRACTORS].max() > k + 1 or sizes[-1, V_ATTRACTORS] > 1:
        raise ValueError("a guess has too many attractors")
    for column, entries in enumerate([v_attractors, c_attractors, reps["row"]]):
        least = EXPIRED if column == C_ATTRACTORS else 0
        if len(entries) and not least <= entries.min() <= entries.max() < rows:
            raise ValueError("a guess refers to a point that is not there")
        guess = np.repeat(np.arange(len(sizes)), sizes[:, column])
        order = np.diff(guess * (rows + 1) + entries)
        if ((order < 0) | ((order == 0) & (entries[1:] != EXPIRED))).any():
            raise ValueError("a guess is out of order")
    cell_counts = np.repeat(sizes[:, C_ATTRACTORS], sizes[:, REPS])
    if ((reps["cell"] < 0) | (reps["cell"] >= cell_counts)).any():
        raise ValueError("a representative is in no cell")
    for name, smallest in (("offset", 0), ("dropped_radius", NONE_DROPPED)):
        if not ((reps[name] >= smallest) & (reps[name] < np.inf)).all():
            raise ValueError("a distance is out of range")


def measured_pairs(ladder: Ladder, most: int) -> list[tuple[int, int, float]]:
    """Return up to `most` pairs of different rows, each with the reduced distance held for it."""
    first_cell = np.repeat(ladder.starts[:-1, C_ATTRACTORS], np.diff(ladder.starts[:, REPS]))
    attractors = ladder.c_attractors[first_cell + ladder.reps["cell"]]
    usable = np.flatnonzero((attractors != EXPIRED) & (attractors != ladder.reps["row"]))
    some = usable[:: len(usable) // most + 1]
    columns = ladder.reps["row"][some], attractors[some], ladder.reps["offset"][some]
    return list(zip(*(column.tolist() for column in columns), strict=True))
