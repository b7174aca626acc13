"""Search in high dimension, where a tree skips nothing, by float32 matrix products.

The products only rule pairs out. The exact distance decides among the rest, so no answer depends
on the BLAS library or on its threads, which do most of the work.

Rows are multiplied a block at a time. Those of a large input are also read and narrowed a block at
a time, in their order, so the input may be a file that is larger than memory.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import float32, int32, int64, uint32, uint64

from beam_fkc._core.geometry.distance import (
    NEARLY_ONE,
    SQUARES,
    MetricSpec,
    from_rdist,
    is_nearer,
    rdist,
)
from beam_fkc._core.geometry.intrinsics import LANES, lanes_under, lowest_bit
from beam_fkc._core.geometry.jit import jit_entry, jit_inline
from beam_fkc._core.geometry.long_calls import Progress
from beam_fkc._core.geometry.metrics import Metric
from beam_fkc._core.geometry.narrow import Float32Rows, Frame
from beam_fkc._core.geometry.spaces import (
    Coverage,
    Enough,
    Pairs,
    Pickable,
    Space,
    close_list,
    offer,
)

#: Up to so many coordinates are kept in memory, as float64 and as float32.
HELD = 1 << 24

#: One product takes at most so many centers or sources, and rows with so many coordinates.
_TILE, _BLOCK = 1024, 1 << 19

#: These bits hold the number of a column of a product.
_COLUMN_BITS = _TILE - 1

#: So many products stay in the processor's cache between the matrix product and their use.
_CACHED = 1 << 15

#: One pass over the rows takes centers with at most so many coordinates.
_PANEL = 1 << 21

#: In columns of a product: the cost of a pass over rows where they lie, and over scattered ones.
_IN_PLACE, _SCATTERED = 28, 40

#: A traversal goes on among one in so many rows, and in the end among a shortlist of so many.
_POOL_SHARE, _SHORTLIST = 8, 256

#: A range search takes fewer sources at once if it has found so many pairs.
_MOST_PAIRS = 1 << 21

#: With up to so many labels, a range search skips the pairs that cannot be their label's nearest.
_FEW_LABELS = 1024


class _Block(NamedTuple):
    """Holds some points, both exactly and as float32."""

    coords: np.ndarray
    places: np.ndarray  #: int64: where each is in `coords`
    narrow: Float32Rows

    def take(self, which: np.ndarray | slice) -> "_Block":
        return _Block(self.coords, self.places[which], self.narrow.take(which))

    def against(self, others: "_Block") -> tuple[Any, ...]:
        """Return the arguments with which a kernel compares these points and the others."""
        room = np.empty((0 if self.coords is others.coords else 2, self.coords.shape[1]))
        return self, others, self.narrow.rows @ others.narrow.rows.T, room


class _Traversal:
    """Holds the picks of a traversal, for all the pools that it goes through."""

    def __init__(self, pickable: Pickable, first: int, count: int, enough: Enough | None) -> None:
        self.pickable, self.first, self.count, self.enough = pickable, first, count, enough
        self.picks, self.distances, self.done = np.empty(count, np.int64), np.empty(count), 0

    def pick(self, metric: Metric, block: _Block, *shortlist: Any) -> None:
        """Pick from a shortlist, given as `_traverse_shortlist` takes it."""
        picks, distances = self.picks[self.done :], self.distances[self.done :]
        points = block.coords, block.places, *shortlist
        more = metric.run(_traverse_shortlist, *points, self.pickable, picks, distances)
        self.done += more
        if self.enough and self.enough(picks[:more]):
            self.count = self.done


class ProductSpace(Space):
    """Searches in high dimension, by matrix products. It holds the first `count` rows, or all.

    A point's `Coverage.ceiling` is the last distance at which two centers tied for it. Under a
    metric that has no products, every pair is measured.
    """

    def __init__(self, metric: Metric, coords: Any, count: int | None = None) -> None:
        self.metric, self.coords, self.rows = metric, coords, np.arange(len(coords))[:count]
        self._width = coords.shape[1]
        has_products = metric.spec.kind == SQUARES
        self._frame = Frame.around(coords) if has_products else Frame(np.empty(0), 1.0)
        self._all = self._narrowed(coords) if isinstance(coords, np.ndarray) else None  # by row
        self._own = self._all and self._all.take(slice(count))  # by position

    def subset(self, positions: np.ndarray) -> "ProductSpace":
        part = copy.copy(self)
        part.rows, part._known = self.rows[positions], None
        if self._own or len(positions) * self._width <= HELD:
            part._own = self._at(positions)
        return part

    def pass_work(self, centers: int) -> float:
        return (centers + 30) * len(self.rows) * (0.5 + self.coords.shape[1] / 100)

    def cover(self, centers: np.ndarray, limit: float = np.inf, strict: bool = False) -> Coverage:
        size = len(self.rows)
        min_dist = np.full(size, self.metric.to_rdist(limit))
        coverage = Coverage(min_dist, np.zeros(size, np.int32), np.full(size, -1.0), strict)
        self._add(coverage, centers, np.arange(len(centers)), np.ones(size, bool))
        return coverage

    def recover(
        self, coverage: Coverage, centers: np.ndarray, changed: np.ndarray, limit: float
    ) -> None:
        self._repair(coverage, centers, changed, changed[coverage.owner], limit)

    def cover_again(self, centers: np.ndarray) -> Coverage:
        if not (self._known and len(self._known[0]) and len(centers)):
            return super().cover_again(centers)
        (known, coverage), self._known = self._known, None
        number = np.full(len(self.coords), -1, np.int32)
        number[centers] = np.arange(len(centers))
        coverage.owner[:] = number[known][coverage.owner]
        self._repair(coverage, centers, ~np.isin(centers, known), coverage.owner < 0, np.inf)
        return coverage

    def _cover_in_order(self, centers: np.ndarray) -> Coverage:
        if not self._known:
            return super()._cover_in_order(centers)
        coverage = self.cover_again(centers)
        tied = coverage.ceiling == coverage.min_dist
        # A point that lies on a center is measured no more, so its ties go unseen. There are
        # some only if two centers coincide, and then one of them does not own itself.
        if (coverage.owner[centers] != np.arange(len(centers))).any():
            tied |= coverage.min_dist == 0
        strictly = coverage._replace(strict=True)
        self._repair(strictly, centers, np.zeros(len(centers), bool), tied, np.inf)
        self.remember(centers.copy(), coverage)
        return coverage

    def _repair(
        self,
        coverage: Coverage,
        centers: np.ndarray,
        new: np.ndarray,
        lost: np.ndarray,
        limit: float,
    ) -> None:
        """Measure the `lost` points against all the centers, and the others against the `new`."""
        coverage.min_dist[lost], coverage.owner[lost] = self.metric.to_rdist(limit), 0
        self._add(coverage, centers, np.arange(len(centers)), lost)
        self._add(coverage, centers[new], np.flatnonzero(new), ~lost)

    def _add(
        self, coverage: Coverage, centers: np.ndarray, numbers: np.ndarray, wanted: np.ndarray
    ) -> None:
        with Progress("measuring distances", int(wanted.sum()) * len(centers)) as progress:
            self._lower(coverage, centers, numbers, wanted, progress)

    def _lower(
        self,
        coverage: Coverage,
        centers: np.ndarray,
        numbers: np.ndarray,
        wanted: np.ndarray,
        progress: Progress,
    ) -> None:
        """Give each wanted point to the first of these centers that is the nearest so far.

        Other points may be measured too, where that costs less than leaving them out.
        """
        for some in _cut(len(centers), max(_PANEL // self._width, _TILE)):
            positions, columns = (
                np.flatnonzero(wanted & (coverage.min_dist > 0)),
                len(centers[some]),
            )
            if not len(positions):
                return
            if len(self.rows) * (columns + _IN_PLACE) <= len(positions) * (columns + _SCATTERED):
                positions = np.arange(len(self.rows))
            panel = self._read(centers[some])
            tiles = [(panel.take(each), numbers[some][each]) for each in _cut(columns, _TILE)]
            for at, block in self._blocks(positions, len(tiles[0][1])):
                for tile, own in tiles:
                    self.metric.run(_lower_by_products, *block.against(tile), at, own, coverage)
                progress.advance(len(at) * columns)

    def traverse(
        self,
        coverage: Coverage,
        pickable: Pickable,
        first: int,
        count: int,
        enough: Enough | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        traversal = _Traversal(pickable, first, count, enough)
        with Progress("picking centers", count * len(self.rows)) as progress:
            self._traverse(coverage, traversal, 0.0, progress)
        return traversal.picks[: traversal.done], traversal.distances[: traversal.done]

    def _traverse(
        self, coverage: Coverage, traversal: _Traversal, floor: float, progress: Progress
    ) -> None:
        """Pick the farthest point again and again, while it is at `floor` or past.

        Distances only fall. So the picks are those of a *pool* of the farthest points, for as long
        as they beat what the others had. Then one wide product brings the others up to date. A
        pool is traversed in the same way, down to a shortlist that is measured pair by pair.
        """
        allowed, group_index, room = traversal.pickable
        groups = group_index[self.rows]
        size = min(len(self.rows) // _POOL_SHARE, HELD // 2 // self._width)
        while (start := traversal.done) < traversal.count:
            priority = np.where(allowed[self.rows] & (room > 0)[groups], coverage.min_dist, -1.0)
            top, least = _farthest(priority, size if size > 2 * _SHORTLIST else _SHORTLIST, floor)
            if not len(top):
                return
            behind = np.ones(len(self.rows), bool)
            if len(top) <= _SHORTLIST:
                traversal.pick(self.metric, self._at(top), self.rows[top], priority[top], least)
            else:
                min_dist, owner, ceiling, strict = coverage
                pooled = Coverage(min_dist[top], owner[top], ceiling[top], strict)
                self.subset(top)._traverse(pooled, traversal, least, progress)
                min_dist[top], owner[top], ceiling[top] = pooled[:3]
                behind[top] = False
            numbers = traversal.first + np.arange(start, traversal.done)
            self._lower(
                coverage, traversal.picks[start : traversal.done], numbers, behind, progress
            )

    def near(
        self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n_labels: int
    ) -> Iterator[Pairs]:
        done, width = 0, _TILE
        while done < len(sources):
            some = slice(done, done + width)
            yield (pairs := self._near(sources[some], radii[some], labels, n_labels))
            done += len(pairs.ends)
            width = min(len(pairs.ends) * (2 if 4 * len(pairs.rows) < _MOST_PAIRS else 1), _TILE)

    def _near(self, sources: np.ndarray, radii: np.ndarray, labels: np.ndarray, n: int) -> Pairs:
        """Do the work of `near` for the first source, and for as many more as there is room for."""
        tile, limits = self._read(sources), self.metric.to_rdists(radii)
        least = np.full((len(sources), n if n <= _FEW_LABELS else 0), math.inf)
        parts, count = [_Found.with_room(0)], 0
        for at, block in self._blocks(np.arange(len(self.rows)), len(sources)):
            found = _Found.with_room(len(at) * len(tile.places))
            asked = at, labels, limits, least
            more = self.metric.run(_near_by_products, *block.against(tile), *asked, found)
            parts.append(found.take(np.arange(more)))
            count += more
            while count > _MOST_PAIRS and (kept := len(tile.places) // 2):
                tile, parts = tile.take(slice(kept)), [p.take(p.source < kept) for p in parts]
                count = sum(len(part.source) for part in parts)
        found = _Found(*map(np.concatenate, zip(*parts, strict=True)))
        order, pairs = (
            np.argsort(found.source, kind="stable"),
            Pairs.with_room(len(tile.places), count),
        )
        self.metric.run(_list_by_source, found, order, self.rows, labels, np.zeros(n, int), pairs)
        return pairs.first(len(tile.places))

    def _blocks(self, positions: np.ndarray, columns: int) -> Iterator[tuple[np.ndarray, _Block]]:
        """Yield these positions and their points, in blocks that suit so many columns."""
        step = min(max(_CACHED // max(columns, 16), 2 * columns, 512), _TILE * 2)
        for some in _cut(len(positions), min(step, max(_BLOCK // self._width, 64))):
            is_all = len(positions) == len(self.rows)
            yield positions[some], self._at(some if is_all else positions[some])

    def _at(self, positions: np.ndarray | slice) -> _Block:
        return self._own.take(positions) if self._own else self._read(self.rows[positions])

    def _read(self, rows: np.ndarray) -> _Block:
        return self._all.take(rows) if self._all else self._narrowed(self.coords[rows])

    def _narrowed(self, coords: np.ndarray) -> _Block:
        return _Block(coords, np.arange(len(coords)), self._frame.narrow(coords))


class _Found(NamedTuple):
    """Lists the pairs that a range search has found, in the order of their positions."""

    source: np.ndarray  #: int16: its number among the search's sources
    position: np.ndarray  #: int32
    distance: np.ndarray  #: reduced

    @staticmethod
    def with_room(count: int) -> "_Found":
        return _Found(np.empty(count, np.int16), np.empty(count, np.int32), np.empty(count))

    def take(self, which: np.ndarray) -> "_Found":
        return _Found(self.source[which], self.position[which], self.distance[which])


def _cut(count: int, most: int) -> list[slice]:
    """Cut so many things into the fewest even parts of at most `most`."""
    parts = -(-count // most)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def _farthest(priority: np.ndarray, size: int, floor: float) -> tuple[np.ndarray, float]:
    """Return up to `size` positions of the highest priority from `floor` up, in their order.

    Also return a threshold that they all reach, and that no other is over.
    """
    top = np.flatnonzero(priority >= floor)
    if len(top) <= size:
        return top, floor
    values = priority[top]
    threshold = float(np.partition(values, len(top) - size)[len(top) - size])
    chosen = values > threshold
    chosen[np.flatnonzero(values == threshold)[: size - np.count_nonzero(chosen)]] = True
    return top[chosen], threshold


@jit_inline
def _write_bounds(products: np.ndarray, point: int, ends: np.ndarray, out: np.ndarray) -> None:
    """Write `ends` less twice a point's products, in float32."""
    for column in range(products.shape[1]):
        out[column] = ends[column] - float32(2) * products[point, column]


