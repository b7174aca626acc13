"""Small awkward streams, and the five promises checked against the true optimum."""

import itertools
import math
from collections import Counter

import numpy as np
from scipy.spatial.distance import cdist

from beam_fkc._core.solve.problem import Problem

GROUPS = np.array(["a", "b", "c", "d"])
SHAPES = ["uniform", "duplicates", "jumps", "clusters", "drift", "near-duplicates", "lattice"]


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


def angles(A, B):
    A, B = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (A, B))
    return 2 * np.arcsin(np.minimum(cdist(A, B) / 2, 1))


def kilometres(A, B):
    def unit(degrees):
        lat, lon = np.radians(degrees).T
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    return 6371.0088 * angles(unit(A), unit(B))


def root_of_gap(a, b):
    return math.sqrt(abs(a[0] - b[0]) + abs(a[1] - b[1]))


#: For each metric, the distances between all rows of two arrays.
DISTANCES = {
    "euclidean": cdist,
    "manhattan": lambda A, B: cdist(A, B, "cityblock"),
    "chebyshev": lambda A, B: cdist(A, B, "chebyshev"),
    "angular": angles,
    "haversine": kilometres,
    root_of_gap: lambda A, B: np.sqrt(cdist(A, B, "cityblock")),
}
