"""`select` gives `solve`'s answer as rows of the user's own table."""

import copy
import dataclasses
import datetime
import enum
import inspect
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from beam_fkc import DataError, UsageError, select, solve
from beam_fkc._options.catalog import SelectKeywords, SelectOptions, SolveOptions
from beam_fkc._options.declare import declared
from beam_fkc._records import frames as reading

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*drowns? the rest")

X = np.random.default_rng(0).normal(size=(200, 2)) * [1, 100]
GROUPS = np.where(X[:, 0] > 0.5, "a", "b")
QUOTAS = {"a": 2, "b": 3}
COLUMNS = {"n": np.arange(200), "x": X[:, 0], "y": X[:, 1], "g": GROUPS, "ok": X[:, 1] < 50}
TABLE = pd.DataFrame(COLUMNS)
ASKED = {"features": ["x", "y"], "group": "g", "quotas": QUOTAS}
KINDS = [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch]
kinds = pytest.mark.parametrize("kind", KINDS, ids=["pandas", "polars", "lazy", "Arrow", "batch"])


def values(table, name):
    return np.asarray(
        (table.collect() if isinstance(table, pl.LazyFrame) else table)[name]
    ).tolist()


def ids(summary):
    return [center.id for center in summary.centers]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(reading, "_BATCH_VALUES", 1)
    monkeypatch.setattr(reading, "_LEAST_BATCH_ROWS", 64)


@kinds
def test_the_rows_are_solves_centers_in_the_same_kind_of_table(kind):
    table, expected = kind(COLUMNS), solve(X, GROUPS, QUOTAS)
    rows, summary = select(table, **ASKED, return_summary=True)
    assert (type(rows), summary) == (type(table), expected)
    assert values(rows, "n") == ids(expected)
    assert values(rows, "cluster_size") == np.bincount(summary.assign(table)[0]).tolist()
    with pytest.warns(UserWarning, match="allow 0 of 2 centers"):
        nothing = select(table[:0], ["x", "y"], k=2, scale="standard")
    assert (type(nothing), values(nothing, "cluster_size")) == (type(table), [])


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ({"metric": "manhattan", "outliers": 3, "effort": 2}, {}),
        ({"typical": 0.3, "solver": "chen", "polish": False, "k": 5}, {}),
        ({"metric": "angular"}, {}),
        ({"eligible": "ok"}, {"eligible": COLUMNS["ok"]}),
        ({"eligible": TABLE.ok}, {}),
        ({"eligible": COLUMNS["ok"].tolist()}, {}),
        ({"scale": [3, 0.1]}, {}),
        ({"scale": {"y": 0.01}}, {"scale": [1, 0.01]}),
        ({"scale": pd.Series({"y": 0.01, "x": 2})}, {"scale": [2, 0.01]}),
        ({"scale": "standard"}, {"scale": [float(f"{f:.6g}") for f in 1 / X.std(axis=0)]}),
        ({"scale": "minmax"}, {"scale": [float(f"{f:.6g}") for f in 1 / np.ptp(X, axis=0)]}),
        ({"fixed": [[0, 100]]}, {}),
        ({"fixed": pl.DataFrame({"y": [100], "z": ["?"], "x": [0]})}, {"fixed": [[0, 100]]}),
    ],
    ids=lambda options: ",".join(options),
)
def test_it_takes_the_options_of_solve(options, same):
    _, summary = select(TABLE, **ASKED, **options, return_summary=True)
    assert summary == solve(X, GROUPS, QUOTAS, **options | same)


def test_its_signature_has_its_options():
    names = declared(SelectOptions).keys()
    assert inspect.signature(select).parameters.keys() >= names >= declared(SolveOptions).keys()
    assert SelectKeywords.__annotations__.keys() == names