@jit_inline
def _likely_nearest(products: np.ndarray, point: int, own: float, high: np.ndarray) -> int:
    """Return a column whose upper bound is about the least.

    Only integers get a minimum in vector instructions. So it compares the bounds' leading bits, and
    carries the column in the others.
    """
    least = int32(2**31 - 1)
    for column in range(products.shape[1]):
        bits = np.float32(own + high[column] - float32(2) * products[point, column]).view(np.int32)
        least = min(least, int32(bits & ~_COLUMN_BITS | column))
    return least & _COLUMN_BITS


@jit_inline
def _just_over(value: float) -> float:
    """Return a float32 that is over this float64."""
    return float32(value + abs(value) * 2.0**-22 + 1e-37)


@jit_inline
def _measure(
    spec: MetricSpec, ours: _Block, point: int, theirs: _Block, other: int, room: np.ndarray
) -> float:
    """Return the reduced distance of two points. Those of two arrays are copied to `room` first."""
    coords, i, j = ours.coords, ours.places[point], theirs.places[other]
    if len(room):
        for axis in range(room.shape[1]):
            room[0, axis] = coords[uint64(i), axis]
        for axis in range(room.shape[1]):
            room[1, axis] = theirs.coords[uint64(j), axis]
        coords, i, j = room, int64(0), int64(1)
    return rdist(spec, coords, i, j)


