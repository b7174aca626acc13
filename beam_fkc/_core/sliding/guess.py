"""The paper's Update and Cleanup (Algorithms 1 and 2), for one guess and a whole block.

Only the state at the block's end matters. So the v-attractors go first and fix the horizon, and
the c-attractors see only the points from there on. `representatives.py` does the rest.
"""

import numpy as np
from numba import boolean, int64

from beam_fkc._core.jit.decorators import jit_noalloc
from beam_fkc._core.sliding.grid import attract
from beam_fkc._core.sliding.ladder import (
    C_ATTRACTORS,
    V_ATTRACTORS,
    BlockRows,
    KernelParams,
    Ladder,
)
from beam_fkc._core.sliding.neighbors import AttractorIndex, insert


@jit_noalloc
def _insert_from(
    index: AttractorIndex, attractors: np.ndarray, begin: int, end: int, horizon: int
) -> int:
    """Insert attractors[begin:end], but for those before the horizon; return how many."""
    count = int64(0)
    for entry in range(begin, end):
        if attractors[entry] >= horizon:
            insert(index, count, int64(attractors[entry]))
            count += 1
    return count


@jit_noalloc
def update_validation(
    index: AttractorIndex,
    block: BlockRows,
    params: KernelParams,
    limit: float,
    skip: bool,
    old: Ladder,
    source: int,
    out: np.ndarray,
) -> tuple[int, int, bool]:
    """Write the guess's v-attractors to `out`: at most k + 1, pairwise more than `limit` apart.

    Returns their number, how many the index holds, and whether it skipped ahead: if the block
    alone has k + 1 such points, nothing before them can matter.
    """
    rows, k, compact = len(index.coords), params.k, params.compact
    if skip and attract(index, rows - 1, block.fresh - 1, int64(0), limit, k + 1, compact) > k:
        for entry in range(k + 1):
            out[entry] = index.attractors[k - entry]
        return k + 1, k + 1, True
    begin, end = old.starts[source, V_ATTRACTORS], old.starts[source + 1, V_ATTRACTORS]
    indexed = _insert_from(index, old.v_attractors, begin, end, block.live)
    if limit < np.inf or compact or not indexed:  # Otherwise the one attractor takes them all.
        indexed = attract(index, block.fresh, rows, indexed, limit, k + 1, compact)
    count = min(indexed, k + 1)
    for entry in range(count):
        out[entry] = index.attractors[indexed - count + entry]
    return count, indexed, False


@jit_noalloc
def update_c_attractors(
    index: AttractorIndex, block: BlockRows, limit: float, horizon: int, old: Ladder, source: int
) -> int:
    """Put the guess's c-attractors, from the horizon on, in the index; return their number."""
    begin, end = old.starts[source, C_ATTRACTORS], old.starts[source + 1, C_ATTRACTORS]
    rows = len(index.coords)
    indexed = _insert_from(index, old.c_attractors, begin, end, horizon)
    return attract(index, max(horizon, block.fresh), rows, indexed, limit, rows, boolean(True))