def test_pandas_keeps_its_types_and_its_index():
    table = TABLE.assign(
        when=pd.date_range("2024", periods=200, tz="Europe/Rome"),
        band=pd.cut(X[:, 0], 3),
        maybe=pd.array([1, None] * 100, "Int8"),
        thing=[object()] * 200,
    ).set_index([GROUPS, np.arange(200) // 50])
    table.insert(0, "n", 0, allow_duplicates=True)
    table.attrs["source"] = "survey"
    before, rows = table.copy(), select(table, **ASKED)
    expected = table.iloc[ids(solve(X, GROUPS, QUOTAS))]
    pd.testing.assert_frame_equal(rows.drop(columns="cluster_size"), expected)
    pd.testing.assert_frame_equal(table, before)
    assert (rows.attrs, rows.cluster_size.dtype) == (table.attrs, np.int64)


def test_polars_and_arrow_keep_their_types():
    table = pl.DataFrame(COLUMNS).with_columns(
        pl.col("g").cast(pl.Enum(["b", "a"])),
        pair=pl.struct("x", "n"),
        day=pl.col("n").cast(pl.Date),
    )
    chosen = ids(solve(X, GROUPS, QUOTAS))
    assert select(table, **ASKED, size_column=None).equals(table[chosen])
    halves = [
        pa.table(COLUMNS | {"view": pa.array(GROUPS.tolist(), pa.string_view())})[rows]
        for rows in (slice(100), slice(100, 200))
    ]
    halves = [half.set_column(3, "g", half["g"].dictionary_encode()) for half in halves]
    arrow = pa.concat_tables(halves).replace_schema_metadata({"source": "survey"})
    rows = select(arrow, **ASKED).drop_columns("cluster_size")
    assert rows.schema.equals(arrow.schema, check_metadata=True)
    assert rows.to_pylist() == [arrow.to_pylist()[row] for row in chosen]
    assert values(select(arrow, **ASKED | {"group": "view"}), "n") == chosen


def test_columns_may_have_any_label_or_be_in_the_index():
    chosen, table = ids(solve(X, GROUPS, QUOTAS)), TABLE[["x", "y", "g"]]
    numbered = table.set_axis([0, 1, 2], axis=1)
    rows = select(numbered, range(2), group=2, quotas=QUOTAS, scale={0: 1})
    assert (rows.index.tolist(), rows.columns.tolist()) == (chosen, [0, 1, 2, "cluster_size"])
    levels = pd.MultiIndex.from_tuples([("at", "x"), ("at", "y"), ("is", "g")])
    rows = select(table.set_axis(levels, axis=1), levels[:2], group=("is", "g"), quotas=QUOTAS)
    assert (rows.index.tolist(), rows["cluster_size"].sum()) == (chosen, 200)
    assert select(TABLE.set_index("g"), **ASKED).n.tolist() == chosen
    assert select(TABLE.rename(columns={"x": "X "}), **ASKED).n.tolist() == chosen


def test_a_users_column_is_never_overwritten():
    rows = select(TABLE, **ASKED)
    with pytest.raises(UsageError, match="already has a column 'cluster_size': give size_column="):
        select(rows, "x", k=1)
    again = select(rows, "x", k=1, size_column="of_panel")
    assert again.of_panel.tolist() == [5]
    assert again.cluster_size.equals(rows.cluster_size[again.index])


@pytest.mark.parametrize(
    ("table", "features"),
    [
        (pd.DataFrame({"v": list(X)}), "v"),
        (pd.DataFrame({"v": [str(row) for row in X.tolist()]}), "v"),
        (pd.DataFrame({"v": list(sparse.csr_matrix(X))}), "v"),
        (pd.DataFrame({"v": [tuple(X[0]), *X[1:100], *X[100:].tolist()]}), "v"),
        (pl.DataFrame({"v": X}), "v"),
        (pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)}), "*"),
        (pl.DataFrame(COLUMNS).select(at=pl.struct("x", "y")), ["at.x", "at.y"]),
        (pl.DataFrame(COLUMNS).select(at=pl.struct("x", "y")), "at.*"),
        (pd.DataFrame({"at": TABLE[["x", "y"]].to_dict("records")}), ["at.x", "at.y"]),
        (TABLE.assign(x=[repr(float(X[0, 0])), *map(Decimal, X[1:9, 0]), *X[9:, 0]]), ["x", "y"]),
        (TABLE.convert_dtypes(dtype_backend="pyarrow"), ["x", "y"]),
        (TABLE.astype({"x": pd.SparseDtype(float), "y": "category"}), ["x", "y"]),
    ],
)
def test_features_are_read_as_records_are(table, features):
    assert select(table, features, k=4, return_summary=True)[1] == solve(X, k=4)


