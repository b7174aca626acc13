"""The ladder of guesses: what the sketch knows, as flat arrays of rows of its pool of points.

The pool is in arrival order, so a lower row is an older point. Guess 0 is the floor, γ = 0;
guess g > 0 has γ = (1 + β) ** (lowest + g - 1); the last is the top. docs/algorithm.md gives the
invariants.
"""

from typing import NamedTuple

import numpy as np

#: Columns of `Ladder.starts`.
VALIDATORS, CELLS, REPS = range(3)

#: In place of a c-attractor that has expired or fallen behind the horizon.
GONE = -1

#: The spread of a point in whose favour none was dropped.
ALONE = -1.0

#: A representative. Both distances are reduced, and measured from the c-attractor of its cell:
#: `offset` to itself, `spread` to the farthest point that was dropped in its favour.
REP = np.dtype([("row", "<i4"), ("cell", "<i4"), ("offset", "<f8"), ("spread", "<f8")])


class Ladder(NamedTuple):
    """Each array holds the guesses one after another, and each guess's entries oldest first."""

    lowest: int
    starts: np.ndarray  #: int32 [guess, column] -> where the guess begins; one more row ends all
    validators: np.ndarray  #: int32 rows of the v-attractors
    cells: np.ndarray  #: int32 rows of the c-attractors, or GONE
    reps: np.ndarray  #: REP; `cell` counts from the guess's first cell


class Rules(NamedTuple):
    """The settings that the kernels need."""

    k: int  #: a guess with more v-attractors than this is incomplete
    keep: np.ndarray  #: int32 slot -> how many points of that group a cell keeps
    newest: int  #: a cell also keeps this many of its newest points, whatever their groups
    delta: float
    base: float  #: 1 + β
    compact: bool  #: the v-attractors are the c-attractors too
    dmin: float  #: the ladder always spans dmin to dmax, unless they are 0
    dmax: float


def empty_ladder() -> Ladder:
    none = np.empty(0, np.int32)
    return Ladder(0, np.zeros((2, 3), np.int32), none, none, np.empty(0, REP))


def check_ladder(ladder: Ladder, rules: Rules, rows: int) -> None:
    """Raise ValueError unless kernels, which check no bounds, can take this ladder."""
    lowest, starts, validators, cells, reps = ladder
    sizes: np.ndarray = np.diff(starts.astype(np.int64), axis=0)
    totals = [len(validators), len(cells), len(reps)]
    if not len(sizes) or starts[0].any() or sizes.min() < 0 or starts[-1].tolist() != totals:
        raise ValueError("its guesses do not add up")
    if (abs(lowest) + len(sizes)) * np.log(rules.base) > 5000:
        raise ValueError("its guesses are out of range")
    if sizes[:, VALIDATORS].max() > rules.k + 1 or sizes[-1, VALIDATORS] > 1:
        raise ValueError("a guess has too many attractors")
    for column, entries in enumerate([validators, cells, reps["row"]]):
        least = GONE if column == CELLS else 0
        if len(entries) and not least <= entries.min() <= entries.max() < rows:
            raise ValueError("a guess refers to a point that is not there")
        guess = np.repeat(np.arange(len(sizes)), sizes[:, column])
        order = np.diff(guess * (rows + 1) + entries)
        if ((order < 0) | ((order == 0) & (entries[1:] != GONE))).any():
            raise ValueError("a guess is out of order")
    cell_counts = np.repeat(sizes[:, CELLS], sizes[:, REPS])
    if ((reps["cell"] < 0) | (reps["cell"] >= cell_counts)).any():
        raise ValueError("a representative is in no cell")
    for name, smallest in (("offset", 0), ("spread", ALONE)):
        if not ((reps[name] >= smallest) & (reps[name] < np.inf)).all():
            raise ValueError("a distance is out of range")
