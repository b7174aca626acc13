"""The first half of the paper's Query (Algorithm 3): the smallest complete guess's points."""

import numpy as np

from beam_fkc._core.coreset import NONE_DROPPED
from beam_fkc._core.distance import MetricSpec, from_rdist
from beam_fkc._core.jit.decorators import jit_entry
from beam_fkc._core.sliding.ladder import C_ATTRACTORS, REPS, V_ATTRACTORS, Ladder


@jit_entry
def gather(
    spec: MetricSpec, ladder: Ladder, k: int, live: int, chosen: np.ndarray, cover: np.ndarray
) -> int:
    """Write the coreset's rows in the pool and their cover, and return their number.

    The rows before `live` have expired. Both arrays have an entry for each row of the pool.
    """
    starts, rows, guess = ladder.starts, len(chosen), 0
    while (
        starts[guess + 1, V_ATTRACTORS] - starts[guess, V_ATTRACTORS] > k
        and ladder.v_attractors[starts[guess, V_ATTRACTORS]] >= live
    ):
        guess += 1
    first_cell, cells = (
        starts[guess, C_ATTRACTORS],
        starts[guess + 1, C_ATTRACTORS] - starts[guess, C_ATTRACTORS],
    )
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
