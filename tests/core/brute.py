"""Make small awkward streams, and check a summary's promises against the true optimum."""

import functools
import itertools
import math
from collections import Counter

import numpy as np
from scipy.spatial import distance as scipy_distance
from scipy.spatial.distance import cdist

import beam_fkc
from beam_fkc._core.solve.problem import Problem

GROUPS = np.array(["a", "b", "c", "d"])
SHAPES = ["uniform", "duplicates", "jumps", "clusters", "drift", "near-duplicates", "lattice"]


def solve(X, groups=None, quotas=None, **options):
    """Solve under random quotas. Where they match no group, which is refused, one gets a 0."""
    if quotas and len(groups) and quotas.keys().isdisjoint(groups):
        quotas = quotas | {groups[0]: 0}
    return beam_fkc.solve(X, groups, quotas, **options)


def stream(rng, shape, size, dimensions):
    X = rng.normal(size=(size, dimensions))
    if shape == "duplicates":
        X = X[rng.integers(0, rng.integers(1, 7), size) % size]
    elif shape == "jumps":
        X *= 10.0 ** rng.integers(-6, 7, size // 7 + 1).repeat(7)[:size, None]
    elif shape == "clusters":
        X = X[rng.integers(0, 3, size) % size] * 100 + rng.normal(size=X.shape)
    elif shape == "drift":
        X = np.cumsum(X * 1.5 ** np.sin(np.arange(size) / 5)[:, None] ** 9, axis=0)
    elif shape == "near-duplicates":
        X = 1e6 + 1e-9 * rng.integers(0, 20, X.shape)
    elif shape == "lattice":  # Distances that fall exactly on a guess's thresholds.
        X = rng.integers(0, 10, X.shape) * rng.choice([0.25, 1.0, 2.0])
    return X, rng.choice(GROUPS, size, p=[0.6, 0.3, 0.07, 0.03])


def some_quotas(rng):
    """Up to four centers, with quotas of 0 and groups that have none."""
    while True:
        quotas = {str(g): int(rng.integers(0, 3)) for g in GROUPS if rng.random() < 0.7}
        if sum(quotas.values()) <= 4:
            return quotas


def problem_of(group_index, capacity, least=None, k=None):
    """By default, with exact quotas."""
    least, avoided = capacity if least is None else least, np.zeros(len(group_index), bool)
    return Problem(
        group_index, capacity, 0, avoided, least, int(capacity.sum() if k is None else k)
    )


def cuts(rng, size):
    """A stream's rows, split into calls of any size."""
    start, longest = 0, rng.choice([1, 4, 15, 60])
    while start < size:
        end = min(size, start + int(rng.integers(1, longest + 1)))
        yield start, end
        start = end


def optimum(distances, groups, quotas):
    members = {g: np.flatnonzero(groups == g) for g in quotas}
    choices = [
        itertools.combinations(rows, min(quotas[g], len(rows))) for g, rows in members.items()
    ]
    sets = np.array([sum(choice, ()) for choice in itertools.product(*choices)], int)
    return distances[sets].min(axis=1).max(axis=1).min() if sets.size else math.inf


def assert_promises(summary, X, groups, rows, quotas, factor, distance=cdist):
    """`rows` are the window's, and ids are rows. Returns the true radius."""
    ids = [center.id for center in summary.centers]
    assert len(set(ids)) == len(ids)
    assert set(ids) <= set(rows)
    for center in summary.centers:
        assert (center.group, center.vector) == (groups[center.id], tuple(X[center.id]))
    sizes = Counter(groups[rows].tolist())
    assert Counter(c.group for c in summary.centers) == Counter(quotas) & sizes
    assert summary.shortfall == Counter(quotas) - sizes
    if not ids:
        assert (summary.radius_bound, summary.optimum_bound) == (math.inf if len(rows) else 0, 0)
        return summary.radius_bound
    radius = distance(X[rows], X[ids]).min(axis=1).max()
    best = optimum(distance(X[rows], X[rows]), groups[rows], quotas)
    assert summary.optimum_bound <= best <= radius <= summary.radius_bound
    assert factor == math.inf or summary.radius_bound <= factor * best * (1 + 1e-7)
    return radius


def assert_covered(coreset, X, rows):
    """What the solver relies on, whichever centers it picks. `rows` are the window's."""
    held, radii = coreset.points.ids, coreset.cover["dropped_radius"]
    assert len(set(held) & set(rows)) == len(held)
    reach = np.where(radii >= 0, radii + coreset.cover["offset"], -1)
    dropped = np.setdiff1d(rows, held)
    assert (cdist(X[dropped], X[held]) <= reach * (1 + 1e-12)).any(axis=1).all()


def assert_robust(summary, X, groups, rows, quotas, z, factor):
    ids, left_out = (
        [point.id for point in points] for points in (summary.centers, summary.outliers)
    )
    assert len({*ids, *left_out} & set(rows)) == len(ids) + len(left_out) <= len(ids) + z
    for point in (*summary.centers, *summary.outliers):
        assert (point.group, point.vector) == (groups[point.id], tuple(X[point.id]))
    due = Counter(quotas) & Counter(groups[rows].tolist())
    assert Counter(center.group for center in summary.centers) == due
    if not ids:
        assert summary.radius_bound == (math.inf if len(rows) else 0)
        return
    gap = cdist(X[rows], X[ids]).min(axis=1)
    assert gap[~np.isin(rows, left_out)].max() <= summary.radius_bound
    each = [itertools.combinations(np.flatnonzero(groups[rows] == g), n) for g, n in due.items()]
    choices = np.array([sum(choice, ()) for choice in itertools.product(*each)])
    gaps = np.sort(cdist(X[rows], X[rows])[choices].min(axis=1), axis=1)
    best = gaps[:, -1 - z].min() if z < len(rows) else 0
    assert summary.optimum_bound <= best <= summary.radius_bound
    assert factor == math.inf or summary.radius_bound <= factor * best * (1 + 1e-7)


def ends(quota):
    return quota if isinstance(quota, tuple) else (quota, quota)


def radii(X, rows, choices, fixed, z):
    """Of each choice of centers, less the z farthest points."""
    near = cdist(X, X[rows])[choices].min(axis=1, initial=np.inf)
    if len(fixed):
        near = np.minimum(near, cdist(fixed, X[rows]).min(axis=0))
    return np.sort(near)[:, -1 - z] if z < len(rows) else np.zeros(len(near))


def assert_answers(summary, X, groups, eligible, rows, quotas, k, options, factor):
    """`rows` are the window's, and ids are rows."""
    ids, z = [center.id for center in summary.centers], options.get("outliers", 0)
    fixed, sites = options.get("fixed", X[:0]), rows[eligible[rows]]
    assert len(set(ids)) == len(ids)
    assert set(ids) <= set(sites)
    assert summary.fixed == tuple(map(tuple, fixed))
    for point in (*summary.centers, *summary.outliers):
        assert (point.group, point.vector) == (groups[point.id], tuple(X[point.id]))
    there = Counter(groups[sites].tolist())
    if quotas is None:
        quotas = summary.quotas
        assert len(ids) == min(k, len(sites))
        assert sum(map(bool, quotas.values())) == min(k, len(there))
    lows, highs = ({g: min(ends(q)[end], there[g]) for g, q in quotas.items()} for end in (0, 1))

    def is_fair(choice):
        given = Counter(groups[list(choice)].tolist())
        return all(lows.get(g, 0) <= given[g] <= highs.get(g, 0) for g in {*given, *lows})

    assert is_fair(ids)
    assert len(ids) == min(k, sum(highs.values()))
    assert summary.shortfall == Counter({g: ends(q)[0] for g, q in quotas.items()}) - there
    if not (len(rows) and len(ids) + len(fixed)):
        assert (summary.radius_bound, summary.optimum_bound) == (math.inf if len(rows) else 0, 0)
        return
    choices = np.array(list(filter(is_fair, itertools.combinations(sites, len(ids)))), int)
    best = radii(X, rows, choices, fixed, z).min()
    (radius,) = radii(X, rows, np.array([ids], int), fixed, z)
    assert summary.optimum_bound <= best <= radius <= summary.radius_bound
    if not summary.thinned:
        assert summary.radius_bound <= factor * (1 + options.get("typical", 0)) * best * (1 + 1e-7)

    left_out = [point.id for point in summary.outliers]
    covered = np.setdiff1d(rows, left_out)
    nearest, distance = summary.assign(X[covered])
    assert len(left_out) == len(rows) - len(covered) <= z
    assert (distance <= summary.radius_bound).all()
    if summary.cluster_size_error is not None:
        sizes = [*(center.cluster_size for center in summary.centers), *summary.fixed_sizes]
        assert abs(sizes - np.bincount(nearest, minlength=len(sizes))).max() <= (
            summary.cluster_size_error
        )
        assert sum(sizes) == len(covered)


def haversine(A, B):
    (lat1, lon1), (lat2, lon2) = np.radians(A).T[:, :, None], np.radians(B).T[:, None, :]
    half = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.minimum(half, 1)))


