"""Ranks order the centers so that each first few cover well, and give each few's true radius."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import select, solve
from beam_fkc._cli.command import main
from beam_fkc.sklearn import FairKCenter


def in_order(summary):
    centers = sorted(summary.centers, key=lambda center: center.rank)
    assert [center.rank for center in centers] == list(range(1, len(centers) + 1))
    return centers


def radius(distances, weights, excused):
    order = np.argsort(-distances)
    return distances[order][weights[order].cumsum() > excused].max(initial=0.0)


@pytest.mark.parametrize("kind", ["points", "sites", "matrix"])
def test_each_radius_is_true_whatever_else_is_asked(kind):
    for seed in range(24):
        rng = np.random.default_rng(seed)
        X = rng.integers(0, 5, (14, 2)) if seed % 3 == 0 else rng.normal(size=(14, 2))
        sites = X if kind == "points" else rng.normal(size=(9, 2))
        costs = rng.integers(0, 30, (14, 9)) * 1.0 if kind == "matrix" else cdist(X, sites)
        options = {"k": int(rng.integers(1, 8)), "outliers": int(rng.choice([0, 0, 2]))}
        groups, weights, served = rng.integers(0, 2, len(sites)), np.ones(14), np.full(14, np.inf)
        if seed % 2:
            weights = options["sample_weight"] = np.append(rng.choice([0, 0.5, 3], 13), 1)
        if seed % 4 == 2:
            options["balance"], groups = {"g": "proportional"}, {"g": groups}
        if seed % 5 == 0 and kind != "matrix":
            options["fixed"], served = [[0.5, 0.5]], cdist(X, [[0.5, 0.5]])[:, 0]
        options |= {"sites": {"candidates": sites}, "matrix": {"metric": "precomputed"}}.get(
            kind, {}
        )
        given = costs if kind == "matrix" else X
        summary = solve(given, groups, rank_column="rank", **options)
        assert summary == solve(given, groups, **options)
        left = np.minimum.accumulate(costs.T[[center.id for center in in_order(summary)]])
        true = [radius(np.minimum(each, served), weights, options["outliers"]) for each in left]
        assert summary.radius_by_rank == pytest.approx(true)
        assert summary.radius_by_rank[-1] <= summary.radius_bound


def test_each_first_few_are_near_the_best_as_many():
    ratios = []
    for seed in range(10):
        distances = cdist(*[X := np.random.default_rng(seed).random((14, 2))] * 2)
        for count, found in enumerate(solve(X, k=5, rank_column="rank").radius_by_rank, 1):
            choices = np.array(list(itertools.combinations(range(14), count)))
            ratios.append(found / distances[choices].min(axis=1).max(axis=1).min())
    assert 1 - 1e-9 <= min(ratios) <= max(ratios) < 2
    assert np.mean(ratios) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "width", "k"), [(5000, 2, 1100), (6000, 64, 50)])
def test_many_centers_and_rows_that_are_read_lazily(rows, width, k, tmp_path, monkeypatch):
    for module in ("geometry.products", "solve.instance"):
        monkeypatch.setattr(f"beam_fkc._core.{module}.HELD", 1000)
    np.save(tmp_path / "X.npy", np.random.default_rng(0).random((rows, width), np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    summary = solve(X, k=k, polish=False, rank_column="rank")
    left = np.minimum.accumulate(cdist([center.vector for center in in_order(summary)], X))
    assert summary.radius_by_rank == pytest.approx(left.max(axis=1))


def test_the_first_few_are_spread_over_the_groups_where_that_is_free():
    pairs = [[100.0 * place, side] for place in range(6) for side in (0, 1)]
    summary = solve(pairs, ["a", "b"] * 6, {"a": 6, "b": 6}, rank_column="rank")
    first = in_order(summary)[:6]
    assert sorted(center.group for center in first) == [*"aaabbb"]
    assert summary.radius_by_rank[5] == 1


def test_a_fixed_place_serves_from_the_start():
    summary = solve([[0.0], [3.0], [50.0]], k=2, fixed=[[0.0]], rank_column="rank")
    assert [center.id for center in in_order(summary)] == [2, 1]
    assert summary.radius_by_rank == (3, 0)


def test_a_table_the_command_and_the_estimator_give_the_same_ranks(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 999, (40, 2)), columns=["x", "y"])
    rows, summary = select(table, ["x", "y"], k=5, rank_column="place", return_summary=True)
    assert rows["place"].tolist() == [center.rank for center in summary.centers]
    assert summary.to_frame()["place"].tolist() == rows["place"].tolist()
    assert (
        FairKCenter(5, rank_column="rank").fit(table).summary_.radius_by_rank
        == summary.radius_by_rank
    )
    table.to_csv(source := tmp_path / "in.csv", index=False)
    flags = f"--features x,y --k 5 --rank-column place --output {tmp_path / 'out.csv'}"
    assert main(["select", str(source), *flags.split()]) == 0
    assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == rows.to_dict("list")


@pytest.mark.parametrize("name", ["x", "cluster_size"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(ValueError, match=f"{name}.*rank_column"):
        select(pd.DataFrame({"x": [0, 1]}), "x", k=1, rank_column=name)
