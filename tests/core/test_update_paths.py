"""Every way to find attractors, and to tally representatives, gives the same ladder."""

import copy
import signal
import threading
import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from beam_fkc._core.config import Config
from beam_fkc._core.points import Points
from beam_fkc._core.sketch import high_dimension, sliding, update
from beam_fkc._core.sketch.ladder import C_ATTRACTORS, V_ATTRACTORS
from beam_fkc._options.catalog import SketchOptions

pytestmark = pytest.mark.filterwarnings("ignore:the (sketch holds most|points have distances)")

QUOTAS = {0: 2, 1: 1}
ROWS, AXES = 900, 64


def points(X):
    groups = (np.arange(len(X)) ** 2 % 7 % 3).astype(np.int32)
    return Points(np.ascontiguousarray(X, float), groups, (0, 1, 2), ids=np.arange(len(X)))


def states(X, cuts, quotas=QUOTAS, length=400, **keywords):
    """The sketch after each block."""
    sketch, stream = sliding.SlidingWindow(Config(SketchOptions(quotas, length, **keywords))), []
    for rows in np.split(np.arange(len(X)), cuts):
        sketch.feed(points(X).take(rows))
        stream.append(copy.copy(sketch))
    return stream


def ladders(sketches):
    arrays = [(*s._ladder[1:], s.pool.ids) for s in sketches]
    return [s._ladder.lowest for s in sketches], [[a.tobytes() for a in own] for own in arrays]


def awkward(name, rng):
    X = rng.normal(size=(ROWS, AXES))
    clusters = X[rng.integers(12, size=ROWS)] + X * rng.choice([1e-4, 0.05, 0.2], (ROWS, 1))
    glitch = np.where(np.arange(ROWS) % 311 == 0, 1e40, 1)[:, None]
    return {
        "even": X,
        "clusters": clusters,
        "duplicates": X[rng.integers(150, size=ROWS)],
        "all alike": np.ones_like(X),
        # With β = 1 every limit is a power of 2, and so are many of these distances.
        "ties": np.where(rng.random(X.shape) < 0.03, 1.0, 0.0) + np.eye(AXES)[0] * 4,
        "glitch": clusters * glitch,
        "offset": clusters + 1e12,
        "two offsets": clusters + rng.choice([-1e9, 1e9], (ROWS, 1)),
        "tiny": clusters * 1e-140,
        "huge": clusters * 1e140,
        "drift": X.cumsum(axis=0) * 1.01 ** np.arange(ROWS)[:, None],
    }[name]


