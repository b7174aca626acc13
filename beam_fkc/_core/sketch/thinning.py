"""Keep the older points of a capped sketch in a reservoir, and thin it to a size.

To thin a reservoir is to make two choices:

1. Which points stay. Those that are nearest to a newer point of their group go first. Each group's
   newest points stay, so that its quota can be met, and so do the likely outliers.
2. Which *balls* cover the points that go. A ball is a row with a radius, and it keeps
   `radius_bound` true of the whole window.

Both search again and again among changing sets of the same rows, which `_Candidates` makes fast.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64

from beam_fkc._core import envelope
from beam_fkc._core.config import GENERATIONS, Config
from beam_fkc._core.coreset import COVER, NONE_DROPPED, Coreset
from beam_fkc._core.geometry.distance import SQUARES, MetricSpec, from_rdist, rdist
from beam_fkc._core.geometry.jit import jit_entry, jit_inline, jit_noalloc
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL
from beam_fkc._core.geometry.metrics import TOLERANCE, Metric
from beam_fkc._core.geometry.narrow import Float32Rows
from beam_fkc._core.points import Group, Points
from beam_fkc._core.quotas import GroupTable
from beam_fkc._core.sketch.sliding import PAIRS_CHECKED, checked_stored

#: Of a reservoir's room past the least cap, the balls get the first share, and the most remote
#: points get the second.
_SHARES = 1 / 3, 0.0

#: The shares where points have no near neighbors. Many balls are then hardly narrower than a few.
_SHARES_WITHOUT_NEIGHBORS = 1 / 32, 2 / 3

#: So many of the newest rows are probed for near neighbors.
_PROBES = 15

#: A neighbor is near if it is within this share of the distance that holds nine rows in ten.
_NEAR = 0.6

#: A row's remoteness is measured against so many samples, of so many rows each.
_SAMPLES, _SAMPLE_SIZE = 16, 10

#: A round of pruning considers more rows than must go, by this share of those that stay. That saves
#: rounds.
_LOOK_PAST = 1 / 16

#: Balls may be this much wider than their number allows, which leaves room for later ones.
_SLACK = 1.1

#: One call of the search takes at most so many queries, and compares so many coordinates.
_QUERIES, _COORDINATES = 192, 2 * WORK_PER_CALL

#: The search tests so many candidates at once, before it looks at any one of them.
_RUN = 64

_INFINITY_BITS = 0x7F800000
_NO_PRODUCTS = np.empty((0, 0), np.float32)
_OLDEST = -(2**62)


class Reservoir(NamedTuple):
    """Holds rows in arrival order that stand for all the older points of the window.

    Each point that it was given is a row, or has expired, or is within `radii` of a row whose
    `until` is at least that point's age. Such a row is a ball, and outlives its own point. The
    newest point is always the last row. The arrays are never written to once it is made.
    """

    points: Points
    ages: np.ndarray  #: int64, as in a coreset
    until: np.ndarray  #: int64: the age of the newest point that the row stands for, or its own
    radii: np.ndarray  #: NONE_DROPPED where a row stands for itself alone

    @property
    def size(self) -> int:
        """Return the number of rows."""
        return len(self.ages)

    @staticmethod
    def of(coreset: Coreset, metric: Metric) -> "Reservoir":
        """Take a coreset in. A cell that dropped points becomes a ball at its innermost row."""
        cells, offsets, dropped = (coreset.cover[name] for name in COVER.names or ())
        by_cell = np.lexsort((offsets, cells))
        innermost = by_cell[cells[by_cell].searchsorted(cells)]
        proxies = np.flatnonzero(dropped >= 0)  # Each is newer than the points that it stands for.
        balls = innermost[proxies]
        reach = _outward(metric, offsets[balls] + dropped[proxies], coreset.points)
        until, radii = coreset.ages.copy(), np.full(len(cells), NONE_DROPPED)
        np.maximum.at(until, balls, coreset.ages[proxies])
        np.maximum.at(radii, balls, reach)
        return Reservoir(coreset.points, coreset.ages, until, radii)

    def take(self, rows: slice | np.ndarray) -> "Reservoir":
        """Return some of the rows."""
        return Reservoir(
            self.points.take(rows), self.ages[rows], self.until[rows], self.radii[rows]
        )

    def followed_by(self, newer: "Reservoir") -> "Reservoir":
        """Return these rows, and then those of a newer reservoir."""
        columns = (np.concatenate(pair) for pair in zip(self[1:], newer[1:], strict=True))
        return Reservoir(Points.concat([self.points, newer.points]), *columns)

    def from_age(self, since: int) -> "Reservoir | None":
        """Drop the rows that stand only for points before `since`. Return None if none is left."""
        rows = np.flatnonzero(self.until >= since)
        return self if len(rows) == self.size else self.take(rows) if len(rows) else None

    def coreset(self, metric: Metric, since: int) -> Coreset:
        """Return the coreset of a reservoir that `from_age(since)` gave.

        Each point is a cell of its own. A ball whose own point has expired is charged to the
        nearest point that has not.
        """
        first = int(self.ages.searchsorted(since))
        cover = np.zeros(self.size - first, COVER)
        cover["cell"], radii = np.arange(len(cover)), self.radii[first:].copy()
        if first:
            live = _Candidates(
                _Embedded.of(metric, self.points.vectors), np.arange(first, self.size)
            )
            nearest, distances = live.nearest(np.arange(first))
            reach = _outward(metric, distances + self.radii[:first], self.points)
            np.maximum.at(radii, nearest, reach)
        cover["dropped_radius"] = radii
        points = self.points.take(slice(first, None))
        return Coreset(points, cover, self.ages[first:], since, thinned=True)

    def to_parts(self, metric: Metric) -> list[bytes]:
        """Return the stored parts: the points, the three arrays, and some of their distances."""
        arrays = self.ages, self.until, self.radii, self._some_distances(metric)
        return [self.points.to_bytes(), *(array.tobytes() for array in arrays)]

    @staticmethod
    def from_parts(
        config: Config, parts: list[memoryview], lowered: bool
    ) -> tuple["Reservoir", bool]:
        """Read a reservoir, and also return whether the metric gives the stored distances.

        Raise ValueError if it is damaged.
        """
        points, *arrays = parts
        ages, until, radii, distances = (
            envelope.load_array(part, kind)
            for part, kind in zip(arrays, ("<i8", "<i8", "<f8", "<f8"), strict=True)
        )
        reservoir = Reservoir(
            checked_stored(config, Points.from_bytes(points), lowered), ages, until, radii
        )
        reservoir._check(config)
        measured = reservoir._some_distances(config.metric)
        if len(measured) != len(distances):
            raise ValueError("its distances do not add up")
        tolerance = TOLERANCE * measured.max(initial=0.0)
        return reservoir, bool((np.abs(measured - distances) <= tolerance).all())

    def _some_distances(self, metric: Metric) -> np.ndarray:
        """Return a few distances, by which another function of the same name is noticed."""
        if metric.function is None:
            return np.empty(0)
        some = self.points.vectors[:: self.size // PAIRS_CHECKED + 1].copy()
        return metric.distances_from(metric.embed(some), 0)

    def _check(self, config: Config) -> None:
        points, ages, until, radii = self
        if not 0 < points.size == len(ages) == len(until) == len(radii):
            raise ValueError("its thinned columns differ in length")
        if config.micros is None:
            in_order = ages[0] >= 0 and (ages[1:] > ages[:-1]).all()
        else:
            in_order = points.times is not None and np.array_equal(points.times, ages)
            in_order = in_order and ages[0] > _OLDEST and (ages[1:] >= ages[:-1]).all()
        if not (in_order and ((ages <= until) & (until <= ages[-1])).all()):
            raise ValueError("its thinned points are out of order")
        alone = (radii == NONE_DROPPED) & (until == ages)
        if not (alone | ((radii >= 0) & (radii < np.inf))).all():
            raise ValueError("a radius is out of range")


def thin(reservoir: Reservoir, config: Config, room: int, since: int, new: int) -> Reservoir:
    """Return at most `room` rows that stand for the same points. The last `new` have just come.

    Where quotas follow the window, each group's newest `k` stay too, beyond that room.
    """
    if reservoir.size <= room:
        return reservoir
    table, spare = _Embedded.of(config.metric, reservoir.points.vectors), room - config.least_points
    ball_share, remote_share = _SHARES if _has_neighbors(table) else _SHARES_WITHOUT_NEIGHBORS
    balls = GENERATIONS + int(spare * ball_share)

    live = np.flatnonzero(reservoir.ages >= since)
    lists, protected = _by_group(reservoir, config, live)
    if config.retention.reps_of_every_group:
        room += int(protected.sum())
    # Likely outliers stay even if they are near each other, since a ball cannot be left out.
    if remote := config.options.outliers + int(spare * remote_share):
        usual = np.union1d(np.flatnonzero(reservoir.radii >= 0), live[-new:])
        protected[_most_remote(table, live, usual, remote)] = True
    stays = np.zeros(reservoir.size, bool)
    stays[_prune(table, lists, room - balls, protected)] = True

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


class _Embedded(NamedTuple):
    """Holds a reservoir's points, ready to be measured."""

    metric: Metric
    coords: np.ndarray
    narrow: Float32Rows | None  #: where the metric has products

    @staticmethod
    def of(metric: Metric, vectors: np.ndarray) -> "_Embedded":
        coords = metric.embed(vectors)
        narrow = Float32Rows.of(coords) if metric.spec.kind == SQUARES else None
        return _Embedded(metric, coords, narrow)


