"""One block into the ladder, in high dimension. The result is that of `update.update`.

There nearly every point is a c-attractor, and finding them is nearly all the work. So it is done
apart, by matrix products, in steps that a signal can end. The pool is never embedded whole.
"""

import numpy as np

from beam_fkc._core.config import Config
from beam_fkc._core.metrics import Metric
from beam_fkc._core.sliding.ladder import (
    C_ATTRACTORS,
    REPS,
    V_ATTRACTORS,
    BlockRows,
    KernelParams,
    Ladder,
)
from beam_fkc._core.sliding.product_scan import ScanTask, attract_by_products
from beam_fkc._core.sliding.representatives import keep_representatives
from beam_fkc._core.sliding.update import drop_unused, update_v_attractors

#: With fewer rows or axes than these, projections cost no more than products.
LEAST_ROWS, LEAST_AXES = 512, 64

_SAMPLE = 16
_VARIANCE_LEFT_OUT = 0.002
_GUESSES_AT_ONCE = 64


def products_pay(config: Config, pool: np.ndarray, new: np.ndarray) -> bool:
    """Whether projections would need a good part of many axes. It changes no answer."""
    if new.shape[1] < LEAST_AXES or len(pool) + len(new) < LEAST_ROWS:
        return False
    metric = config.metric
    if config.options.compact or metric.function is not None:
        return False
    sample = metric.embed(np.concatenate([v[:: len(v) // _SAMPLE + 1] for v in (pool, new)]))
    # A quartile passes over a stray point, and over a feature that is nearly always the same.
    spread = np.sort(np.abs(np.diff(sample, axis=0)), axis=0)[3 * (len(sample) - 1) // 4]
    variance = np.sort(spread * spread).cumsum()
    axes = np.count_nonzero(variance >= _VARIANCE_LEFT_OUT * variance[-1])
    return bool(axes >= max(LEAST_AXES // 2, new.shape[1] // 4))


def update_by_products(
    metric: Metric,
    params: KernelParams,
    old: Ladder,
    pool: np.ndarray,
    new: np.ndarray,
    block: BlockRows,
) -> tuple[Ladder, np.ndarray, bool]:
    """Like `update`, for the vectors of the pool and of the block, which are not embedded."""
    rows, new = len(block.group_index), new[block.fresh - len(pool) :]
    held = np.unique(old.v_attractors)
    coords = metric.embed(np.concatenate([pool[held], new]))
    guesses, plans, outside = _validated(metric, params, old, coords, held, block)

    tasks, horizons, starts = [], [], guesses.starts
    for guess, (source, limit) in enumerate(plans.tolist()):
        begin, end = starts[guess : guess + 2, V_ATTRACTORS]
        horizon = int(guesses.v_attractors[begin]) if end - begin > params.k else block.live
        attractors = old.c_attractors[slice(*old.starts[source : source + 2, C_ATTRACTORS])]
        tasks.append(
            ScanTask(attractors[attractors >= horizon], max(horizon - block.fresh, 0), limit)
        )
        horizons.append(horizon)

    sizes = np.diff(old.starts, axis=0)[plans["source"]].max(axis=1)
    room = int(sizes.sum()) + sum(len(new) - task.first for task in tasks)
    ladder = Ladder.with_room(len(tasks), max(room, len(guesses.v_attractors)))
    ladder.starts[:, V_ATTRACTORS] = starts[:, V_ATTRACTORS]
    ladder.v_attractors[: len(guesses.v_attractors)] = guesses.v_attractors
    for first in range(0, len(tasks), _GUESSES_AT_ONCE):
        some = tasks[first : first + _GUESSES_AT_ONCE]
        attractions = attract_by_products(metric, pool, coords[len(held) :], block.fresh, some)
        for guess, attraction in enumerate(attractions, first):
            used, source = ladder.starts[guess], int(plans["source"][guess])
            out = ladder.c_attractors[used[C_ATTRACTORS] :], ladder.reps[used[REPS] :]
            counts = keep_representatives(
                attraction, block, params, horizons[guess], old, source, *out
            )
            ladder.starts[guess + 1, C_ATTRACTORS:] = used[C_ATTRACTORS:] + counts
    count = drop_unused(ladder, len(tasks), kept := np.empty(rows, np.int64))
    return ladder.trimmed(guesses.lowest, len(tasks)), kept[:count], outside


def _validated(
    metric: Metric,
    params: KernelParams,
    old: Ladder,
    coords: np.ndarray,
    held: np.ndarray,
    block: BlockRows,
) -> tuple[Ladder, np.ndarray, bool]:
    """`update_v_attractors`, where `coords` has only the rows `held` and then the fresh ones."""
    rows = np.concatenate([held, np.arange(block.fresh, len(block.group_index), dtype=np.int32)])
    renumbered = old._replace(v_attractors=held.searchsorted(old.v_attractors).astype(np.int32))
    among = BlockRows(block.group_index[rows], int(rows.searchsorted(block.live)), len(held))
    ladder, kept, plans, outside = update_v_attractors(metric, params, renumbered, coords, among)
    return ladder._replace(v_attractors=rows[kept[ladder.v_attractors]]), plans, outside
