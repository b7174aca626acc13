"""Keep a summary of points that never expire, which can be united with others any number of times.

A *net* is a coreset under a cap. Past the cap it is *coarsened*: a row is absorbed by a row of its
group that is within the net's *spacing*, and whose radius then grows by the measured distance. The
spacing rises only when the cap cannot be met otherwise. docs/explanation/algorithm.md argues the
guarantees.
"""

import math
import zlib
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from beam_fkc import _limits
from beam_fkc._core import envelope
from beam_fkc._core.config import MOST_SAMPLE, Config
from beam_fkc._core.coreset import COVER, NO_START, NONE_DROPPED, Coreset, WindowSample
from beam_fkc._core.geometry.distance import MetricSpec, from_rdist, rdist_inline, to_rdist
from beam_fkc._core.geometry.jit import jit_entry
from beam_fkc._core.geometry.long_calls import WORK_PER_CALL
from beam_fkc._core.geometry.metrics import TOLERANCE, Metric
from beam_fkc._core.points import Group, Ineligible, Points, group_of
from beam_fkc._core.sketch.capped import CappedWindow
from beam_fkc._core.sketch.sliding import PAIRS_CHECKED, FastCopy, checked_stored, other_metric
from beam_fkc._core.solve.problem import rank_in_group
from beam_fkc._errors import DataError

#: Without `max_points`, a net holds so many rows, or so many for each center if that is more.
_ROWS, _ROWS_PER_CENTER = 4000, 20

#: Coarsening leaves this share of the cap filled, so that it need not run for each new point.
_FILLED = 0.75

#: The spacing rises by at least this factor.
_GROWTH = 1.25

#: The proven ratio, 3 + 7 delta (1 + beta), allows radii of so many times delta (1 + beta) OPT.
_ALLOWED = 7 / 4

# The stored form has one version. Its parts are the tally as a JSON list, the coreset (empty if
# there is none), and where the metric is a function, a few distances as float64.
KIND, _VERSION = b"FKCN", 1


class _Tally(NamedTuple):
    """Holds what a net knows beside its coreset."""

    taken: int = 0  #: the points that it and its parts have ever been given
    size: int | None = 0  #: those that it stands for; None if a time window went into it
    spacing: float = 0.0  #: no row was absorbed from farther away
    #: The widest radius that came from the paper's sketch, so at most delta (1 + beta) OPT.
    inherited: float = 0.0

    def plus(self, other: "_Tally") -> "_Tally":
        return _Tally(
            self.taken + other.taken,
            None if self.size is None or other.size is None else self.size + other.size,
            max(self.spacing, other.spacing),
            max(self.inherited, other.inherited),
        )


