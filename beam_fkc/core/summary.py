"""What a query returns."""

from dataclasses import dataclass

from beam_fkc.core.points import Group, Points


@dataclass(frozen=True, slots=True)
class Center:
    """A point of the window that stands for those near it."""

    id: int | str
    group: Group
    vector: tuple[float, ...]
    timestamp: float | None  #: epoch seconds, if the point came with a time


@dataclass(frozen=True, slots=True)
class Summary:
    """Fair centers, oldest first, with a certificate of their quality.

    Every point of the window is within `radius_bound` of a center, and no fair choice of centers
    has a radius under `optimum_bound`. `shortfall` maps each group with fewer points than its
    quota to the number of centers that it lacks.
    """

    centers: tuple[Center, ...]
    radius_bound: float
    optimum_bound: float
    shortfall: dict[Group, int]


def centers_of(points: Points) -> tuple[Center, ...]:
    if not points.size:
        return ()
    assert points.ids is not None
    times = [None] * points.size if points.times is None else (points.times / 1e6).tolist()
    groups = [points.names[code] for code in points.groups.tolist()]
    vectors = map(tuple, points.vectors.tolist())
    return tuple(map(Center, points.ids.tolist(), groups, vectors, times))