@jit_entry
def _lower_by_products(
    spec: MetricSpec,
    points: _Block,
    centers: _Block,
    products: np.ndarray,
    room: np.ndarray,
    positions: np.ndarray,
    numbers: np.ndarray,
    coverage: Coverage,
) -> None:
    """Give each point to the nearest of the centers, if that is nearer, and note the ties."""
    own, theirs, min_dist = points.narrow, centers.narrow, coverage.min_dist
    unit, bounds = own.scale * own.scale * (1 + 1e-9), np.empty(len(numbers) + LANES, np.float32)
    for point in range(len(positions)):
        at = uint64(positions[point])
        _write_bounds(products, point, theirs.low, bounds)
        best = _likely_nearest(products, point, own.high[point], theirs.high)
        most = np.float64(own.high[point]) + theirs.high[best] - 2 * products[point, best]
        limit = _just_over(min(most, min_dist[at] * unit) - own.low[point])
        for start in range(0, len(numbers), LANES):
            lanes = lanes_under(bounds, start, len(numbers), limit)
            while lanes and min_dist[at]:
                center, lanes = start + lowest_bit(lanes), lanes & (lanes - uint64(1))
                distance, least = _measure(spec, points, point, centers, center, room), min_dist[at]
                is_tie = min(distance, least) >= max(distance, least) * NEARLY_ONE
                if is_tie and coverage.owner[at] != numbers[center]:
                    coverage.ceiling[at] = min(distance, least)
                if is_nearer(spec, distance, least) if coverage.strict else distance < least:
                    min_dist[at], coverage.owner[at] = distance, numbers[center]


