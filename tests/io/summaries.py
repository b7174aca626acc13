"""Lists the summaries that the stored files of each version hold."""


def summary(key=None, start=None, end=None, position=None, centers=(), **fields):
    return {
        "key": key,
        "window_start": start,
        "window_end": end,
        "position": position,
        "count": 3,
        "radius_bound": 0.1 + 0.2,
        "optimum_bound": 1e-300,
        "quotas": {"a": 2, "é": 1},
        "shortfall": {},
        "centers": list(centers),
        "outliers": [],
        "thinned": False,
        "partial": False,
        "position_time": None,
        "digest": None,
        "k": None,
        "quota_lows": {},
        "fixed": [],
        "cluster_size_error": None,
        "features": [],
        "metric": None,
        "late": 0,
        "scale": None,
        "options": {},
    } | fields


def center(id, timestamp=None, record=None, size=None):
    vector = [40.76, -73.96]
    return {
        "id": id,
        "group": "a",
        "timestamp": timestamp,
        "vector": vector,
        "record": record or {},
        "cluster_size": size,
    }


#: Every shape that a field can take, in the order of a file.
SUMMARIES = [
    summary(position=9, centers=[center(17), center(-(2**63)), center(None)]),
    summary(position=10, radius_bound=None, shortfall={"a": 2, "é": 1}),
    summary("a", "1949-03-24T00:00:00Z", "1949-03-25T00:00:00Z"),
    summary("a", "2014-04-01T00:00:00Z", "2014-04-02T00:00:00Z"),
    summary("a", "2014-04-01T00:00:00.500000Z", "2014-04-02T00:00:00.500000Z"),
    summary(
        "東京",
        "2014-04-01T00:00:00Z",
        "2014-04-02T00:00:00Z",
        centers=[center("007", "2014-04-01T00:02:00.000001Z", {"n": [1, None], "s": '"\n'})],
    ),
]
WITH_OUTLIERS = [
    *SUMMARIES,
    summary("東京都", position=1, centers=[center(1)], outliers=[center(None), center(2)]),
    summary("東京都", position=2, outliers=[center("x", "2014-04-01T00:02:00Z", {"n": 1})]),
]
VERSION_3 = [
    *WITH_OUTLIERS,
    summary("東京都", position=3, centers=[center(3)], thinned=True),
    summary("東京都", position=2, position_time="2014-04-01T00:02:00Z", digest="0f" * 16),
    summary("東京都", position=1, position_time="2014-04-01T00:02:00.500000Z", partial=True),
]
PLACES = [{"vector": [0.5, -1.0], "cluster_size": size} for size in (None, 0)]
VERSION_4 = [
    *VERSION_3,
    summary("東京都庁", position=0, features=["lat", "lön"], metric="haversine"),
    summary("東京都庁", position=1, k=2, quota_lows={"a": 0}, fixed=PLACES[:1]),
    summary(
        "東京都庁", position=2, centers=[center(1, size=3)], fixed=PLACES[1:], cluster_size_error=0
    ),
]
OPTIONS = {"window": "3pts", "every": "1pts", "group": ["a", "é"], "categorical": {"c": ["u"]}}
VERSION_5 = [
    *VERSION_4,
    summary("東京都庁", position=3, late=7, scale={}, options={"window": "all"}),
    summary("東京都庁", position=4, scale={"lön": 0.5}, options=OPTIONS),
]