def test_a_pattern_names_what_it_left_out():
    with pytest.warns(UserWarning, match="left out of the features, as not numeric: 'g'"):
        _, summary = select(TABLE[["x", "g", "y"]], "*", k=4, scale="minmax", return_summary=True)
    assert summary == solve(X, k=4, scale="minmax")


@kinds
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
def test_a_mismatch_of_categories_counts_as_one(kind, metric):
    table = kind({"x": [0.0, 0.0, 0.0], "work": ["farm", "farm", "shop"]})
    asked = {"categorical": "work", "k": 1, "metric": metric, "scale": "standard"}
    _, summary = select(table, "x", **asked, eligible=[1, 0, 0], return_summary=True)
    assert summary.assign(table)[1] == pytest.approx([0, 0, 1])
    places = kind({"work": ["shop", "mine"], "x": [0, 5]})
    rows, summary = select(table, "x", **asked, fixed=places, return_summary=True)
    assert (values(rows, "work"), summary.fixed_sizes) == (["farm"], (1, 0))


class Color(enum.Enum):
    RED, BLUE = "red", "blue"


DAYS = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
BANDS = pd.cut([1, 9], [0, 5, 10])


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        *(
            (column, [1, "1", 1.0, "1.0", True, np.int8(1)])
            for column in ([0, 1], [0.0, 1.0], ["0", " 1"], [False, True], ["none", 1])
        ),
        (pd.Categorical(["x", "Cafe\u0301"]), ["Caf\xe9"]),
        (DAYS, [DAYS[1], pd.Timestamp(DAYS[1])]),
        (BANDS, [BANDS[1], "(5, 10]"]),
        (pd.period_range("2024-01", periods=2, freq="M"), [pd.Period("2024-02"), "2024-02"]),
        (list(Color), [Color.BLUE, "blue"]),
    ],
)
def test_a_quotas_key_finds_its_group(column, keys):
    table = pd.DataFrame({"x": [0, 1], "g": column, "h": "N/A"})
    for key in keys:
        assert select(table, "x", group="g", quotas={key: 1}).x.tolist() == [1]
        assert select(table, "x", group=["g", "h"], quotas={(key, "N/A"): 1}).x.tolist() == [1]


def test_quotas_may_be_counts_from_pandas():
    counts = TABLE.value_counts(["g", "ok"]) // 20
    rows = select(TABLE, "x", group=["g", "ok"], quotas=counts)
    assert rows.value_counts(["g", "ok"]).to_dict() == counts[counts > 0].to_dict()


def test_groups_that_do_not_match_their_quotas_are_named():
    table = pd.DataFrame({"x": [0, 1, 2], "g": ["north", "south", "south"], "h": ["1", "1", "1.0"]})
    with pytest.warns(UserWarning, match=r"no row: 'nort' \(did you mean 'north'\?\)"):
        select(table, "x", group="g", quotas={"nort": 1, "south": 1})
    with (
        pytest.warns(UserWarning, match="no row: 'west/1'"),
        pytest.warns(UserWarning, match=r"lack centers: \{'north/1': 2\}"),
    ):
        select(table, "x", group=["g", "h"], quotas={"north/1": 3, "west/1": 1})
    with pytest.warns(UserWarning, match="differ only in letter case"):
        select(table.assign(g=["a", "A", "a"]), "x", group="g", k=2)
    assert select(table, "x", group="h", quotas={"1.0": 1}, exact_names=True).x.tolist() == [2]


@kinds
@pytest.mark.parametrize(
    ("column", "bad", "cause"),
    [
        ("y", None, "y is missing or null"),
        ("y", np.inf, "y is inf, which is not a finite number"),
        ("y", -999.0, "y is -999.0, which was given as a missing value"),
        ("y", 1e200, r"a feature is past .* \(in 'x', 'y'\)"),
        ("y", 1e149, r"a feature is past .* \(in 'x', 'y'\)"),
        ("g", None, "g is missing or null"),
        ("g", "", "g is empty"),
        ("ok", None, "ok is missing or null"),
    ],
)
def test_a_bad_row_is_named_with_its_column(kind, column, bad, cause):
    columns = {name: each.tolist() for name, each in COLUMNS.items()}
    columns[column][150] = columns[column][199] = bad
    with pytest.raises(DataError, match=rf"^row 150 \(counting from 0\).*: {cause}"):
        select(kind(columns), **ASKED, eligible="ok", missing=[-999], scale={"y": 100})