@pytest.mark.parametrize(
    "keywords",
    [
        {"beta": 1.0, "delta": 1.0},
        {"metric": "angular", "outliers": 3},
        {"metric": "manhattan", "beta": 1.0, "delta": 2.0},
        {"metric": "chebyshev", "distance_range": (0.1, 10)},
        {"quotas": None, "k_per_window": 40, "scale": [1.0, 3.0] * (AXES // 2)},
    ],
    ids=lambda keywords: "-".join(keywords),
)
@pytest.mark.parametrize(
    "name",
    [
        *("even", "clusters", "duplicates", "all alike", "ties", "glitch"),
        *("offset", "two offsets", "tiny", "huge", "drift"),
    ],
)
@pytest.mark.sweep(quick=9)
def test_products_give_the_ladder_of_projections(name, keywords, monkeypatch):
    X, cuts = awkward(name, np.random.default_rng(0)), [1, 2, 200, 201, 350, 800]
    monkeypatch.setattr(high_dimension, "_TILE", 90)
    monkeypatch.setattr(high_dimension, "_GUESSES_AT_ONCE", 5)
    found = []
    for products in (False, True):
        monkeypatch.setattr(sliding, "products_pay", lambda *_, answer=products: answer)
        found.append([sketch.to_bytes() for sketch in states(X, cuts, **keywords)])
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("axes", "varied", "products"), [(3, 3, False), (128, 128, True), (128, 5, False)]
)
def test_products_serve_only_where_many_axes_vary(axes, varied, products, monkeypatch):
    calls, real = [], sliding.update_by_products
    monkeypatch.setattr(sliding, "update_by_products", lambda *a: calls.append(1) or real(*a))
    X = np.random.default_rng(0).normal(size=(601, axes)) * np.where(range(axes), 1e-4, 1)
    X[:, 1:varied] *= 1e4
    states(X, [600], length=1000)
    assert len(calls) == 2 * products


def test_an_update_takes_memory_for_neither_all_pairs_nor_a_second_copy_of_the_pool():
    X = np.random.default_rng(0).normal(size=(14_000, 128))
    (sketch,) = states(X[:13_000], [], length=13_000)
    before, block = sketch.to_bytes(), points(X[13_000:])
    tracemalloc.start()
    try:
        copy.copy(sketch).feed(block)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sketch.num_retained == 13_000
    assert peak < 1.7 * sketch.pool.vectors.nbytes
    assert sketch.to_bytes() == before


def test_a_signal_does_not_wait_for_a_long_kernel(monkeypatch, request):
    def kernel(*_):
        assert threading.current_thread() is not threading.main_thread()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(5)

    # A shell starts its background jobs with SIGINT ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    released, X = threading.Event(), np.random.default_rng(0).normal(size=(99, 2))
    (sketch,) = states(X, [])
    before = sketch.to_bytes()
    monkeypatch.setattr(update, "_LONG_CALL", 1000)
    assert states(X, [])[0].to_bytes() == before
    monkeypatch.setattr(update, "update_ladder", kernel)
    with pytest.raises(KeyboardInterrupt):
        sketch.feed(points(X))
    released.set()
    assert sketch.to_bytes() == before


#: How many copies of each axis, and what factor on them, leave all distances as they are.
COPIES = {"euclidean": (4, 0.5), "manhattan": (4, 0.25), "chebyshev": (4, 1.0)}


@pytest.mark.parametrize("metric", COPIES)
@pytest.mark.parametrize(
    ("axes", "side", "keywords"),
    [
        (1, 20_000, {"quotas": {0: 1100, 1: 1}, "compact": True}),
        (2, 200, {"quotas": {0: 2100, 1: 1}, "delta": 1.0}),
        (3, 60, {"delta": 0.0625, "quotas": {0: 8}}),
    ],
)
def test_the_grid_gives_the_ladder_of_a_scan(metric, axes, side, keywords):
    """The grid serves up to three axes. Whole numbers put many points exactly at a limit."""
    X = np.random.default_rng(0).integers(side, size=(10_000, axes))
    copies, factor = COPIES[metric]
    gridded, scanned = (
        states(data, [4000, 8000], length=9000, metric=metric, beta=1.0, **keywords)
        for data in (X, np.repeat(X, copies, axis=1) * factor)
    )
    assert np.diff(gridded[1]._ladder.starts[:, C_ATTRACTORS]).max() > 512 << axes
    assert ladders(gridded) == ladders(scanned)


@pytest.mark.parametrize("keywords", [{}, {"outliers": 4}, {"compact": True}])
def test_groups_that_never_come_change_no_ladder(keywords):
    """With so many of them, a cell's lists are found by a hash."""
    X, cuts = np.random.default_rng(0).normal(size=(3000, 2)), range(100, 3000, 290)
    few, many = (
        states(X, cuts, QUOTAS | dict.fromkeys(range(3, groups), 0), **keywords)
        for groups in (3, 2000)
    )
    assert ladders(few) == ladders(many)


@pytest.mark.parametrize("k", [1, 63, 64, 200])
def test_the_ladder_starts_at_the_closest_pair_of_the_floor(k):
    X = np.random.default_rng(k).normal(size=(1500, 2))
    for sketch in states(X, [2, 30, 500, 540, 700, 701], {0: k}, beta=0.1):
        ladder = sketch._ladder
        floor = ladder.v_attractors[: ladder.starts[1, V_ATTRACTORS]]
        closest = pdist(sketch.pool.vectors[floor]).min()
        assert 2 * 1.1 ** (ladder.lowest - 1) < closest <= 2 * 1.1**ladder.lowest
