"""`evaluate` scores anyone's choice by the measure of `select`."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import cdist

from beam_fkc import DataError, UsageError, evaluate, select

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(1)
X = RNG.normal(size=(40, 2))
TABLE = pd.DataFrame(
    {"x": X[:, 0], "y": X[:, 1], "g": [*"aab"] * 13 + ["c"]}, index=range(139, 99, -1)
)
ROWS, FEATURES = [3, 10, 20], ["x", "y"]


def ids(summary):
    return [center.id for center in summary.centers]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        np.array([20, 3, 10, 3]),
        np.isin(np.arange(40), ROWS),
        pd.Index(np.isin(np.arange(40), ROWS)),
        pd.Series(ROWS),
        TABLE.index[ROWS],
        TABLE.iloc[ROWS],
        TABLE.iloc[ROWS].reset_index(drop=True),
        pl.from_pandas(TABLE.iloc[ROWS]),
    ],
    ids=[
        "list",
        "repeats",
        "mask",
        "mask in an index",
        "series",
        "labels",
        "rows",
        "reset",
        "polars",
    ],
)
def test_the_radius_and_sizes_are_those_of_brute_force(rows):
    summary, distances = evaluate(TABLE, rows, FEATURES), cdist(X, X[ROWS])
    assert ids(summary) == ROWS
    assert summary.radius_bound == pytest.approx(distances.min(1).max())
    assert [c.cluster_size for c in summary.centers] == np.bincount(distances.argmin(1)).tolist()


def test_the_bound_is_under_every_choice_of_as_many():
    distances = cdist(X, X)
    best = min(distances[[*rows]].min(0).max() for rows in itertools.combinations(range(40), 3))
    assert best / 3 <= evaluate(TABLE, ROWS, FEATURES).optimum_bound <= best


@pytest.mark.parametrize(
    "asked",
    [
        {"k": 5},
        {"k": 5, "group": "g", "outliers": 2},
        {"group": "g", "quotas": {"a": 2, "b": 1}},
        {"k": 4, "group": "g", "quotas": {"a": (1, 3), "b": (1, 3)}},
        {"k": 3, "features": FEATURES, "fixed": [[0.0, 0.0]]},
    ],
)
def test_it_gives_the_summary_of_select_for_its_rows(asked):
    rows, summary = select(TABLE, return_summary=True, **asked)
    scored = evaluate(TABLE, rows, **{name: asked[name] for name in asked if name != "k"})
    assert (scored.centers, scored.outliers) == (summary.centers, summary.outliers)
    assert [c.cluster_size for c in scored.centers] == rows["cluster_size"].tolist()
    assert scored.radius_bound == pytest.approx(summary.radius_bound)
    assert (scored.optimum_bound, scored.fixed_sizes) == (
        summary.optimum_bound,
        summary.fixed_sizes,
    )
    assert not scored.shortfall
    assert not scored.excess


def test_it_names_the_quotas_that_a_choice_misses():
    summary = evaluate(TABLE, [0, 1, 3, 39], group="g", quotas={"a": (1, 2), "b": 2})
    assert (summary.shortfall, summary.excess) == ({"b": 2}, {"a": 1, "c": 1})


def test_rows_that_are_alike_are_told_apart_by_their_labels():
    table = pd.DataFrame({"x": [0.0, 5.0, 5.0, 5.0]})
    assert ids(evaluate(table, table.iloc[[3]])) == [3]
    assert ids(evaluate(table, pl.DataFrame({"x": [5.0, 5.0]}))) == [1, 2]


def test_a_row_that_is_not_eligible_is_pointed_out():
    with pytest.warns(UserWarning, match="1 of the chosen rows are not eligible.*row 3"):
        evaluate(TABLE, ROWS, FEATURES, eligible=np.arange(40) != 3)


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        ([], UsageError, "rows is empty"),
        ([40], UsageError, "the position 40, but the table has 40 rows"),
        ([0.5], UsageError, "rows must be rows of the table, their positions"),
        ([0, 1] * 20, UsageError, "if it is a mask, give it as booleans"),
        ([True, False], UsageError, "a true or false for each row"),
        (pd.Index([3]), UsageError, "no row with the label"),
        (TABLE.iloc[:2].assign(y=9.0), DataError, "rows: row 0 .* is not in the table"),
        (TABLE[["x"]], UsageError, "rows: there is no column 'y'"),
    ],
)
def test_a_choice_that_is_not_of_the_table_is_refused(rows, error, message):
    with pytest.raises(error, match=message):
        evaluate(TABLE, rows, FEATURES)


def test_labels_are_not_taken_for_positions():
    table = pd.DataFrame({"x": [0.0, 1.0, 5.0], "g": [*"aab"]}, index=[2, 0, 1])
    largest = table.groupby("g").x.idxmax()
    with pytest.raises(UsageError, match="may be labels or positions"):
        evaluate(table, largest, "x")
    assert ids(evaluate(table, pd.Index(largest), "x")) == [1, 2]
    assert ids(evaluate(table, [0, 1], "x")) == [0, 1]
    assert ids(evaluate(table.reset_index(), largest, "x")) == [0, 1]


def test_positions_count_the_rows_that_gaps_drop():
    table = pd.DataFrame({"x": [np.nan, 0.0, 1.0, 5.0]})
    summary = evaluate(table, [2], "x", on_missing="drop")
    assert (ids(summary), summary.count, summary.radius_bound) == ([2], 3, pytest.approx(4))
    with pytest.raises(DataError, match=r"row 0 .* was chosen, but is dropped"):
        evaluate(table, [0], "x", on_missing="drop")