@pytest.mark.parametrize(
    ("vector", "cause"),
    [
        (np.zeros(3), "v has length 3, not 2"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), r"v\[1\] is null"),
        (np.nan, "v is missing"),
        (pd.NA, "v is missing"),
        ("none", "v is 'none'"),
    ],
)
def test_a_bad_vector_is_named_with_its_label(vector, cause):
    table = pd.DataFrame({"v": pd.Series([vector, X[0], X[1]], index=["ann", "bo", "cy"])})
    with pytest.raises(DataError, match=f"row 0 .*, with the label 'ann': {cause}"):
        select(table, "v", k=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": ["x", "yy"]}, r"no column 'yy' \(did you mean 'y'\?\); the columns are 'n'"),
        ({"features": ["x", "twin"]}, "2 columns named 'twin'"),
        ({"features": ["lon", "lat"], "metric": "haversine"}, "latitude, then longitude"),
        ({"features": "g"}, "row 0 .*: g is 'b', which is not a finite number"),
        ({"group": TABLE.g}, "the names of columns, not their values"),
        ({"group": None}, "quotas need a group"),
        ({"group": ["g", "ok"]}, "'a' names no group: give a value for each of 'g', 'ok'"),
        ({"quotas": None}, "give quotas, or k"),
        ({"quotas": {1: 1, "1.0": 1}}, "names the group '1' twice"),
        ({"scale": "robust"}, "scale must be standard or minmax"),
        ({"scale": {"z": 1}}, "scale names 'z'"),
        ({"scale": [1]}, "1 factors, but there are 2 features"),
        ({"eligible": TABLE.ok[::-1]}, "the index of eligible is not the table's"),
        ({"eligible": [True]}, "200 rows, but eligible has 1"),
        ({"fixed": TABLE[["x"]]}, "fixed: there is no column 'y'"),
        ({"fixed": TABLE.assign(x=None)}, "fixed: row 0 .*: x is missing"),
        ({"fixed": [[0, 0]], "categorical": "ok"}, "give fixed as a table"),
        ({"categorical": {"ok": [True]}}, "ok is False, which is not among its categories"),
    ],
)
def test_a_mistake_is_explained(change, message):
    table = TABLE.assign(lon=0, lat=0, twin=0, other=0).rename(columns={"other": "twin"})
    with pytest.raises(ValueError, match=message):
        select(table, **ASKED | change)


def test_a_wrong_kind_of_argument_is_explained():
    for not_a_table in (X, COLUMNS, TABLE.x, None):
        with pytest.raises(TypeError, match="expected a pandas, polars or Arrow table"):
            select(not_a_table, "x", k=1)
    with pytest.raises(TypeError, match=r"select\(\) got .* Did you mean 'outliers'"):
        select(TABLE, "x", k=1, outlier=1)


@kinds
def test_the_summary_assigns_any_table_by_name(kind):
    _, summary = select(TABLE, **ASKED, categorical="ok", scale="minmax", return_summary=True)
    nearest, distance = summary.assign(TABLE)
    assert distance.max() == pytest.approx(summary.radius_bound)
    other = kind({name: COLUMNS[name] for name in ("ok", "y", "n", "x")})
    for same in (
        dataclasses.replace(summary),
        copy.copy(summary),
        pickle.loads(pickle.dumps(summary)),
    ):
        assert same.assign(other)[0].tolist() == nearest.tolist()
    with pytest.raises(UsageError, match="there is no column 'ok'"):
        summary.assign(kind({"x": [0], "y": [0]}))


def test_no_library_is_imported_that_the_table_does_not_need():
    code = """if True:
        import sys, beam_fkc
        assert not {"pandas", "polars", "sklearn", "narwhals"} & sys.modules.keys()
        beam_fkc.select
        assert not {"pandas", "polars", "sklearn", "apache_beam"} & sys.modules.keys()
    """
    subprocess.run([sys.executable, "-c", code], check=True)
