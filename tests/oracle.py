"""A brute-force check of a run's summaries against its input, written from the manual.

It imports nothing of the package, and keeps every point of every window. `check` raises `Wrong`
at the first broken promise.
"""

import itertools
import math
import re
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}

#: With no more fair choices than this, each is tried, and the optimum is known exactly.
_FEW_CHOICES = 2000


class Wrong(AssertionError):
    """A summary, or the lack of one, breaks a promise."""


def _require(holds, message):
    if not holds:
        raise Wrong(message)


def _at_most(low, high):
    """The two sides compute a distance by different formulas, which round differently."""
    return low <= high * (1 + 1e-9) + 1e-12


def _haversine(points, center):
    north, east = np.sin(np.radians(points - center).T / 2) ** 2
    across = np.cos(np.radians(points[:, 0])) * math.cos(math.radians(center[0]))
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.minimum(north + across * east, 1)))


def _angle(points, center):
    """Kahan's formula: an arc cosine would lose half its digits on small angles."""
    a, b = points / np.linalg.norm(points, axis=1)[:, None], center / np.linalg.norm(center)
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=1), np.linalg.norm(a + b, axis=1))


#: The distance from each row of `points` to one center.
METRICS = {
    "euclidean": lambda points, center: np.linalg.norm(points - center, axis=1),
    "manhattan": lambda points, center: np.abs(points - center).sum(axis=1),
    "chebyshev": lambda points, center: np.abs(points - center).max(axis=1),
    "haversine": _haversine,
    "angular": _angle,
}


class Problem:
    """Fair k-center on one whole set of points. A choice of centers is a list of rows."""

    def __init__(self, vectors, groups, quotas, metric="euclidean", outliers=0):
        self._vectors, self._metric = np.asarray(vectors, float), METRICS[metric]
        self._outliers, groups = outliers, np.asarray(groups)
        members = {group: np.flatnonzero(groups == group) for group in quotas}
        self._pools = [
            (rows, min(quotas[group], len(rows)))
            for group, rows in members.items()
            if quotas[group] and len(rows)
        ]

    def _from(self, row):
        return self._metric(self._vectors, self._vectors[row])

    def distances(self, centers):
        """From each point to its nearest center."""
        return np.min([self._from(row) for row in centers], axis=0)

    def radius(self, centers):
        """With the farthest points left out, as many as may be."""
        ranked = np.sort(self.distances(centers))
        return float(ranked[-1 - self._outliers]) if len(ranked) > self._outliers else 0.0

    def optimum(self):
        """The least radius of any fair choice, or None if there are too many to try."""
        if math.prod(math.comb(len(rows), due) for rows, due in self._pools) > _FEW_CHOICES:
            return None
        each = (itertools.combinations(rows, due) for rows, due in self._pools)
        return min(self.radius(itertools.chain(*parts)) for parts in itertools.product(*each))

    def baseline(self):
        """Fair centers by the method of Jones, Nguyen and Nguyen (ICML 2020), done plainly.

        Without outliers they are within 3 times the optimum. Take pivots farthest-first, and move
        each to a near point of a group that has room. Of the pivots' prefixes, use the one whose
        radius plus its longest move is least. Then spend what is left of the quotas.
        """
        seats = [rows for rows, due in self._pools for _ in range(due)]
        to_pivots, moves, targets, plans = np.full(len(self._vectors), np.inf), [], [], []
        for _ in seats:
            from_pivot = self._from(to_pivots.argmax())
            to_pivots = np.minimum(to_pivots, from_pivot)
            targets.append([rows[from_pivot[rows].argmin()] for rows in seats])
            moves.append(from_pivot[targets[-1]])
            longest, pairs = _least_longest_matching(np.array(moves))
            plans.append((to_pivots.max() + longest, [targets[p][seat] for p, seat in pairs]))
        return self._filled(set(min(plans, key=lambda plan: plan[0])[1]))

    def _filled(self, centers):
        gaps = self.distances(centers)
        while spare := [
            np.setdiff1d(rows, list(centers))
            for rows, due in self._pools
            if np.isin(rows, list(centers)).sum() < due
        ]:
            rows = np.concatenate(spare)
            centers.add(farthest := rows[gaps[rows].argmax()])
            gaps = np.minimum(gaps, self._from(farthest))
        return sorted(centers)


