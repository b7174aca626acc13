"""Two estimates from small samples. They steer the thinning, and no bound rests on them."""

import numpy as np

from beam_fkc._core.thinning.nearest import Candidates, Embedded

_PROBES = 15
#: A neighbor is near if it is within this share of the distance that holds nine rows in ten.
_NEAR = 0.6

_SAMPLES, _SAMPLE_SIZE = 16, 10


def has_neighbors(table: Embedded) -> bool:
    """Whether most of the last rows have a near one, as they do in low dimension or in clusters."""
    size = len(table.coords)
    older = max(1, size - _PROBES)
    _, to_nearest = Candidates(table, np.arange(older)).nearest(np.arange(older, size))
    to_all = table.metric.distances_from(table.coords, size - 1)
    return bool(np.median(to_nearest) <= _NEAR * np.quantile(to_all, 0.9))


def most_remote(table: Embedded, rows: np.ndarray, usual: np.ndarray, count: int) -> np.ndarray:
    """The `count` of `rows` that are farthest, on average, from small samples of `usual`.

    Those are the hardest to cover. A row's nearest sample does not count, since it may be in it.
    """
    spaced = usual[np.arange(_SAMPLES * _SAMPLE_SIZE) * len(usual) // (_SAMPLES * _SAMPLE_SIZE)]
    samples = Candidates(table, spaced.reshape(_SAMPLE_SIZE, _SAMPLES).T.flatten())
    _, distances = samples.nearest_in_parts(rows, _SAMPLES)
    remoteness = distances.sum(axis=1) - distances.min(axis=1)
    return rows[np.argsort(-remoteness, kind="stable")[:count]]
