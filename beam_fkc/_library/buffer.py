"""Single points wait here as plain Python values, since NumPy costs microseconds a call."""

from itertools import chain
from typing import Any

import numpy as np

from beam_fkc._core.points import Name, Points
from beam_fkc._library.validation import coded, id_column

#: The buffer goes into the sketch as one block when it has this many points.
CAPACITY = 256

#: From so many features, a vector waits as a float64 array of its own, which is then faster.
LONG = 48

#: A point's vector, group, time in microseconds, and id.
Row = tuple[list[float] | np.ndarray, Name, int | None, Any]


def rows_of(points: Points) -> list[Row]:
    assert points.ids is not None
    times = [None] * points.size if points.times is None else points.times.tolist()
    groups = [points.names[code] for code in points.groups.tolist()]
    long = points.vectors.shape[1] >= LONG
    columns = (
        list(points.vectors.copy()) if long else points.vectors.tolist(),
        groups,
        times,
        points.ids.tolist(),
    )
    return list(zip(*columns, strict=True))


def points_of(rows: list[Row]) -> Points:
    vectors, groups, times, ids = zip(*rows, strict=True)
    shape = len(rows), len(vectors[0])
    if shape[1] < LONG:
        table = np.fromiter(chain.from_iterable(vectors), np.float64, shape[0] * shape[1])
    else:
        table = np.array(vectors, np.float64)
    return Points(
        table.reshape(shape),
        *coded(groups),
        None if times[0] is None else np.array(times, np.int64),
        id_column(ids),
    )