def _least_longest_matching(lengths):
    """A column for each row, such that the longest entry is least: that entry, and the pairs."""
    for limit in np.unique(lengths[lengths >= lengths.min(axis=1).max()]):
        rows, columns = linear_sum_assignment(lengths > limit)
        if lengths[rows, columns].max() <= limit:
            return limit, list(zip(rows, columns, strict=True))
    raise ValueError("there are more rows than columns")


def shares(k, sizes):
    """The quotas that `k_per_window` gives to groups of these sizes."""
    largest_first = sorted(sizes, key=lambda group: (-sizes[group], group))
    if len(sizes) > k:
        return {group: int(group in largest_first[:k]) for group in sizes}
    exact = {g: 1 + Fraction((k - len(sizes)) * n, sum(sizes.values())) for g, n in sizes.items()}
    quotas = {group: math.floor(share) for group, share in exact.items()}
    by_remainder = sorted(sizes, key=lambda group: (quotas[group] - exact[group], group))
    for group in by_remainder[: k - sum(quotas.values())]:
        quotas[group] += 1
    for giver in largest_first:
        for taker in largest_first:
            while quotas[giver] > sizes[giver] and quotas[taker] < sizes[taker]:
                quotas[giver] -= 1
                quotas[taker] += 1
    return quotas


class _Point(NamedTuple):
    """In the order in which a key takes them."""

    time: int | None
    id: int | str
    vector: tuple
    group: str
    record: tuple


def _micros(moment):
    """From a datetime (UTC if it has no zone), ISO 8601 text or epoch seconds."""
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    if isinstance(moment, datetime):
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND
    return None if moment is None else round(moment * 1_000_000)


def _points_by_key(records, features, group, time, key, id, keep):
    found = defaultdict(set)  # A record that comes twice counts once.
    for row, record in enumerate(records):
        point = _Point(
            time=_micros(record[time]) if time else None,
            id=record[id] if id else row,
            vector=tuple(np.hstack([record[name] for name in features]).astype(float).tolist()),
            group=str(record[group]),
            record=tuple(sorted((name, record[name]) for name in keep)),
        )
        found[str(record[key]) if key else None].add(point)
    return {name: sorted(points) for name, points in found.items()}


def _length(span):
    number, unit = re.fullmatch(r"(\d+)(pts|[smhd])", span).groups()
    return int(number) * (1 if unit == "pts" else _SECONDS[unit] * 1_000_000)


