"""Matrices, candidates, weights and a balance are read as users bring them, or refused clearly."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from beam_fkc import DataError, FairCenterSketch, UsageError, evaluate, select, solve
from beam_fkc.sklearn import FairKCenter

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = {"metric": "precomputed"}
#: The best pair is Mill and Quay, with a radius of 4.
MINUTES = pd.DataFrame(
    {"Mill": [2, 4, 9, np.inf], "Park": [6, 6, 7, 8], "Quay": [np.inf, 9, 3, 1]},
    index=["Ash", "Birch", "Cedar", "Dale"],
)
SITES = pd.DataFrame({"owner": ["town", "county", "town"], "name": ["Quay", "Park", "Mill"]})
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, 60),
        "sex": np.resize(["F", "M", "F"], 60),
        "band": np.resize([1, 2, 3, 3], 60),
        "votes": np.resize([True, False], 60),
    }
)


def ids(points):
    return [point.id for point in points]


@pytest.mark.parametrize(
    "table",
    [
        MINUTES,
        MINUTES.rename_axis("home").reset_index(),
        MINUTES.reset_index(drop=True).reset_index(names="tract_id"),
        pl.from_pandas(MINUTES.reset_index()),
        pa.table(MINUTES.reset_index().astype(str)),
    ],
    ids=["index", "names", "numbers as names", "polars", "text"],
)
def test_a_labelled_matrix_gives_its_sites_by_name(table):
    rows, summary = select(table, k=2, return_summary=True, **MATRIX)
    assert type(rows) is type(table)
    assert pa.table(rows).select([0, 1]).to_pydict() == {
        "site": ["Mill", "Quay"],
        "cluster_size": [2, 2],
    }
    assert (summary.radius_bound, summary.site_count) == (4, 3)
    assert solve(table, k=2, **MATRIX) == summary
    assert evaluate(table, rows, **MATRIX).centers == summary.centers


def test_a_summary_of_a_matrix_measures_other_points_and_holds_no_costs():
    summary = solve(MINUTES, k=1, fixed=["Quay"], **MATRIX)
    stored = pickle.dumps(summary)
    assert np.float64(7).tobytes() not in stored
    summary = pickle.loads(stored)
    assert summary.to_frame().to_dict("list") == {"id": [0], "cluster_size": [2], "site": ["Mill"]}
    for costs in (MINUTES[["Quay", "Mill"]], MINUTES.to_numpy()):
        assert [each.tolist() for each in summary.assign(costs)] == [[0, 0, 1, 1], [2, 4, 3, 1]]
    with pytest.raises(ValueError, match="costs to 2 sites, not to 3"):
        summary.assign(np.ones((1, 2)))


def test_candidates_describe_a_matrixs_sites_in_any_order():
    asked = {"candidates": SITES, "group": "owner", "quotas": {"town": 1, "county": 1}} | MATRIX
    assert select(MINUTES, **asked).name.tolist() == ["Quay", "Park"]
    scored = evaluate(MINUTES, ["Mill", "Quay"], **asked)
    assert (scored.radius_bound, scored.shortfall, scored.excess) == (4, {"county": 1}, {"town": 1})
    assert select(MINUTES, k=1, candidates=SITES[:2], fixed=["Mill"], **MATRIX).index == [0]
    with pytest.raises(DataError, match=r"candidates: row 2 .*'Mil' \(did you mean 'Mill'"):
        select(MINUTES, k=1, candidates=SITES.replace("Mill", "Mil"), **MATRIX)


def test_a_square_matrix_gives_its_own_rows():
    table = pd.DataFrame(
        {"c": [9, 5, 0], "a": [0, 4, 9], "b": [4, 0, 5], "people": [1, 1, 8], "kind": [*"xyy"]},
        index=[*"abc"],
    )
    rows = select(table, group="kind", quotas={"y": 1}, sample_weight="people", **MATRIX)
    assert rows.cluster_size.to_dict() == {"b": 10}


def test_a_matrix_is_read_where_it_lies(tmp_path):
    np.save(tmp_path / "costs.npy", MINUTES.to_numpy(np.float32))
    assert ids(solve(np.load(tmp_path / "costs.npy", "r"), k=2, **MATRIX).centers) == [0, 2]


def test_the_estimator_takes_a_matrix():
    model = FairKCenter(radius=4, **MATRIX).fit(MINUTES)
    assert (model.center_indices_.tolist(), model.labels_.tolist()) == ([0, 2], [0, 0, 1, 1])
    assert model.transform(MINUTES).tolist() == MINUTES[["Mill", "Quay"]].to_numpy().tolist()
    with pytest.raises(ValueError, match="radius needs all the rows at once"):
        model.partial_fit(MINUTES)


@pytest.mark.parametrize(
    ("table", "asked", "message"),
    [
        (MINUTES.replace(7, np.nan), {"k": 1}, "'Cedar': the cost to site 'Park' is missing"),
        (MINUTES.replace(7, -7), {"k": 1}, "'Cedar': the cost to site 'Park' is -7"),
        (MINUTES.replace(7, "far"), {"k": 1}, "'Cedar': the cost to site 'Park' is .* no number"),
        (MINUTES[["Mill"]], {"k": 1}, "'Dale': no site that may be chosen reaches it"),
        (MINUTES[["Mill", "Quay"]], {"k": 1}, "'(Ash|Dale)': no choice of 1 "),
        (MINUTES, {"radius": 3}, "'Birch': it is 4 from all that may be centers"),
        (MINUTES, {"k": 1, "sample_weight": [1, -1, 1, 1]}, "'Birch': its sample_weight is -1"),
        (MINUTES, {"k": 1, "sample_weight": [1, None, 1, 1]}, "'Birch': its sample_weight is mis"),
    ],
)
def test_a_bad_row_is_named(table, asked, message):
    with pytest.raises(DataError, match=rf"^row \d \(counting from 0\), with the label {message}"):
        select(table, **asked, **MATRIX)


class Unread:
    def __array__(self, *_, **__):
        raise AssertionError("the rows were read")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"radius": 1, "balance": {"a": "equal"}}, "balance cannot be combined with radius"),
        ({"k": 1, "quotas": {"a": 1}, "balance": {"a": "equal"}}, "combined with quotas"),
        ({"balance": {"a": "equal"}}, "balance needs the number of centers"),
        ({"radius": 1, "quotas": {"a": (1, 2)}}, "takes only highs"),
        ({"radius": 1, "quotas": "equal"}, "cannot be combined with radius"),
        ({"k": 1, "typical": 0.1} | MATRIX, "typical cannot be combined with the metric"),
        ({"k": 1, "scale": "standard"} | MATRIX, "no features to scale"),
        ({"k": 1, "candidates": [[0]]} | MATRIX, "columns are the sites"),
        ({"k": 1, "solver": "chen"} | MATRIX, "chen does not take the metric precomputed"),
        ({"k": 1, "solver": "chen", "sample_weight": [1]}, "chen does not take sample_weight"),
        ({"k": 1, "outliers": 1.5}, "or a share under 1"),
    ],
)
def test_what_cannot_be_combined_is_refused_before_any_row_is_read(asked, message):
    with pytest.raises(UsageError, match=message):
        solve(Unread(), ["a"], **asked)


def test_what_is_no_matrix_is_refused():
    with pytest.raises(UsageError, match="does not say what its absent costs are"):
        solve(sparse.eye_array(2), k=1, **MATRIX)
    with pytest.raises(UsageError, match="squareform"):
        solve([1.0, 2.0, 3.0], k=1, **MATRIX)
    with pytest.raises(UsageError, match="only a whole table"):
        FairCenterSketch(None, 5, k=1, **MATRIX)


def test_a_radius_is_never_missed_in_silence():
    with pytest.raises(DataError, match="no radius can be reached"):
        solve([[0], [1]], radius=5, eligible=[False, False])


def test_groups_are_those_of_the_sites():
    with pytest.raises(
        UsageError, match="groups has 2 values, but needs one for each of the 1 cand"
    ):
        solve([[0], [1]], ["a", "b"], k=1, candidates=[[0]])


def test_candidates_are_measured_as_the_points_are():
    points = pd.DataFrame({"x": [0, 2, 4, 6], "kind": [*"aaab"], "pay": [5, 1, 3, 9]})
    sites = pd.DataFrame({"rent": [1, 2, 3], "kind": [*"cba"], "x": [3, 900, 3]})
    rows, summary = select(points, k=1, candidates=sites, return_summary=True)
    assert rows.to_dict("list") == {"rent": [3], "kind": ["a"], "x": [3], "cluster_size": [4]}
    assert summary.radius_bound == pytest.approx((9 / points.x.var(ddof=0) + 1) ** 0.5, 1e-5)
    assert "'pay' (not in the candidates)" in summary.reading
    assert select(points, "x", k=1, candidates=[[9], [4]]).x.tolist() == [4]
    with pytest.raises(DataError, match=r"candidates: row 1 .*x is missing"):
        select(points, "x", k=1, candidates=sites.replace(900, np.nan))


def test_columns_with_a_part_are_no_features():
    table = PEOPLE.assign(weight=RNG.random(60))
    asked = {"k": 6, "balance": {"sex": "equal", "band": "proportional"}, "return_summary": True}
    rows, summary = select(table, sample_weight="weight", **asked)
    assert summary.reading.startswith("used features=['age'], categorical=['votes']")
    assert rows.cluster_size.sum() == pytest.approx(table.weight.sum())
    assert [*select(table, "*", sample_weight="weight", scale="standard", **asked)[1].scale] == [
        "age",
        "votes",
    ]
    assert "categorical=['sex', 'band']" in select(PEOPLE[["sex", "band"]], **asked)[1].reading


def test_a_value_is_found_in_any_of_its_spellings():
    balance = {"band": {1.0: 2, "2.0": 1}, "votes": {1: 3, "false": 1}}
    rows = select(PEOPLE, k=4, balance=balance)
    assert (sorted(rows.band), rows.votes.sum()) == ([1, 1, 2, 3], 3)
    assert solve(PEOPLE[["age"]], PEOPLE, k=4, balance=balance).quotas["votes=True"] == 3


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"North": (0, 1), "south": 1}, "name the value 'North', but the data has 'north'"),
        ({"nroth": (0, 1), "south": 1}, "name the value 'nroth', but the data has 'north'"),
        ({"N": (0, 1)}, "no quota matches a value"),
        ({"east": 1, "south": 1}, "least change.*no row has 'east' as its region"),
    ],
)
def test_a_value_that_no_row_has_is_refused(rule, message):
    with pytest.raises(UsageError, match=message):
        select(PEOPLE.assign(region=["north", "south"] * 30), k=2, balance={"region": rule})


def test_a_row_with_a_gap_in_an_attribute_is_covered_and_counts_in_the_other_shares():
    table = PEOPLE.assign(band=PEOPLE.band.where(PEOPLE.sex.eq("M") | (PEOPLE.index < 12)))
    asked = {"k": 6, "balance": {"sex": "proportional", "band": "equal"}}
    rows, summary = select(table, return_summary=True, **asked)
    assert summary.quotas == {"sex=F": 4, "sex=M": 2, "band=1": 2, "band=2": 2, "band=3": 2}
    assert (rows.band.notna().all(), rows.cluster_size.sum()) == (True, 60)
    with pytest.raises(DataError, match=r"row 12 .*band is"):
        select(table, "age", **asked)


def test_a_panel_is_scored_by_its_balance():
    scored = evaluate(PEOPLE, [0, 2, 3, 5], balance={"sex": "equal", "band": {1: 1}})
    assert (scored.shortfall, scored.excess) == ({"sex=M": 2}, {"sex=F": 2})


def test_weights_share_k_out_as_far_as_the_rows_go():
    X, groups = np.arange(8.0)[:, None], [*"aabbbbbb"]
    assert solve(X, groups, k=4).quotas == {"a": 2, "b": 2}
    assert solve(X, groups, k=4, sample_weight=[0.01] * 2 + [0.1] * 6).quotas == {"a": 1, "b": 3}
    assert solve(X, groups, k=5, sample_weight=[900] * 2 + [1] * 6).quotas == {"a": 2, "b": 3}


def test_outliers_may_be_a_share_or_very_many():
    X = RNG.normal(size=(100, 1))
    assert len(solve(X, k=1, outliers=0.29, effort=0).outliers) == 29
    assert len(solve(RNG.normal(size=(1500, 2)), k=1, outliers=1001, effort=0).outliers) == 1001