class Net(FastCopy):
    """Takes points and other nets, and gives a coreset of all of them.

    Its parts are replaced and never changed, so `copy.copy` gives an independent net.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self._tally = _Tally()
        self._held: Coreset | None = None  # oldest first

    @staticmethod
    def of(sketch: "CappedWindow | Net") -> "Net":
        """Return a net of what a sketch's window holds now."""
        if isinstance(sketch, Net):
            return sketch
        net, coreset, inherited = Net(sketch.config), sketch.coreset(), 0.0
        if coreset.points.size:
            cover = coreset.cover.copy()
            if not coreset.thinned:  # What a small cell had dropped has expired.
                small = np.bincount(cover["cell"])[cover["cell"]] <= sketch.config.options.outliers
                cover["dropped_radius"][small] = NONE_DROPPED
                inherited = float(_radii(cover).max(initial=0.0))
            net._held = _with_own_ages(coreset._replace(cover=cover, since=NO_START))
        net._tally = _Tally(sketch.taken, sketch.count, 0.0, inherited)
        return net

    @staticmethod
    def union(config: Config, nets: Iterable["Net"]) -> "Net":
        """Return a net of all these, which have no point in common. Few are held at a time."""
        whole, waiting, rows = Net(config), list[Coreset](), 0
        for net in nets:
            whole._tally = whole._tally.plus(net._tally)
            if net._held is not None:
                waiting.append(net._held)
                rows += net._held.points.size
                if rows > 2 * _cap(config, net._held.points):
                    waiting = [whole._take(waiting)]
                    rows = waiting[0].points.size
        if waiting:
            whole._take(waiting)
        return whole

    @property
    def taken(self) -> int:
        """Return the number of points that it and its parts have been given."""
        return self._tally.taken

    @property
    def count(self) -> int | None:
        """Return the number of points that it stands for, or None if that is not known."""
        return self._tally.size

    @property
    def num_retained(self) -> int:
        """Return the number of points held. One that is in the sample too counts twice."""
        return sum(points.size for points in self.held)

    @property
    def held(self) -> list[Points]:
        """Return the points of its coreset, and those of its sample."""
        parts = self._held, self._held and self._held.sample
        return [part.points for part in parts if part is not None]

    @property
    def latest(self) -> Points | None:
        """Return the points held, of which the last is the newest; or None if none is."""
        return None if self._held is None else self._held.points

    def surely_takes(self) -> int:
        """Return how many more points, whatever they are, cannot be refused for a limit."""
        if not self.config.retention.counts_groups:
            return _limits.MAX_POINTS
        return _limits.MAX_GROUPS - len((self._held and self._held.sizes) or ())

    def feed(self, points: Points) -> None:
        """Take in valid points, in any order."""
        self.config.check_features(points)
        step = _cap(self.config, points)
        for start in range(0, points.size, step):
            new = self._exact(points.take(slice(start, start + step)))
            self._take([new] if self._held is None else [self._held, new])
            self._tally = self._tally.plus(_Tally(new.points.size, new.points.size))

    def coreset(self, now: int | None = None) -> Coreset:
        """Return a coreset of all the points, whatever the time.

        It is `thinned` unless its radii can be shown to keep the proven ratio.
        """
        config, held = self.config, self._held
        if held is None:
            return CappedWindow(config).coreset()
        widest = _radii(held.cover).max() / _ALLOWED
        if not held.thinned and widest > self._tally.inherited:
            coords = config.metric.embed(held.points.vectors)
            under_optimum = _clusters(config.metric, coords, config.retention.k)[1] / 2
            if widest > config.delta * (1 + config.options.beta) * under_optimum:
                held = held._replace(thinned=True)
        return held._replace(united=True)

    def _exact(self, points: Points) -> Coreset:
        """Return a coreset that holds each of these new points."""
        config, size = self.config, points.size
        sizes = _group_sizes(config, points) if config.retention.counts_groups else None
        points = points.trimmed() if config.retention.keeps_names else config.groups.renamed(points)
        ages = np.arange(self.taken, self.taken + size) if points.times is None else points.times
        sample = WindowSample(points, ages, np.ones(size, np.int64), size, 0)
        return Coreset.exact(points)._replace(
            ages=ages, sizes=sizes, sample=sample if config.sampled else None
        )

    def _take(self, parts: list[Coreset]) -> Coreset:
        """Hold the union of these coresets under the cap, and return what is held."""
        config = self.config
        lengths = sorted({part.points.vectors.shape[1] for part in parts})
        if len(lengths) > 1:
            raise DataError(f"some points have {lengths[0]} features, and some {lengths[-1]}")
        held = Coreset.union(parts)
        if len(held.sizes or ()) > _limits.MAX_GROUPS:
            what = "combinations of values" if config.attributes else "groups"
            raise DataError(f"the points have more {what} than the limit of {_limits.MAX_GROUPS}")
        order, spacing = np.argsort(held.ages, kind="stable"), self._tally.spacing
        held = _some_rows(held, order, held.cover.take(order))
        if held.points.size > _cap(config, held.points):
            held, spacing = _coarsened(held, config, spacing)
        if held.sample is not None:
            held = held._replace(sample=_smaller(held.sample, config))
        self._held, self._tally = held, self._tally._replace(spacing=spacing)
        return held

    def to_bytes(self) -> bytes:
        """Return the stored form. It does not hold the settings."""
        held = b"" if self._held is None else self._held.to_bytes()
        parts = [envelope.dump_json(self._tally), held, self._some_distances().tobytes()]
        return envelope.encode(KIND, _VERSION, parts)

    @staticmethod
    def from_bytes(data: bytes | memoryview, config: Config, what: str = "stored sketch") -> "Net":
        """Read a net that was stored with these settings. Raise ValueError if it is damaged."""
        _, parts = envelope.decode(KIND, _VERSION, data, what)
        net = Net(config)
        try:
            tally, held, distances = parts
            net._tally = _checked_tally(*envelope.load_json(tally))
            if len(held):
                net._held = _checked(Coreset.from_bytes(held), config, net._tally)
            stored, measured = envelope.load_array(distances, "<f8"), net._some_distances()
            if len(stored) != len(measured) or config.points or config.micros:
                raise ValueError("it does not fit its settings")
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"the {what} is damaged: {error}") from None
        if not (np.abs(measured - stored) <= TOLERANCE * measured.max(initial=0.0)).all():
            raise other_metric(config)
        return net

    def _some_distances(self) -> np.ndarray:
        """Return a few distances, by which another function of the same name is noticed."""
        metric, points = self.config.metric, self.latest
        if metric.function is None or points is None:
            return np.empty(0)
        some = points.vectors[:: points.size // PAIRS_CHECKED + 1].copy()
        return metric.distances_from(metric.embed(some), 0)


def _cap(config: Config, points: Points) -> int:
    """Return the most rows of a net that has these points, apart from its sample."""
    usual = max(_ROWS, _ROWS_PER_CENTER * config.retention.k)
    usual = min(usual, _limits.MAX_SKETCH_BYTES // (8 * points.vectors.shape[1]))
    return _least_rows(config, points) + max((config.cap or usual) - config.least_points, 0)


def _least_rows(config: Config, points: Points) -> int:
    """Return the rows that it cannot do without. If quotas follow the groups, each may give all."""
    return config.least_points + config.retention.reps_of_every_group * len(points.names)


def _radii(cover: np.ndarray) -> np.ndarray:
    """Return how far from each row the points are that it stands for, or NONE_DROPPED."""
    dropped = cover["dropped_radius"]
    return np.where(dropped >= 0, dropped + cover["offset"], NONE_DROPPED)


def _some_rows(coreset: Coreset, rows: np.ndarray, cover: np.ndarray) -> Coreset:
    return coreset._replace(points=coreset.points.take(rows), cover=cover, ages=coreset.ages[rows])


def _with_own_ages(coreset: Coreset) -> Coreset:
    """Take the points' times for their ages, if they have any. Only those compare between parts."""
    if (times := coreset.points.times) is None:
        return coreset
    if (sample := coreset.sample) is not None and sample.points.times is not None:
        sample = sample._replace(ages=sample.points.times)
    return coreset._replace(ages=times, sample=sample)


def _group_sizes(config: Config, points: Points) -> dict[Group, int]:
    sizes: Counter[Any] = Counter()
    for name, size in zip(points.names, np.bincount(points.groups).tolist(), strict=False):
        if size and (config.retention.counts_ineligible or type(name) is not Ineligible):
            sizes[group_of(name)] += size
    return dict(sizes)


# Coarsening


def _coarsened(held: Coreset, config: Config, spacing: float) -> tuple[Coreset, float]:
    """Return fewer rows that stand for the same points, and the spacing that this took."""
    metric, least = config.metric, _least_rows(config, held.points)
    spare = int((_cap(config, held.points) - least) * _FILLED)
    lists, owed = _lists(config, held.points)
    # A row is absorbed only by an earlier one, which is at least as wide. So a radius grows by much
    # only when two of nearly one width meet, and a long chain of unions does not add errors up.
    radii = _radii(held.cover)
    order = np.lexsort((-radii, lists))
    lists, radii = lists[order], radii[order]
    coords = metric.embed(held.points.vectors.take(order, axis=0))
    stays = (rank_in_group(lists) < owed[lists]) | (order == len(order) - 1)  # and the newest
    if outliers := config.options.outliers:
        stays[_crowds(config, coords)[: outliers + spare // 2]] = True

    rows = _Rows(coords, radii.clip(0), stays, np.empty(len(order), np.int64), np.empty(len(order)))
    while len(apart := _gaps_over(spacing, metric, rows, lists)) > least + spare:
        spacing = max(_GROWTH * spacing, float(np.sort(apart)[-(least + spare) - 1]))

    # The room that is left goes to the rows that would widen a radius the most.
    absorbed = np.flatnonzero(rows.gap <= spacing)
    reach = rows.gap[absorbed] + rows.radius[absorbed]
    cost = np.where(reach > rows.radius[rows.target[absorbed]], reach, 0.0)
    spared = min(least + spare - len(apart), np.count_nonzero(cost))
    going = np.argsort(-cost, kind="stable")[spared:]
    np.maximum.at(radii, rows.target[absorbed[going]], reach[going])
    radii[radii > 0] += 2 * metric.rounding(float(radii.max()), coords.shape[1])

    left = np.delete(np.arange(len(order)), absorbed[going])
    left = left[np.argsort(order[left])]
    cover = np.zeros(len(left), COVER)
    cover["cell"], cover["dropped_radius"] = np.arange(len(left)), radii[left]
    held = _some_rows(held, order[left], cover)
    if config.retention.keeps_names:
        held = held._replace(points=held.points.trimmed())
    # With outliers, the ratio needs a crowd of rows by each dropped point, which is not assured.
    return held._replace(thinned=held.thinned or outliers > 0), spacing


def _lists(config: Config, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return the list in which each row may be absorbed, and how many rows each list must keep.

    A list is a group, or all the points that can be no centers.
    """
    if not (reps := config.retention.reps_of_every_group):
        return config.groups.group_index(points), np.maximum(config.groups.quotas, 1)
    eligible, last = np.array([type(n) is not Ineligible for n in points.names]), len(points.names)
    return np.where(eligible[points.groups], points.groups, last), np.append(eligible * reps, 1)


def _clusters(metric: Metric, coords: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Return each row's nearest of so many farthest-first pivots, and the largest distance."""
    owner, least, pivot = np.zeros(len(coords), np.int64), np.full(len(coords), math.inf), 0
    for number in range(count):
        distances = metric.distances_from(coords, pivot)
        owner[distances < least] = number
        if not least[pivot := int(np.minimum(least, distances, out=least).argmax())]:
            break
    return owner, float(least[pivot])


def _crowds(config: Config, coords: np.ndarray) -> np.ndarray:
    """Return the rows by which the solver tells outliers from crowds, the most needed first.

    They are all the rows of a cluster that could be left out, and one more than that of any other.
    """
    owner, _ = _clusters(config.metric, coords, config.retention.k + 1)
    rows = np.flatnonzero(rank_in_group(owner) <= config.options.outliers)
    return rows[np.argsort(owner[rows], kind="stable")]


class _Rows(NamedTuple):
    """Holds the rows that are being coarsened, list by list, and where each could go."""

    coords: np.ndarray
    radius: np.ndarray  #: 0 for a row that stands for itself alone
    stays: np.ndarray  #: bool: whether it may not be absorbed
    target: np.ndarray  #: an earlier row of its list, which is not absorbed itself
    gap: np.ndarray  #: the distance to that row, or infinity if it stays


def _gaps_over(spacing: float, metric: Metric, rows: _Rows, lists: np.ndarray) -> np.ndarray:
    """Give each row its target, and return the gaps of the rows that are too far from theirs."""
    keepers, start = np.empty(len(lists), np.int64), 0
    for size in np.bincount(lists).tolist():
        step, count = 1 + WORK_PER_CALL // ((size + 1) * (rows.coords.shape[1] + 16)), 0
        for first in range(start, start + size, step):
            stop = min(first + step, start + size)
            count = metric.run(_find_targets, rows, spacing, first, stop, keepers, count)
        start += size
    return rows.gap[rows.gap > spacing]


@jit_entry
def _find_targets(
    spec: MetricSpec,
    rows: _Rows,
    spacing: float,
    start: int,
    stop: int,
    keepers: np.ndarray,
    count: int,
) -> int:
    """Find the nearest of `count` keepers for these rows, and return their new count.

    A row with none within the spacing joins them. A keeper that covers the row already ends the
    search, and moves toward the front, so the points of a dense region cost little.
    """
    coords, near = rows.coords, to_rdist(spec, spacing)
    for row in range(start, stop):
        least, place = math.inf, 0
        for at in range(0 if rows.stays[row] else count):
            reduced = rdist_inline(spec, coords, keepers[at], row)
            if reduced < least:
                least, place = reduced, at
                room = rows.radius[keepers[at]] - rows.radius[row]
                if reduced <= near and from_rdist(spec, reduced) <= room:
                    break
        gap = from_rdist(spec, least) if least < math.inf else math.inf
        rows.target[row], rows.gap[row] = keepers[place], gap
        if gap > spacing:
            keepers[count] = row
            count += 1
        else:
            keepers[place], keepers[place // 2] = keepers[place // 2], keepers[place]
    return count


def _smaller(sample: WindowSample, config: Config) -> WindowSample:
    """Join a sample's runs until they fit, and draw each one's point by the weights of its parts.

    Which runs join follows from their weights alone, so each point of a run stays as likely.
    """
    most = config.options.max_points
    room = MOST_SAMPLE if most is None or config.cap is None else most - config.cap
    if sample.points.size <= room:
        return sample
    order = np.argsort(sample.weights, kind="stable")
    ends = sample.weights[order].cumsum()
    starts, total = ends - sample.weights[order], int(ends[-1])
    starts = starts[np.unique(starts // -(-total // room), return_index=True)[1]]
    weights = np.diff(starts, append=total)
    chance = np.random.default_rng([total, zlib.crc32(sample.points.vectors.data)])
    rows = order[ends.searchsorted(starts + chance.integers(weights), "right")]
    points = sample.points.take(rows)
    points = points.trimmed() if config.retention.keeps_names else points
    return sample._replace(points=points, ages=sample.ages[rows], weights=weights)


# Checks of what was stored


def _checked_tally(taken: Any, count: Any, spacing: Any, inherited: Any) -> _Tally:
    counts = taken, taken if count is None else count
    if set(map(type, counts)) != {int} or not 0 <= counts[1] <= taken < 2**62:
        raise ValueError("its counts do not add up")
    if not (0 <= spacing < math.inf and 0 <= inherited < math.inf):
        raise ValueError("a distance is out of range")
    return _Tally(taken, count, float(spacing), float(inherited))


def _checked(held: Coreset, config: Config, tally: _Tally) -> Coreset:
    """Return a stored coreset, or raise ValueError unless a net could hold it."""
    points, sample = checked_stored(config, held.points, False), held.sample
    offsets, dropped = held.cover["offset"], held.cover["dropped_radius"]
    in_range = (offsets >= 0) & ((dropped >= 0) | (dropped == NONE_DROPPED))
    if not (in_range & (offsets < np.inf) & (dropped < np.inf)).all():
        raise ValueError("a distance is out of range")
    in_order = held.since == NO_START and (held.ages[1:] >= held.ages[:-1]).all()
    if not in_order or not (points.times is None or np.array_equal(points.times, held.ages)):
        raise ValueError("its points are out of order")
    if points.size > (tally.taken if tally.size is None else tally.size):
        raise ValueError("its counts do not add up")
    if (held.sizes is not None, sample is not None) != (
        config.retention.counts_groups,
        config.sampled,
    ):
        raise ValueError("it does not fit its settings")
    for name, size in (held.sizes or {}).items():
        if type(name) not in (str, int) or type(size) is not int or not 0 < size < 2**62:
            raise ValueError("its group sizes do not add up")
    if sample is not None:
        drawn = checked_stored(config, sample.points, False)
        if len({(p.vectors.shape[1], p.times is None, p.ids is None) for p in (points, drawn)}) > 1:
            raise ValueError("its sample is unlike its other points")
        if max(sum(sample.weights.tolist()), sample.population, sample.doubt) >= 2**62:
            raise ValueError("its sample's counts do not add up")
    return held