def _windows(points, window, every):
    """The points of each window that is due, by its (start, end, position)."""
    if window is None:
        return {(None, None, len(points)): points}
    length, step = _length(window), _length(every)
    if window.endswith("pts"):
        stops = sorted({*range(step, len(points), step), len(points)})
        return {(None, None, stop): points[max(stop - length, 0) : stop] for stop in stops}
    found = defaultdict(list)
    for point in points:
        for end in range((point.time // step + 1) * step, point.time + length + 1, step):
            found[end - length, end, None].append(point)
    return found


def _rows(listed, points, what):
    """Where each of a summary's centers or outliers is in its window."""
    row_of = {point: row for row, point in enumerate(points)}
    rows = []
    for entry in listed:
        record = tuple(sorted(entry["record"].items()))
        time, vector = _micros(entry["timestamp"]), tuple(entry["vector"])
        point = _Point(time, entry["id"], vector, entry["group"], record)
        _require(point in row_of, f"the {what} {entry} is not a point of the window")
        rows.append(row_of[point])
    _require(len(set(rows)) == len(rows), f"the same {what} is listed twice")
    # Points of one instant may come in any order, as they do from several shards.
    ages = [row if points[row].time is None else points[row].time for row in rows]
    _require(ages == sorted(ages), f"the {what}s are not listed oldest first")
    return rows


def _check_counts(summary, points, quotas):
    _require(summary["count"] == len(points), f"count is {summary['count']}, not {len(points)}")
    _require(summary["quotas"] == quotas, f"quotas is {summary['quotas']}, not {quotas}")
    sizes = Counter(point.group for point in points)
    given, due = Counter(center["group"] for center in summary["centers"]), Counter(quotas) & sizes
    _require(given == due, f"the groups give {dict(given)} centers, not {dict(due)}")
    short = dict(Counter(quotas) - sizes)
    _require(summary["shortfall"] == short, f"shortfall is {summary['shortfall']}, not {short}")


def _check_place(summary, points):
    partial, time = summary["partial"], summary["position_time"]
    _require(partial is False, f"partial is {partial!r}")
    newest = None if summary["position"] is None else points[-1].time
    _require(_micros(time) == newest, f"position_time is {time}")


def _check_bounds(summary, problem, centers, left_out, compare):
    """With `compare`, gives the radius and that of the baseline."""
    upper, lower = summary["radius_bound"], summary["optimum_bound"]
    if not centers:
        _require(upper is None, f"radius_bound is {upper}, with no center")
        return None
    farthest = np.delete(problem.distances(centers), left_out).max()
    _require(
        upper is not None and math.isfinite(upper) and _at_most(farthest, upper),
        f"radius_bound is {upper}, but a point is {farthest} from the centers",
    )
    radii = [problem.radius(centers)]
    if compare:
        radii.append(problem.radius(problem.baseline()))
    best = min(radii) if (exact := problem.optimum()) is None else exact
    _require(
        lower >= 0 and _at_most(lower, best),
        f"optimum_bound is {lower}, but a fair choice has the radius {best}",
    )
    return radii if compare else None


def check(
    records,
    summaries,
    *,
    features,
    group,
    window,
    every=None,
    time=None,
    key=None,
    id=None,
    keep=(),
    quotas=None,
    k_per_window=None,
    quotas_by_key=None,
    outliers=0,
    max_points=None,
    metric="euclidean",
    scale=None,
    baselines=8,
):
    """Holds `summaries`, in any order, to the dicts in `records`. None of those may be bad or late.

    The keywords are those of `FairCenters`. Without `id`, a record's id is its row, as in a file.
    Under `k_per_window` the shares must be exact, which the last window of a count is promised
    only up to 2,047 points a group. None may be partial.

    About `baselines` windows, evenly spaced, are also solved whole. Returns the sum of the
    summaries' true radii there, over the sum of the baseline's.
    """
    due = {
        (name, *place): inside
        for name, points in _points_by_key(records, features, group, time, key, id, keep).items()
        for place, inside in sorted(_windows(points, window, every).items())
    }
    found = {}
    for summary in summaries:
        edges = _micros(summary["window_start"]), _micros(summary["window_end"])
        name = summary["key"], *edges, summary["position"]
        _require(name in due, f"no summary is due for {name}")
        _require(name not in found, f"there are two summaries for {name}")
        found[name] = summary
    missing = [name for name in due if name not in found]
    _require(not missing, f"{len(missing)} summaries are missing, such as {missing[:1]}")
    digests = {summary["digest"] for summary in found.values()} - {None}
    _require(len(digests) == len(found), "the summaries do not each have a digest of their own")

    factors = [(scale or {}).get(name, 1) for name in features] if scale else 1
    stride, radii = math.ceil(len(due) / baselines), []
    for number, (name, points) in enumerate(due.items()):
        summary, groups = found[name], [point.group for point in points]
        own = (quotas_by_key or {}).get(name[0]) or quotas or shares(k_per_window, Counter(groups))
        vectors = np.array([point.vector for point in points]) * factors
        try:
            centers = _rows(summary["centers"], points, "center")
            left_out = _rows(summary["outliers"], points, "outlier")
            _require(len(left_out) <= outliers, f"{len(left_out)} outliers are too many")
            _require(set(centers).isdisjoint(left_out), "a center is listed as an outlier")
            _check_counts(summary, points, own)
            allowed = [False] if max_points is None else [False, True]
            thinned = summary["thinned"]
            _require(any(thinned is each for each in allowed), f"thinned is {thinned!r}")
            _check_place(summary, points)
            problem = Problem(vectors, groups, own, metric, outliers)
            compare = number % stride == (stride - 1) // 2
            radii.append(_check_bounds(summary, problem, centers, left_out, compare))
        except Wrong as error:
            raise Wrong(f"in the summary for {name}: {error}") from None
    ours, theirs = np.sum([(0, 0), *filter(None, radii)], axis=0)
    return ours / theirs if theirs else math.inf if ours else 1.0
