"""The ladder of guesses: what the sketch knows, as flat arrays of rows of its pool of points.

The pool is in arrival order, so a lower row is an older point. Guess 0 is the floor, γ = 0;
guess g > 0 has γ = (1 + β) ** (lowest + g - 1); the last is the top.
docs/explanation/algorithm.md gives the invariants.
"""

from typing import NamedTuple

import numpy as np

from beam_fkc._core.coreset import NONE_DROPPED

#: Columns of `Ladder.starts`.
V_ATTRACTORS, C_ATTRACTORS, REPS = range(3)

#: In place of a c-attractor that has left the window or fallen behind the horizon.
EXPIRED = -1

#: A representative. Both distances are reduced, and measured from the c-attractor of its cell:
#: `offset` to itself, `dropped_radius` to the farthest point that was dropped in its favour.
REP = np.dtype([("row", "<i4"), ("cell", "<i4"), ("offset", "<f8"), ("dropped_radius", "<f8")])


class Ladder(NamedTuple):
    """Each array holds the guesses one after another, and each guess's entries oldest first."""

    lowest: int
    starts: np.ndarray  #: int32 [guess, column] -> where the guess begins; one more row ends all
    v_attractors: np.ndarray  #: int32 rows
    c_attractors: np.ndarray  #: int32 rows, or EXPIRED: one for each cell
    reps: np.ndarray  #: REP; `cell` counts from the guess's first cell

    @staticmethod
    def with_room(guesses: int, entries: int) -> "Ladder":
        attractors = np.empty((2, entries), np.int32)
        starts = np.zeros((guesses + 1, 3), np.int32)
        return Ladder(0, starts, attractors[0], attractors[1], np.empty(entries, REP))

    def trimmed(self, lowest: int, guesses: int) -> "Ladder":
        """A copy of the first guesses, with no room to spare."""
        v_end, c_end, rep_end = self.starts[guesses].tolist()
        return Ladder(
            lowest,
            self.starts[: guesses + 1].copy(),
            self.v_attractors[:v_end].copy(),
            self.c_attractors[:c_end].copy(),
            # NumPy copies a structured array field by field, which is ten times slower.
            self.reps[:rep_end].view(np.int64).copy().view(REP),
        )

    def for_fewer(self, k: int) -> "Ladder":
        """The same for a lower k: each guess keeps its newest k + 1 v-attractors.

        The oldest of them is a later horizon, and the next update drops what lies before it.
        """
        ends = self.starts[1:, V_ATTRACTORS]
        sizes = ends - self.starts[:-1, V_ATTRACTORS]
        if sizes.max() <= k + 1:
            return self
        stays = np.repeat(ends, sizes) - np.arange(len(self.v_attractors)) <= k + 1
        starts = self.starts.copy()
        starts[1:, V_ATTRACTORS] = np.minimum(sizes, k + 1).cumsum()
        return self._replace(starts=starts, v_attractors=self.v_attractors[stays])


class BlockRows(NamedTuple):
    """Which rows of an update are which: the pool comes first, then the new points."""

    group_index: np.ndarray  #: row -> its group's entry in `reps_per_group`
    live: int  #: rows before this have left the window
    fresh: int  #: rows from this on are new, and in the window


class KernelParams(NamedTuple):
    """The settings that the update needs."""

    k: int  #: a guess with more v-attractors than this is incomplete
    reps_per_group: np.ndarray  #: int32 group -> how many of its newest points a cell keeps
    reps_any_group: int  #: a cell also keeps this many of its newest points, whatever their groups
    delta: float
    base: float  #: 1 + β
    compact: bool  #: the v-attractors are the c-attractors too
    dmin: float  #: the ladder always spans dmin to dmax, unless they are 0
    dmax: float


def check_ladder(ladder: Ladder, k: int, rows: int, base: float) -> None:
    """Raise ValueError unless kernels, which check no bounds, can take this ladder."""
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
    """Some pairs of different rows, each with the reduced distance that the ladder holds."""
    first_cell = np.repeat(ladder.starts[:-1, C_ATTRACTORS], np.diff(ladder.starts[:, REPS]))
    attractors = ladder.c_attractors[first_cell + ladder.reps["cell"]]
    usable = np.flatnonzero((attractors != EXPIRED) & (attractors != ladder.reps["row"]))
    some = usable[:: len(usable) // most + 1]
    columns = ladder.reps["row"][some], attractors[some], ladder.reps["offset"][some]
    return list(zip(*(column.tolist() for column in columns), strict=True))
