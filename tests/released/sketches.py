"""The sketches whose pickles are golden, and the calls that were made on them.

The golden files depend on everything here. Add cases, and change none.
"""

import json
import math
from dataclasses import asdict
from datetime import timedelta

import numpy as np
import pyarrow as pa

from beam_fkc import FairCenterSketch

STORED, LATER = range(400), range(400, 460)
QUOTAS = {"a": 2, "b": 2, 7: 1}
STICKY = 0.5


def lopsided(a, b):
    """A pickle names this function, so it must keep its name and its module."""
    return abs(a[0] - b[0]) + 3 * abs(a[1] - b[1])


CASES = {
    "euclidean": {},
    "manhattan": {"metric": "manhattan"},
    "chebyshev": {"metric": "chebyshev"},
    "haversine": {"metric": "haversine"},
    "angular": {"metric": "angular"},
    "scaled": {"scale": [5.0, 0.5]},
    "function": {"metric": lopsided},
    "scaled-function": {"metric": lopsided, "scale": [5.0, 0.5]},
    "outliers": {"outliers": 3},
    "k-per-window": {"quotas": None, "k_per_window": 6},
    "shortfall": {"quotas": QUOTAS | {"absent": 2}},
    "time-window": {"window": timedelta(seconds=150)},
    "no-window": {"window": None},
    "compact": {"compact": True},
    "single-points": {},
    "ranges": {"quotas": {"a": (1, 3), "b": (0, 2), 7: 1}, "k": 5},
    "k-alone": {"quotas": None, "k": 4},
    "fixed": {"fixed": [[0.0, 0.0], [50.0, -100.0]]},
    "typical": {"typical": 0.25},
    "cluster-sizes": {"cluster_sizes": True},
    "capped": {"max_points": 120},
    "table": {},
    "eligible": {},
}


def settings(name):
    return {"quotas": QUOTAS, "window": 300, "delta": None} | CASES[name]


def vectors(rows):
    """Scattered latitudes and longitudes, from integer arithmetic that every machine repeats."""
    return np.array([[(n**3 % 9973) / 64 - 78, (n**5 % 10_007) / 32 - 156] for n in rows])


def group(row):
    return ("a", "b", "a", 7, "no quota")[row % 5]


def feed(sketch, name, rows):
    """A point's id is its row: as text in a time window, which takes two points a second."""
    timed = name == "time-window"
    many = rows[:-25] if name == "single-points" else rows  # The rest wait in the sketch's buffer.
    stamps = [[row / 2 for row in many], [str(row) for row in many]] if timed else []
    points = pa.table(list(vectors(many).T), ["lat", "lon"]) if name == "table" else vectors(many)
    flags = {"eligible": [row % 3 > 0 for row in many]} if name == "eligible" else {}
    sketch.update_many(points, [group(row) for row in many], *stamps, **flags)
    for row in rows[len(many) :]:
        sketch.update(vectors([row])[0], group(row))


def distances(name, points, center):
    """By the definition of the case's metric, with nothing of the package."""
    chosen = settings(name)
    points, center = (np.multiply(each, chosen.get("scale", 1)) for each in (points, center))
    gaps = np.abs(points - center)
    match chosen.get("metric", "euclidean"):
        case "euclidean":
            return np.hypot(*gaps.T)
        case "manhattan":
            return gaps.sum(axis=1)
        case "chebyshev":
            return gaps.max(axis=1)
        case "angular":
            turn = np.abs(np.arctan2(*points.T) - math.atan2(*center))
            return np.minimum(turn, 2 * math.pi - turn)
        case "haversine":
            north, east = np.sin(np.radians(gaps.T) / 2) ** 2
            across = np.cos(np.radians(points[:, 0])) * math.cos(math.radians(center[0]))
            return 2 * 6371.0088 * np.arcsin(np.sqrt(north + across * east))
        case function:
            return np.array([function(point, center) for point in points])


def fields(summary):
    """As JSON holds them. A group may be a number, so it cannot be a key there."""

    def listed(points):
        names = "id", "group", "timestamp"
        return [{n: asdict(p)[n] for n in names} | {"vector": list(p.vector)} for p in points]

    found = {
        "centers": listed(summary.centers),
        "outliers": listed(summary.outliers),
        "radius_bound": summary.radius_bound,
        "optimum_bound": summary.optimum_bound,
        "quotas": sorted(map(list, summary.quotas.items()), key=str),
        "shortfall": sorted(map(list, summary.shortfall.items()), key=str),
    }
    # Not every release has these, so they are listed only where they say something.
    optional = {
        "thinned": summary.thinned,
        "fixed": summary.fixed,
        "sizes": [c.cluster_size for c in summary.centers if c.cluster_size is not None],
    }
    return json.loads(json.dumps(found | {name: v for name, v in optional.items() if v}))


def record(name):
    """The objects to pickle, and what they and their future gave without a pickle between."""
    sketch, twin = FairCenterSketch(**settings(name)), FairCenterSketch(**settings(name))
    feed(sketch, name, STORED)
    summary = sketch.query()
    feed(twin, name, STORED)
    feed(twin, name, LATER)
    answers = {
        "num_retained": sketch.num_retained,
        "stored": fields(summary),
        "later": fields(twin.query()),
        "sticky": fields(twin.query(previous=summary, sticky=STICKY)),
    }
    return {"sketch": sketch, "summary": summary}, answers
