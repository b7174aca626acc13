"""Bringing a reservoir down to a size: which points stay, and which balls cover the others."""

import numpy as np

from beam_fkc._core.config import GENERATIONS, Config
from beam_fkc._core.coreset import NONE_DROPPED
from beam_fkc._core.points import Group
from beam_fkc._core.quotas import GroupTable
from beam_fkc._core.thinning.balls import choose_centers
from beam_fkc._core.thinning.nearest import Candidates, Embedded
from beam_fkc._core.thinning.prune import prune
from beam_fkc._core.thinning.remote import has_neighbors, most_remote
from beam_fkc._core.thinning.reservoir import Reservoir, outward

#: Of a reservoir's room past the least cap: the share of the balls, and of the most remote points.
_SHARES = 1 / 3, 0.0
#: The same where points have no near neighbors. Many balls are then hardly narrower than a few.
_SHARES_WITHOUT_NEIGHBORS = 1 / 32, 2 / 3


def thin(reservoir: Reservoir, config: Config, room: int, since: int, new: int) -> Reservoir:
    """At most `room` rows that stand for the same points. The last `new` rows have just come.

    Where quotas follow the window, each group's newest `k` stay too, beyond that room.
    """
    if reservoir.size <= room:
        return reservoir
    table, spare = Embedded.of(config.metric, reservoir.points.vectors), room - config.least_points
    ball_share, remote_share = _SHARES if has_neighbors(table) else _SHARES_WITHOUT_NEIGHBORS
    balls = GENERATIONS + int(spare * ball_share)

    live = np.flatnonzero(reservoir.ages >= since)
    lists, protected = _by_group(reservoir, config, live)
    if config.retention.reps_of_every_group:
        room += int(protected.sum())
    # Likely outliers stay even if they are near each other, since a ball cannot be left out.
    if remote := config.options.outliers + int(spare * remote_share):
        usual = np.union1d(np.flatnonzero(reservoir.radii >= 0), live[-new:])
        protected[most_remote(table, live, usual, remote)] = True
    stays = np.zeros(reservoir.size, bool)
    stays[prune(table, lists, room - balls, protected)] = True

    reservoir = reservoir._replace(until=reservoir.until.copy(), radii=reservoir.radii.copy())
    to_cover = np.flatnonzero(~stays | (reservoir.radii >= 0))
    if (length := config.micros or config.points) is None:
        stays[_cover(reservoir, table, to_cover, balls)] = True
    else:  # A ball takes in only what is of its own generation, so its radius is forgotten in time.
        generation = reservoir.until[to_cover] // length
        for number in np.unique(generation):
            rows = to_cover[generation == number]
            stays[_cover(reservoir, table, rows, balls // GENERATIONS)] = True

    thinned = reservoir.take(np.flatnonzero(stays))
    if config.retention.keeps_names:
        return thinned._replace(points=thinned.points.trimmed())
    return thinned


def _by_group(
    reservoir: Reservoir, config: Config, rows: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each group's rows, newest first; and flags on its newest `quota`, which must stay."""
    points, table = reservoir.points, config.groups
    if reps := config.retention.reps_of_every_group:
        table = GroupTable.of({name: reps for name in points.names if isinstance(name, Group)})
    group_index = table.group_index(points)[rows]
    order = np.lexsort((-rows, group_index))
    groups, starts = np.unique(group_index[order], return_index=True)
    lists, newest = np.split(rows[order], starts[1:]), np.zeros(reservoir.size, bool)
    for own, quota in zip(lists, table.quotas[groups].tolist(), strict=True):
        newest[own[:quota]] = True
    return lists, newest


def _cover(reservoir: Reservoir, table: Embedded, rows: np.ndarray, most: int) -> np.ndarray:
    """Choose at most `most` of these rows, and grow their balls, in place, to cover the others."""
    if len(rows) <= most:
        return rows
    points, ages, until, radii = reservoir
    centers = choose_centers(table, rows, radii, most)
    others = np.setdiff1d(rows, centers)
    nearest, distances = Candidates(table, centers).nearest(others)
    reach = outward(table.metric, distances + np.maximum(radii[others], 0.0), points)
    np.maximum.at(radii, centers[nearest], reach)
    np.maximum.at(until, centers[nearest], until[others])
    radii[others], until[others] = NONE_DROPPED, ages[others]
    return centers
