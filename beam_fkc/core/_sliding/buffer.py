"""Single points wait here as plain Python values, since NumPy costs microseconds a call."""

from typing import Any

import numpy as np

from beam_fkc.core._validation import coded, id_column
from beam_fkc.core.points import Group, Points

#: The buffer goes into the sketch as one block when it has this many points.
CAPACITY = 256

#: A point's vector, group, time in microseconds, and id.
Row = tuple[list[float], Group | None, int | None, Any]


def rows_of(points: Points) -> list[Row]:
    assert points.ids is not None
    times = [None] * points.size if points.times is None else points.times.tolist()
    groups = [points.names[code] for code in points.groups.tolist()]
    columns = points.vectors.tolist(), groups, times, points.ids.tolist()
    return list(zip(*columns, strict=True))


def points_of(rows: list[Row]) -> Points:
    vectors, groups, times, ids = zip(*rows, strict=True)
    return Points(
        np.array(vectors, np.float64),
        *coded(groups),
        None if times[0] is None else np.array(times, np.int64),
        id_column(ids),
    )
