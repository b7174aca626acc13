"""A backlog's windows give the same coresets and leave the same sketch, together or one by one."""

import numpy as np
import pytest

from beam_fkc._core.points import Points, objects
from beam_fkc._core.sketch.ladder import Ladder
from beam_fkc._core.sketch.sliding import SlidingWindow
from beam_fkc._operator.sketch import LocalSketch
from tests.transforms.support import Key, S, settings

SIZE = 1500
JOBS = [
    {},
    {"quotas": None, "k": 3},
    {"outliers": 2},
    {"compact": True, "metric": "manhattan"},
    {"metric": "angular", "sticky": 0.2},
    {"max_points": 2000},
    {"window": "25s"},
    {"window": "7s"},
    {"window": "week", "every": "day"},
]


@pytest.fixture
def series(monkeypatch):
    """For each series, how many blocks it was given and how many it took."""
    calls, real = [], SlidingWindow.feed_series

    def noted(sketch, points, sizes, starts):
        coresets = real(sketch, points, sizes, starts)
        calls.append((len(sizes), len(coresets)))
        return coresets

    monkeypatch.setattr(SlidingWindow, "feed_series", noted)
    return calls


def stream(seed, unit=S):
    """Clusters whose scale drifts, with ties in time, pauses, and some that cannot be chosen."""
    random = np.random.default_rng(seed)
    scale = 10.0 ** np.repeat(random.integers(-2, 3, 10), SIZE // 10)[:, None]
    vectors = random.integers(1, 4, (SIZE, 2)) + scale * random.random((SIZE, 2))
    times = random.choice([0, 0.5, 14, 90], SIZE, p=[0.5, 0.494, 0.004, 0.002]).cumsum()
    groups = random.integers(3, size=SIZE).astype(np.int32)
    kept = objects([f'{{"n":{n}}}' for n in range(SIZE)])
    made = Points(
        vectors, groups, ("a", "b", "c"), (times * unit).astype(int), np.arange(SIZE), kept
    )
    return made.only_eligible(random.random(SIZE) < 0.9)


def outcome(job, made, open_sketch=None, parts=3):
    key = Key(settings(**{"window": "60s", "every": "10s"} | job), open_sketch=open_sketch)
    held = []
    for rows in np.array_split(np.arange(SIZE), parts):
        held.append(key.add(made.take(rows)).operator.state.points_held)
    return key.end().summaries, held


@pytest.mark.usefixtures("sketched")
@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("job", JOBS, ids=str)
@pytest.mark.sweep(quick=9)
def test_together_or_one_by_one(job, number, series):
    made = stream(number, 8640 * S if "every" in job else S)
    assert outcome(job, made) == outcome(job, made, LocalSketch)
    assert any(taken for _, taken in series) == (job.get("window") != "7s")


@pytest.mark.parametrize("job", [*JOBS[:-1], {"cluster_sizes": True}], ids=str)
def test_loose_points_together_or_one_by_one(job):
    made = stream(0, 8 * S)
    assert outcome(job, made, parts=40) == outcome(job, made, LocalSketch, parts=40)


@pytest.mark.usefixtures("sketched")
def test_a_series_that_runs_out_of_room_goes_on_one_by_one(series, monkeypatch):
    expected = outcome({}, stream(0), LocalSketch)
    roomy = Ladder.with_room
    for share in (4, 16):
        monkeypatch.setattr(Ladder, "with_room", lambda n, size, by=share: roomy(n, size // by))
        assert outcome({}, stream(0)) == expected
    assert any(0 < taken < given for given, taken in series)
    assert any(not taken for _, taken in series)