@jit_entry
def _traverse_shortlist(
    spec: MetricSpec,
    coords: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    min_dist: np.ndarray,
    threshold: float,
    pickable: Pickable,
    picks: np.ndarray,
    distances: np.ndarray,
) -> int:
    """Pick the farthest of `rows` again and again, while it is at `threshold` or past.

    `places` says where they are in `coords`.
    """
    for number in range(len(picks)):
        best, most = -1, -1.0
        for point in range(len(rows)):
            if min_dist[point] > most and pickable.room[uint32(pickable.group_index[rows[point]])]:
                best, most = point, min_dist[point]
        if most < threshold:
            return number
        picks[number] = pick = rows[best]
        distances[number] = from_rdist(spec, most) if most < math.inf else most
        pickable.allowed[pick], min_dist[best] = False, -1.0
        pickable.room[pickable.group_index[pick]] -= 1
        for point in range(len(rows)):
            if min_dist[point] >= threshold:
                distance = rdist(spec, coords, places[point], places[best])
                min_dist[point] = min(min_dist[point], distance)
    return len(picks)


@jit_entry
def _near_by_products(
    spec: MetricSpec,
    points: _Block,
    sources: _Block,
    products: np.ndarray,
    room: np.ndarray,
    positions: np.ndarray,
    labels: np.ndarray,
    limits: np.ndarray,
    least: np.ndarray,
    found: _Found,
) -> int:
    """List the pairs that are within their source's limit, and count them.

    If `least` has columns, it keeps each source's distance from each label so far, and only the
    pairs that lower one are listed.
    """
    own, theirs, size = points.narrow, sources.narrow, len(sources.places)
    unit, count = own.scale * own.scale * (1 + 1e-6), 0  # The factor allows for float32's sums.
    ends, bounds = np.empty(size, np.float32), np.empty(size + LANES, np.float32)
    for source in range(size):
        ends[source] = theirs.low[source] - limits[source] * unit
    for point in range(len(positions)):
        label, limit = labels[positions[point]], _just_over(-np.float64(own.low[point]))
        if label < 0:
            continue
        _write_bounds(products, point, ends, bounds)
        for start in range(0, size, LANES):
            lanes = lanes_under(bounds, start, size, limit)
            while lanes:
                source, lanes = start + lowest_bit(lanes), lanes & (lanes - uint64(1))
                best = least[source, label] if least.shape[1] else math.inf
                if own.low[point] + theirs.low[source] - 2 * products[point, source] > best * unit:
                    continue
                distance = _measure(spec, points, point, sources, source, room)
                if distance <= limits[source] and distance < best:
                    found.source[count], found.position[count] = source, positions[point]
                    found.distance[count], count = distance, count + 1
                    if least.shape[1]:
                        least[source, label] = distance
    return count


@jit_entry
def _list_by_source(
    spec: MetricSpec,
    found: _Found,
    order: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    entry_of: np.ndarray,
    pairs: Pairs,
) -> None:
    """Write each source's list, from the pairs in the `order` of their sources."""
    done, end = 0, int64(0)
    for source in range(len(pairs.ends)):
        begin = end
        while done < len(order) and found.source[order[done]] == source:
            at, distance = found.position[order[done]], found.distance[order[done]]
            end, done = offer(pairs, entry_of, begin, end, labels[at], rows[at], distance), done + 1
        close_list(spec, pairs, source, begin, end)