def _by_group(
    reservoir: Reservoir, config: Config, rows: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each group's rows, newest first; and a mask of its newest `quota`, which must stay."""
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


def _has_neighbors(table: _Embedded) -> bool:
    """Estimate whether most rows have a near one, as they do in low dimension or in clusters.

    It only steers the thinning, and no bound rests on it.
    """
    size = len(table.coords)
    older = max(1, size - _PROBES)
    _, to_nearest = _Candidates(table, np.arange(older)).nearest(np.arange(older, size))
    to_all = table.metric.distances_from(table.coords, size - 1)
    return bool(np.median(to_nearest) <= _NEAR * np.quantile(to_all, 0.9))


def _most_remote(table: _Embedded, rows: np.ndarray, usual: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` of `rows` that are farthest, on average, from small samples of `usual`.

    Those are the hardest to cover. A row's nearest sample does not count, since it may be in it.
    """
    spaced = usual[np.arange(_SAMPLES * _SAMPLE_SIZE) * len(usual) // (_SAMPLES * _SAMPLE_SIZE)]
    samples = _Candidates(table, spaced.reshape(_SAMPLE_SIZE, _SAMPLES).T.flatten())
    _, distances = samples.nearest_in_parts(rows, _SAMPLES)
    remoteness = distances.sum(axis=1) - distances.min(axis=1)
    return rows[np.argsort(-remoteness, kind="stable")[:count]]


def _prune(
    table: _Embedded, lists: Sequence[np.ndarray], most: int, protected: np.ndarray
) -> np.ndarray:
    """Return at most `most` of the rows in `lists`, well spread. No list is empty.

    A row is dropped in favour of the nearest that is before it in its own list, the least distance
    first. So a list's first row stays, and so do those that `protected` flags: `most` must allow
    for them.
    """
    rows = np.concatenate(lists)
    if len(rows) <= most:
        return rows
    starts = np.cumsum([0, *map(len, lists)]).tolist()
    searches = [_Candidates(table, each) for each in lists]
    # The arrays below are by position in `rows`.
    droppable = ~protected[rows]
    droppable[starts[:-1]] = False
    held, stale = np.ones(len(rows), bool), droppable
    target, gap = np.zeros(len(rows), np.int64), np.zeros(len(rows))
    while (excess := int(held.sum()) - most) > 0:
        for start, stop, search in zip(starts, starts[1:], searches, strict=False):
            if len(own := np.flatnonzero(stale[start:stop])):
                search.remove(np.flatnonzero(~held[start:stop]))
                nearest, gap[start + own] = search.nearest(search.rows[own], own)
                target[start + own] = start + nearest
        left = np.flatnonzero(held & droppable)
        assert len(left) >= excess
        cheapest = left[np.argsort(gap[left], kind="stable")[: excess + int(most * _LOOK_PAST)]]
        dropped = np.sort(cheapest)[::-1].copy()
        dropped = dropped[: _drop(dropped, target, excess, np.zeros(len(rows), bool))]
        held[dropped] = False
        stale = held & droppable & ~held[target]
    return rows[held]


@jit_entry
def _drop(offered: np.ndarray, target: np.ndarray, most: int, needed: np.ndarray) -> int:
    """Move up to `most` rows to the front of `offered`, and count them. Their targets all stay.

    A row comes before its target and saves only that one, so at least every second row can go.
    """
    count = 0
    for row in offered:
        if count < most and not needed[row]:
            needed[target[row]] = True
            offered[count] = row
            count += 1
    return count


def _cover(reservoir: Reservoir, table: _Embedded, rows: np.ndarray, most: int) -> np.ndarray:
    """Choose at most `most` of these rows, and grow their balls, in place, to cover the others."""
    if len(rows) <= most:
        return rows
    points, ages, until, radii = reservoir
    centers = _choose_balls(table, rows, radii, most)
    others = np.setdiff1d(rows, centers)
    nearest, distances = _Candidates(table, centers).nearest(others)
    reach = _outward(table.metric, distances + np.maximum(radii[others], 0.0), points)
    np.maximum.at(radii, centers[nearest], reach)
    np.maximum.at(until, centers[nearest], until[others])
    radii[others], until[others] = NONE_DROPPED, ages[others]
    return centers


def _choose_balls(table: _Embedded, rows: np.ndarray, radii: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` of these rows, such that the others' balls are near them.

    It is a farthest-first traversal on distance plus radius. `radii` goes by row.
    """
    rows = rows[np.lexsort((-rows, -radii[rows]))]  # Wide balls first, and then new points.
    radius = np.maximum(radii[rows], 0.0)
    if 0 < (balls := int((radii[rows[:most]] >= 0).sum())) < len(rows):
        # No ball is ever narrowed, so what fits into the widest radius needs no center of its own.
        _, distances = _Candidates(table, rows[:balls]).nearest(rows[balls:])
        needed = np.concatenate([np.ones(balls, bool), distances + radius[balls:] > radius[0]])
        rows, radius = rows[needed], radius[needed]

    reach = np.full(len(rows), np.inf)
    picks, reaches = np.empty(most + 1, np.int64), np.zeros(most + 1)
    step = 1 + WORK_PER_CALL // (len(rows) * (table.coords.shape[1] + 16))
    for start in range(0, most + 1, step):
        part = slice(start, start + step)
        table.metric.run(_traverse, table.coords, rows, radius, reach, picks[part], reaches[part])
    return rows[picks[reaches > max(radius[0], _SLACK * reaches[-1])]]


@jit_entry
def _traverse(
    spec: MetricSpec,
    coords: np.ndarray,
    rows: np.ndarray,
    radius: np.ndarray,
    reach: np.ndarray,
    picks: np.ndarray,
    reaches: np.ndarray,
) -> None:
    """Pick the ball that reaches farthest from those picked, again and again.

    `reach` is each ball's radius plus its distance from them, and 0 once it is picked. `reaches`
    gets that of each pick, and is left as it is once the widest radius, the first, covers all.
    """
    for number in range(len(picks)):
        pick = 0
        for ball in range(len(rows)):
            if reach[ball] > reach[pick]:
                pick = ball
        if reach[pick] <= radius[0]:
            return
        picks[number], reaches[number], reach[pick] = pick, reach[pick], 0.0
        for ball in range(len(rows)):
            if reach[ball] > radius[0]:
                distance = from_rdist(spec, rdist(spec, coords, rows[pick], rows[ball]))
                reach[ball] = min(reach[ball], distance + radius[ball])


def _outward(metric: Metric, sums: np.ndarray, points: Points) -> np.ndarray:
    """Raise sums of two computed distances between these points past what rounding took off."""
    error = 2 * metric.rounding(float(sums.max(initial=0.0)), points.vectors.shape[1])
    return np.where(sums > 0, sums + error, sums)


class _Candidates:
    """Searches some rows for each query's nearest. Of several equally near, it takes the first.

    Unlike the centers of `geometry.nearest`, candidates can be removed, a query can be limited to
    those before it, and all searches share one table of float32 rows.
    """

    def __init__(self, table: _Embedded, rows: np.ndarray) -> None:
        self.rows, self._table = rows, table
        if (narrow := table.narrow) is None:
            self._low = self._high = np.zeros(len(rows), np.float32)
        else:
            self._low, self._high = narrow.low[rows], narrow.high[rows]
            self._matrix = narrow.rows.take(rows, axis=0)

    def remove(self, positions: np.ndarray) -> None:
        """Pass over the candidates at these positions from now on."""
        self._low[positions] = self._high[positions] = np.inf

    def nearest(
        self, queries: np.ndarray, limits: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the position of each of these rows' nearest candidate, and their distance.

        With `limits`, which ascend, a query sees only that many candidates. It must see one.
        """
        positions, distances = self.nearest_in_parts(queries, 1, limits)
        return positions[:, 0], distances[:, 0]

    def nearest_in_parts(
        self, queries: np.ndarray, parts: int, limits: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `nearest` does, with a column for each of so many equal parts of the candidates."""
        metric, coords, narrow = self._table
        limits = np.full(len(queries), len(self.rows)) if limits is None else limits
        shape = len(queries), parts
        positions, distances = np.zeros(shape, np.int64), np.empty(shape)
        step = min(_QUERIES, 1 + _COORDINATES // (len(self.rows) * (coords.shape[1] + 16)))
        for start in range(0, len(queries), step):
            some = slice(start, start + step)
            rows, products, own = queries[some], _NO_PRODUCTS, (self._low, self._high)
            if narrow is not None:
                products = narrow.rows.take(rows, axis=0) @ self._matrix[: limits[some][-1]].T
                own = narrow.low[rows], narrow.high[rows]
            tile = _Tile(rows, limits[some], self.rows, products, self._low, self._high, *own)
            metric.run(_nearest, coords, tile, positions[some], distances[some])
        return positions, distances


class _Tile(NamedTuple):
    """Sets some queries against all candidates. `low` is infinite for one that was removed."""

    queries: np.ndarray  #: rows
    limits: np.ndarray  #: query -> how many of the first candidates it may take
    candidates: np.ndarray  #: rows
    products: np.ndarray  #: [query, candidate], or empty
    low: np.ndarray  #: of each candidate, as in `Float32Rows`
    high: np.ndarray
    own_low: np.ndarray  #: the same of each query
    own_high: np.ndarray


@jit_entry
def _nearest(
    spec: MetricSpec, coords: np.ndarray, tile: _Tile, positions: np.ndarray, distances: np.ndarray
) -> None:
    for query in range(len(positions)):
        size = tile.limits[query] // positions.shape[1]
        for part in range(positions.shape[1]):
            position, reduced = _search(spec, coords, tile, query, part * size, (part + 1) * size)
            positions[query, part], distances[query, part] = position, from_rdist(spec, reduced)


@jit_noalloc
def _search(
    spec: MetricSpec, coords: np.ndarray, tile: _Tile, query: int, first: int, limit: int
) -> tuple[int, float]:
    """Return the position and reduced distance of the nearest candidate in [first, limit).

    Products rule out each candidate whose lower bound is over the least upper bound.
    """
    filtered, position, least = len(tile.products) > 0, first, math.inf
    ceiling = _least_upper_bound(tile, query, first, limit) if filtered else np.float32(0)
    for start in range(first, limit, _RUN):
        stop = min(limit, start + _RUN)
        if filtered and not _count_under(tile, query, start, stop, ceiling):
            continue
        for j in range(start, stop):
            lower = tile.low[j]
            if filtered:
                lower = lower + tile.own_low[query] - np.float32(2) * tile.products[query, j]
            if lower <= ceiling:
                reduced = rdist(spec, coords, tile.queries[query], tile.candidates[j])
                if reduced < least:
                    position, least = j, reduced
                if reduced == 0:
                    return position, least
    return position, least


@jit_inline
def _least_upper_bound(tile: _Tile, query: int, start: int, stop: int) -> np.float32:
    """Return the least upper bound of these candidates. It compares bits, as `largest_in` does."""
    own, products, least = tile.own_high[query], tile.products[query], np.int32(_INFINITY_BITS)
    for j in range(uint64(start), uint64(stop)):
        least = min(
            least, np.float32(tile.high[j] + own - np.float32(2) * products[j]).view(np.int32)
        )
    return np.int32(max(least, np.int32(0))).view(np.float32)


@jit_inline
def _count_under(tile: _Tile, query: int, start: int, stop: int, ceiling: np.float32) -> np.int32:
    """Count those of these candidates whose lower bound is at most `ceiling`."""
    own, products, count = tile.own_low[query], tile.products[query], np.int32(0)
    for j in range(uint64(start), uint64(stop)):
        count = np.int32(count + (tile.low[j] + own - np.float32(2) * products[j] <= ceiling))
    return count
