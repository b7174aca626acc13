"""Many centers among long vectors, and arrays that are read a block at a time."""

import io
import sys
import tracemalloc
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import beam_fkc
from beam_fkc import FairCenterSketch, evaluate, select
from beam_fkc._core import lazy_rows
from beam_fkc._core.geometry import buckets, long_calls, products
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.geometry.spaces import Pairs, Pickable
from beam_fkc._core.solve import instance, large, outliers, typical
from beam_fkc._library import whole_question
from beam_fkc._records import arrays
from beam_fkc.sklearn import FairKCenter
from tests.core.brute import (
    DISTANCES,
    GROUPS,
    assert_answers,
    assert_promises,
    solve,
    some_quotas,
)

KINDS = ["plain", "ties", "duplicates", "past-float32", "glitch"]


def vectors(rng, kind, rows, width=24):
    X = rng.normal(size=(rows, width))
    if kind == "ties":
        X = 1.0 + (X > 1.2)
    elif kind == "duplicates":
        X = X[rng.integers(0, rng.integers(1, rows // 3 + 2), rows) % rows]
    elif kind == "past-float32":
        X = X[rng.integers(0, 2, rows) % rows] + 1e-10 * rng.normal(size=X.shape)
    elif kind == "glitch":
        X[-1] *= 1e60
    return X


def mapped(path, X):
    np.save(path, X)
    return np.load(path, mmap_mode="r")


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Makes a few rows go through every block, tile, panel and pool that many rows do."""
    sizes = {"HELD": 24 * 16, "_TILE": 3, "_PANEL": 0, "_POOL_SHARE": 2, "_SHORTLIST": 2}
    for name, size in (sizes | {"_MOST_PAIRS": 40}).items():
        monkeypatch.setattr(products, name, size)
    for module in (lazy_rows, arrays, whole_question):
        monkeypatch.setattr(module, "BLOCK", 50)
    monkeypatch.setattr(instance, "HELD", 0)
    monkeypatch.setattr(large, "_MISFITS", 0)


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize("metric", ["euclidean", "angular", "manhattan"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep(quick=5)
def test_the_bounds_of_a_mapped_file_hold(tmp_path, kind, metric):
    # The allowance for rounding an angle is a good part of such a small radius.
    factor = np.inf if (kind, metric) == ("past-float32", "angular") else 3
    for seed in range(16):
        rng = np.random.default_rng([seed, 20])
        X, groups, quotas = vectors(rng, kind, 20), rng.choice(GROUPS, 20), some_quotas(rng)
        X = X.astype(np.float32) if seed % 2 and kind in KINDS[:3] else X
        file = mapped(tmp_path / f"{seed}.npy", X)
        summary = solve(file, groups, quotas, metric=metric, polish=seed % 4 < 2)
        X = X.astype(float)
        assert_promises(summary, X, groups, np.arange(20), quotas, factor, DISTANCES[metric])


@pytest.mark.usefixtures("tiny_blocks")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep(quick=2)
def test_every_question_can_be_asked_of_a_mapped_file(tmp_path, kind):
    for seed in range(24):
        rng = np.random.default_rng([seed, 21])
        X, groups, eligible = vectors(rng, kind, 16), rng.choice(GROUPS[:2], 14), np.arange(14) > 2
        groups[3:5], quotas = GROUPS[:2], {"a": (0, 3), "b": (1, 2)}
        options = [{}, {"fixed": X[:2]}, {"outliers": 2}, {"typical": 0.2}][seed % 4]
        file, effort = mapped(tmp_path / f"{seed}.npy", X[2:]), 1 + (seed % 3 == 0)
        summary = solve(file, groups, quotas, k=3, eligible=eligible, effort=effort, **options)
        factor = 29 if "outliers" in options else 3
        assert_answers(summary, X[2:], groups, eligible, np.arange(14), quotas, 3, options, factor)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_pools_pick_and_find_what_a_plain_scan_does(monkeypatch, kind, lazy):
    sizes = {"HELD": 24 * 200, "_TILE": 70, "_PANEL": 0, "_SHORTLIST": 4, "_MOST_PAIRS": 3000}
    for name, size in sizes.items():
        monkeypatch.setattr(products, name, size)
    rng = np.random.default_rng(0)
    X, groups = vectors(rng, kind, 700), rng.integers(0, 3, 700, np.int32)
    space = products.ProductSpace(METRICS["euclidean"], lazy_rows.LazyRows(X) if lazy else X)
    coverage, room = space.cover(np.empty(0, np.int64)), np.array([150, 0, 30])
    picks, apart = space.traverse(coverage, Pickable(np.ones(700, bool), groups, room), 0, 700)
    distances, left = cdist(X[picks], X), Counter({0: 150, 2: 30})
    nearest = np.minimum.accumulate(distances)
    assert len(set(picks)) == len(picks) == 180
    for number, pick in enumerate(picks[1:]):
        left[groups[picks[number]]] -= 1
        farthest = nearest[number][np.isin(groups, list(+left))].max()
        assert [nearest[number, pick], apart[number + 1]] == pytest.approx([farthest] * 2, 1e-12, 0)
    np.testing.assert_allclose(coverage.min_dist**0.5, nearest[-1], 1e-12)

    space.remember(picks, coverage)
    others = np.union1d(picks[20:], np.arange(30))
    assert space.nearest(others).tolist() == space.cover(others).owner.tolist()

    radii = np.quantile(distances, 0.3, axis=1) * (1 + 1e-12)
    monkeypatch.setattr(products, "_FEW_LABELS", 0)
    pairs = Pairs.concat(list(space.near(picks, radii, np.arange(700, dtype=np.int32), 700)))
    sources, rows = np.nonzero(distances <= radii[:, None])
    assert (np.diff(pairs.ends, prepend=0) == np.bincount(sources)).all()
    assert (pairs.rows == rows).all()
    np.testing.assert_allclose(pairs.distances, distances[sources, rows], 1e-12)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_threads_and_files_change_no_answer(tmp_path, monkeypatch, kind):
    rng = np.random.default_rng(1)
    X, groups = vectors(rng, kind, 5000, 64), rng.choice(GROUPS[:2], 5000, p=[0.8, 0.2])
    asked = {"groups": groups, "quotas": {"a": 200, "b": 200}, "polish": False}
    with threadpool_limits(1):
        summary = solve(X, **asked)
    monkeypatch.setattr(instance, "HELD", 0)
    with threadpool_limits(2):
        assert solve(mapped(tmp_path / "X.npy", X), **asked) == summary
    index, distance = summary.assign(X)
    sizes = [center.cluster_size for center in summary.centers]
    assert sizes == np.bincount(index, minlength=400).tolist()
    assert distance.max() <= summary.radius_bound <= 3.001 * summary.optimum_bound


@pytest.mark.parametrize(("dtype", "fixed"), [("f4", 0), ("f8", 0), ("f4", 2)])
def test_a_mapped_file_is_never_held_whole(tmp_path, monkeypatch, dtype, fixed):
    for module in (instance, products):
        monkeypatch.setattr(module, "HELD", 1 << 17)
    monkeypatch.setattr(products, "_BLOCK", 1 << 16)
    X = np.random.default_rng(0).random((12_000, 512), np.float32) - 0.5
    file, options = mapped(tmp_path / "X.npy", X.astype(dtype)), {"k": 8, "metric": "angular"}
    options |= {"fixed": X[:fixed], "polish": False}
    solve(file[:600], **options).assign(file[:600])  # The compiler's memory does not count.
    tracemalloc.start()
    try:
        summary = solve(file, **options)
        distance = summary.assign(file)[1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert distance.max() <= summary.radius_bound == pytest.approx(distance.max())


def test_a_bad_row_of_a_large_array_is_named():
    X = np.ones((3000, 64), np.float32)
    X[2500, 7] = np.inf
    with pytest.raises(ValueError, match=r"row 2500: .* feature 7 is infinite"):
        solve(X, k=2)


def test_several_trees_measure_as_one_does(monkeypatch):
    monkeypatch.setattr(buckets, "_TREE_ROWS", 700)
    monkeypatch.setattr(buckets, "_ROWS_PER_CENTER", 0)
    rng = np.random.default_rng(2)
    X, groups = rng.normal(size=(6000, 2)), rng.choice(GROUPS, 6000)
    summary = solve(X, groups, {"a": 90, "b": 30, "c": 5}, polish=False)
    distances = cdist(X, [center.vector for center in summary.centers])
    assert distances.min(axis=1).max() == pytest.approx(summary.radius_bound)
    assert [c.cluster_size for c in summary.centers] == np.bincount(distances.argmin(1)).tolist()
    assert summary.radius_bound <= 3.001 * summary.optimum_bound


@pytest.mark.parametrize("spare", [0, 150])
def test_a_matching_by_runs_proves_what_one_by_members_does(monkeypatch, spare):
    rng = np.random.default_rng(3)
    X, groups = rng.random((20_000, 2)), rng.choice(GROUPS, 20_000, p=[0.6, 0.3, 0.07, 0.03])
    quotas = {"a": (300 - spare, 300), "b": (250, 250 + spare), "c": 100, "d": 50}
    found = []
    for run in (1, 10**6):
        monkeypatch.setattr(large, "_PIVOTS_PER_CALL", 7 * run)
        monkeypatch.setattr(large, "_LEAST_RUN", run)
        found.append(solve(X, groups, quotas, k=700, polish=False))
    assert found[0].optimum_bound == found[1].optimum_bound
    assert found[0].radius_bound <= 3.001 * found[0].optimum_bound


def test_outliers_and_typical_centers_need_not_compare_all_centers(monkeypatch):
    X = np.r_[np.random.default_rng(4).random((3000, 2)), [[90.0, 0], [0, 70.0]]]
    options = {"k": 100, "outliers": 2, "polish": False}
    plain, scanned = solve(X, **options), solve(X, **options, typical=0.3)
    monkeypatch.setattr(outliers, "_MOST_RANKED", 20)
    monkeypatch.setattr(typical, "_MOST_SCANNED", 0)
    searched = solve(X, **options, typical=0.3)
    assert [point.id for point in searched.outliers] == [3000, 3001]
    assert searched.optimum_bound == plain.optimum_bound
    means = [each.assign(X[:3000])[1].mean() for each in (plain, scanned, searched)]
    assert means[0] - means[2] > 0.8 * (means[0] - means[1]) > 0


@pytest.mark.slow
def test_a_table_gives_more_centers_than_a_sketch_may():
    X = np.random.default_rng(0).random((30_000, 2))
    table = pa.table({"x": X[:, 0], "y": X[:, 1], "g": ["a", "b", "b"] * 10_000})
    asked = {"features": ["x", "y"], "group": "g", "quotas": {"a": 6000, "b": 6000}}
    rows, summary = select(table, **asked, polish=False, return_summary=True)
    assert Counter(rows["g"].to_pylist()) == asked["quotas"]
    scored = evaluate(table, rows, **asked, polish=False)
    assert scored.radius_bound == pytest.approx(summary.radius_bound)
    assert len(FairKCenter(12_000, polish=False).fit(X).cluster_centers_) == 12_000


@pytest.mark.parametrize(
    "asked",
    [{"k": 10_050}, {"k": 10_050, "groups": "a"}, {"quotas": {"a": 10_050}, "groups": "a"}],
    ids=["no group", "a share of k", "a quota"],
)
def test_one_group_may_give_more_centers_than_a_sketch(asked):
    X = np.random.default_rng(0).random((10_100, 2))
    asked = asked | ({"groups": ["a"] * len(X)} if "groups" in asked else {})
    assert len(beam_fkc.solve(X, **asked, polish=False).centers) == 10_050


def test_the_limits_on_centers():
    with pytest.raises(ValueError, match=r"1,?000,?000"):
        beam_fkc.solve([[0.0]], k=1_000_001)
    with pytest.raises(ValueError, match="over the limit of 1000000"):
        beam_fkc.solve([[0.0]], ["a"], {"a": 1_000_001})
    with pytest.raises(ValueError, match=r"10,?000\b"):
        FairCenterSketch(k=10_001, window=5)
    with pytest.raises(ValueError, match=r"10,?000\b"):
        FairKCenter(10_001, window=5).fit([[0.0]])


def test_a_notebook_shows_progress(monkeypatch):
    cell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", cell)
    monkeypatch.setattr(long_calls, "_DELAY_SECONDS", 0)
    solve(np.random.default_rng(0).normal(size=(5000, 64)), k=50, polish=False)
    assert "picking centers" in cell.getvalue()
