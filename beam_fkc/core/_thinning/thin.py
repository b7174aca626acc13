"""Bringing a reservoir down to a size: which points stay, and which balls cover the others."""

import numpy as np

from beam_fkc.core._config import GENERATIONS, Config
from beam_fkc.core._thinning.nearest import Candidates, Table
from beam_fkc.core._thinning.prune import prune
from beam_fkc.core._thinning.reservoir import Reservoir, outward
from beam_fkc.core.coreset import NONE_DROPPED

#: The balls' share of a reservoir's room, past the least that it needs.
_BALL_SHARE = 1 / 3
_Q = 1.0

#: Outliers are told by their distance from the balls, and from this many of the new points.
_LANDMARKS = 8


def thin(reservoir: Reservoir, config: Config, room: int, since: int, new: int) -> Reservoir:
    """At most `room` rows that stand for the same points. The last `new` rows have just come."""
    if reservoir.size <= room:
        return reservoir
    table = Table.of(config.metric, reservoir.points.vectors)
    balls = 1 + int((room - config.least_points) * _BALL_SHARE) // GENERATIONS
    length = config.micros or config.points

    stays = np.zeros(reservoir.size, bool)
    stays[_spread_points(reservoir, config, table, room - GENERATIONS * balls, since, new)] = True

    # Balls take in only what is of their own generation, so each radius is forgotten in time.
    reservoir = reservoir._replace(until=reservoir.until.copy(), radii=reservoir.radii.copy())
    covered = np.flatnonzero(~stays | (reservoir.radii >= 0))
    generation = reservoir.until[covered] // length if length else np.zeros(len(covered))
    for number in np.unique(generation):
        rows = covered[generation == number]
        stays[_cover(reservoir, config, table, rows, balls if length else GENERATIONS * balls)] = (
            True
        )

    thinned = reservoir.take(np.flatnonzero(stays))
    return (
        thinned._replace(points=thinned.points.trimmed())
        if config.retention.keeps_names
        else thinned
    )


def _spread_points(
    reservoir: Reservoir, config: Config, table: Table, most: int, since: int, new: int
) -> np.ndarray:
    """The rows that stay as points: those far from every newer one of their group.

    A group's newest `quota` stay, so every later window finds its centers here.
    """
    live = np.flatnonzero(reservoir.ages >= since)[::-1]
    group_index = config.groups.group_index(reservoir.points)[live]
    by_group = np.argsort(group_index, kind="stable")
    groups, starts = np.unique(group_index[by_group], return_index=True)
    lists = np.split(live[by_group], starts[1:])
    protected = np.zeros(reservoir.size, bool)
    for rows, quota in zip(lists, config.groups.quotas[groups].tolist(), strict=True):
        protected[rows[:quota]] = True
    if outliers := config.options.outliers:
        protected[_most_remote(reservoir, table, live.copy(), outliers, new)] = True
    return prune(table, lists, most, protected=protected)


def _most_remote(
    reservoir: Reservoir, table: Table, rows: np.ndarray, count: int, new: int
) -> np.ndarray:
    """Likely outliers. They stay even if near each other, since a ball cannot be left out."""
    sample = np.arange(reservoir.size - new, reservoir.size, new // _LANDMARKS + 1)
    landmarks = np.union1d(np.flatnonzero(reservoir.radii >= 0), sample)
    _, distances = Candidates(table, landmarks).nearest(rows)
    return rows[np.argsort(-distances, kind="stable")[:count]]


def _cover(
    reservoir: Reservoir, config: Config, table: Table, rows: np.ndarray, most: int
) -> np.ndarray:
    """Choose at most `most` of these rows, and grow their balls, in place, to cover the others."""
    if len(rows) <= most:
        return rows
    points, ages, until, radii = reservoir
    own = np.maximum(radii, 0.0)
    rows = rows[np.lexsort((-rows, -radii[rows]))]  # Wide balls first, and then new points.
    offered = rows
    if len(balls := rows[:most][radii[rows[:most]] >= 0]):  # Most rows fit into one of these.
        rest = rows[len(balls) :]
        _, distances = Candidates(table, balls).nearest(rest)
        offered = np.concatenate([balls, rest[distances + own[rest] > np.quantile(own[balls], _Q)]])
    centers = prune(table, [offered], most, radii=own)

    others = np.setdiff1d(rows, centers)
    nearest, distances = Candidates(table, centers).nearest(others)
    np.maximum.at(radii, centers[nearest], outward(config.metric, distances + own[others], points))
    np.maximum.at(until, centers[nearest], until[others])
    radii[others], until[others] = NONE_DROPPED, ages[others]
    return centers