def angular(A, B):
    A, B = (M / np.linalg.norm(M, axis=1, keepdims=True) for M in (A, B))
    return 2 * np.arctan2(cdist(A, B), cdist(A, -B))


def jaccard(A, B):
    both = A @ B.T
    either = A.sum(axis=1)[:, None] + B.sum(axis=1) - both
    return (either - both) / np.maximum(either, 1)


def rooted(a, b):
    return np.sqrt(np.abs(a - b).sum())


def rooted_in_python(a, b):
    return scipy_distance.cityblock(a, b) ** 0.5


def rooted_all(A, B):
    return np.sqrt(cdist(A, B, "cityblock"))


#: For each metric, the distances between all rows of two arrays, computed another way.
DISTANCES = {
    "euclidean": cdist,
    "manhattan": functools.partial(cdist, metric="cityblock"),
    "chebyshev": functools.partial(cdist, metric="chebyshev"),
    "angular": angular,
    "haversine": haversine,
    rooted: rooted_all,
}


#: Keywords, the same distance computed another way, and the guarantee.
VARIANTS = {
    "default": ({}, cdist, 13.5),
    "range": ({"distance_range": (1e-3, 1e3)}, cdist, 13.5),
    "compact": ({"compact": True, "beta": 0.25}, cdist, 38),
    "compact-range": ({"compact": True, "distance_range": (1.0, 2.0)}, cdist, 87),
    "chen": ({"solver": "chen"}, cdist, 13.5),
    "manhattan": ({"metric": "manhattan"}, DISTANCES["manhattan"], 13.5),
    "chebyshev": ({"metric": "chebyshev"}, DISTANCES["chebyshev"], 13.5),
    "haversine": ({"metric": "haversine"}, haversine, 13.5),
    "angular": ({"metric": "angular"}, angular, 13.5),
    "jaccard": ({"metric": "jaccard"}, jaccard, 13.5),
    "compiled": ({"metric": rooted}, rooted_all, 13.5),
    "python": ({"metric": rooted_in_python}, rooted_all, 13.5),
}


def stream_for(variant, rng, shape, size):
    if variant == "jaccard":
        X, groups = stream(rng, shape, size, int(rng.choice([3, 12, 70])))
        return (np.sin(X) > 0.3).astype(float), groups
    spherical = variant in ("haversine", "angular")
    if spherical and shape in ("near-duplicates", "lattice"):  # Below what either side can resolve.
        shape = "uniform"
    X, groups = stream(rng, shape, size, 2 if variant == "haversine" else int(rng.choice([2, 6])))
    return (np.sin(X) * [90, 180] if variant == "haversine" else X), groups
