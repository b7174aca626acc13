"""Vectors in whatever users keep them in, missing values however marked, and columns by name."""

import copy
import dataclasses
import pickle
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from beam_fkc import FairCenterSketch, UsageError, merge, select, solve
from beam_fkc.sklearn import FairKCenter

pytestmark = pytest.mark.filterwarnings("ignore:.*converting a masked element")

ROWS = [[1.0, 0.0], [0.0, 2.0], [7.0, 9.0]]
X = np.array(ROWS)
LISTS = pa.list_(pa.float64())
TENSORS = pa.FixedShapeTensorArray.from_numpy_ndarray(X)

KEPT = {
    "pandas arrays": pd.Series(list(X), index=[5, 5, 3]),
    "pandas lists": pd.Series(ROWS),
    "pandas Arrow lists": pd.Series(ROWS, dtype=pd.ArrowDtype(LISTS)),
    "pandas frame of arrays": pd.DataFrame({"v": list(X.astype(np.float32))}),
    "pandas nullable": pd.DataFrame(X).convert_dtypes(),
    "pandas sparse": pd.DataFrame(X).astype(pd.SparseDtype(float, 0.0)),
    "polars lists": pl.Series(ROWS),
    "polars arrays": pl.Series(X),
    "polars frame of lists": pl.DataFrame({"v": ROWS}),
    "polars frame of arrays": pl.DataFrame({"v": X}),
    "Arrow lists": pa.array(ROWS),
    "Arrow chunks": pa.chunked_array([ROWS[:1], ROWS[1:]], pa.list_(pa.float32(), 2)),
    "Arrow tensors": TENSORS,
    "Arrow table of lists": pa.table({"v": ROWS}),
    "Arrow table of tensors": pa.table({"v": TENSORS}),
    "Arrow batch": pa.record_batch({"x": X[:, 0], "y": X[:, 1]}),
    "csr_matrix": sparse.csr_matrix(X),
    "coo_array": sparse.coo_array(X.astype(int)),
    "sparse rows": list(sparse.csr_matrix(X)),
    "column of sparse rows": pd.Series(list(sparse.csr_matrix(X))),
    "matrix": X.view(np.matrix),
    "nothing masked": np.ma.masked_invalid(X),
}


def sketched(points, *labels, **more):
    sketch = FairCenterSketch(k=3, window=None)
    sketch.update_many(points, *labels, **more)
    return sketch


def vectors(summary):
    return [list(center.vector) for center in summary.centers]


@pytest.mark.parametrize("kept", KEPT.values(), ids=KEPT)
def test_vectors_are_read_as_they_are_kept(kept):
    assert vectors(solve(kept, k=3)) == vectors(sketched(kept).query()) == ROWS
    assert [each.tolist() for each in solve(X, k=3).assign(kept)] == [[0, 1, 2], [0, 0, 0]]
    assert solve(X, k=1, fixed=kept).fixed == tuple(map(tuple, ROWS))
    assert FairCenterSketch(k=1, window=5, fixed=kept).fixed == tuple(map(tuple, ROWS))


@pytest.mark.parametrize(
    "rows",
    [
        X.view(np.matrix),
        sparse.csr_matrix(X),
        sparse.csr_array(X),
        [sparse.bsr_matrix(row) for row in X],
        pa.array(ROWS),
        pl.Series(ROWS),
        np.ma.masked_invalid(X),
    ],
    ids=lambda rows: type(rows).__name__,
)
def test_their_rows_are_points(rows):
    sketch = FairCenterSketch(k=3, window=None)
    for row in rows:
        sketch.update(row)
    assert vectors(sketch.query()) == ROWS


def test_a_sparse_matrix_that_is_too_wide_is_refused_before_it_is_filled_in():
    with pytest.raises(ValueError, match="row 0: it has 1000000000 features"):
        solve(sparse.csr_array((10**5, 10**9)), k=1)


MASKED = np.ma.masked_equal([[1, 0], [0, -999], [7, 9]], -999)
HOLED = {"x": [1, 0, 7], "y": [0, None, 9]}
MARKS = [None, pd.NA, pd.NaT, np.ma.masked, np.datetime64("NaT", "s"), np.nan]
MISSING = {
    "masked": MASKED,
    "masked rows": list(MASKED),
    "column of masked rows": pd.Series(list(MASKED)),
    **{f"list with {mark!r}": [[1, 0], [0, mark], [7, 9]] for mark in MARKS},
    **{
        f"pandas {dtype}": pd.DataFrame(HOLED).astype(dtype)
        for dtype in ("Int64", "Float32", "int64[pyarrow]", "category", object)
    },
    "pandas boolean": pd.DataFrame({"x": [1, 0, 7], "y": pd.array([True, None, False])}),
    "polars": pl.DataFrame(HOLED),
    "polars lists": pl.Series([[1, 0], [0, None], [7, 9]]),
    "Arrow": pa.table(HOLED),
    "Arrow dictionary": pa.table(HOLED | {"y": pa.array(HOLED["y"]).dictionary_encode()}),
    "Arrow lists": pa.array([[1, 0], [0, None], [7, 9]]),
}
MISSING["pandas dictionary"] = MISSING["Arrow dictionary"].to_pandas(types_mapper=pd.ArrowDtype)
NO_VECTOR = {
    "pandas": pd.Series([X[0], np.nan, X[2]]),
    "pandas frame": pd.DataFrame({"v": [X[0], pd.NA, X[2]]}),
    "polars lists": pl.Series([ROWS[0], None, ROWS[2]]),
    "polars arrays": pl.Series([ROWS[0], None, ROWS[2]], dtype=pl.Array(pl.Int64, 2), strict=False),
    "Arrow": pa.array([ROWS[0], None, ROWS[2]], pa.list_(pa.float64(), 2)),
    "too short": pd.Series([X[0], X[1][:1], X[2]]),
}


def assert_refused_everywhere(points, message):
    for call in (lambda X: solve(X, k=1), sketched, solve(X, k=1).assign):
        with pytest.raises(ValueError, match=message):
            call(points)
    with pytest.raises(ValueError, match=r"fixed[,:] row 1\b"):
        solve(X, k=1, fixed=points)


@pytest.mark.parametrize("points", MISSING.values(), ids=MISSING)
def test_a_missing_feature_is_as_nan(points):
    assert_refused_everywhere(points, r"row 1\b.*: (feature 1 is missing|y is missing|y is nan)")


@pytest.mark.parametrize("points", NO_VECTOR.values(), ids=NO_VECTOR)
def test_a_missing_vector_names_its_row(points):
    assert_refused_everywhere(points, r"row 1\b")


@pytest.mark.parametrize("point", [MASKED[1], *([0, mark] for mark in MARKS)], ids=repr)
def test_one_point_with_a_missing_feature_is_refused(point):
    sketch = sketched(X)
    with pytest.raises(ValueError, match="row 0: a feature is not finite"):
        sketch.update(point)
    assert sketch.num_seen == 3


@pytest.mark.parametrize("part", ["groups", "timestamps", "ids", "eligible"])
@pytest.mark.parametrize(
    "column",
    [
        np.ma.array([1, 1, 1], mask=[0, 1, 0]),
        *([1, mark, 1] for mark in MARKS),
        *(pd.Series([1, None, 1], dtype=d) for d in ("Int64", "int8[pyarrow]", "category", float)),
        pl.Series([1, None, 1]),
        pa.array([1, None, 1]),
        pa.array([1, None, 1]).dictionary_encode(),
        pa.chunked_array([[1, None, 1]]).dictionary_encode(),
        pd.arrays.ArrowExtensionArray(pa.array([1, None, 1]).dictionary_encode()),
    ],
    ids=lambda column: type(column).__name__,
)
def test_a_missing_label_names_its_row(part, column):
    with pytest.raises(ValueError, match="row 1: "):
        sketched(X, **{part: column})


@pytest.mark.parametrize(
    ("part", "column"),
    [
        ("groups", np.ma.masked_equal(["a", "?", "b"], "?")),
        ("groups", pd.Categorical(["a", None, "b"])),
        ("groups", pd.Series(["a", None, "b"], dtype="string")),
        ("groups", pl.Series(["a", None, "b"], dtype=pl.Categorical)),
        ("groups", pa.array(["a", None, "b"]).dictionary_encode()),
        ("eligible", np.ma.array([True] * 3, mask=[0, 1, 0])),
        ("eligible", pd.array([True, None, False])),
        ("timestamps", np.ma.array(np.arange(3).astype("datetime64[ns]"), mask=[0, 1, 0])),
        ("timestamps", pd.to_datetime(["2024-01-01", None, "2024-01-02"], utc=True)),
    ],
)
def test_so_does_one_of_the_labels_own_type(part, column):
    with pytest.raises(ValueError, match="row 1: "):
        sketched(X, **{part: column})


@pytest.mark.parametrize("part", ["group", "timestamp", "id", "eligible"])
@pytest.mark.parametrize("mark", MARKS[1:], ids=repr)
def test_one_point_with_a_missing_label_is_refused(part, mark):
    with pytest.raises(ValueError, match="row 0: "):
        sketched(X, timestamps=[0, 0, 0]).update([0.0, 0.0], **{"timestamp": 1, part: mark})


NAMED = {"x": X[:, 0], "y": X[:, 1]}
SHUFFLED = {"note": ["a", "b", "c"], "y": X[:, 1], "x": X[:, 0]}
TABLES = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])


def reads_by_name(summary, table=pd.DataFrame):
    return summary.assign(table(SHUFFLED))[1].tolist() == [0, 0, 0]


@TABLES
def test_assign_matches_columns_by_name(table):
    for summary in (solve(table(NAMED), k=3), sketched(table(NAMED)).query()):
        assert reads_by_name(summary, table)
        assert summary.assign(X)[1].tolist() == [0, 0, 0]
        for names, lacking in (("zx", "y"), ("xz", "y"), ("ab", "x")):
            with pytest.raises(UsageError, match=f"there is no column '{lacking}'"):
                summary.assign(table(dict(zip(names, X.T, strict=True))))


ENTRIES = {
    "solve": lambda table, **options: solve(table, k=1, **options),
    "fixed": lambda table, **options: solve(X, k=1, fixed=table, **options),
    "assign": lambda table, **options: solve(X, k=1, **options).assign(table),
    "sketch": lambda table, **options: FairCenterSketch(k=1, window=9, **options).update_many(
        table
    ),
    "select": lambda table, **options: select(table, list(table.columns), k=1, **options),
    "estimator": lambda table, **options: FairKCenter(1, **options).fit(table),
}


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_every_entry_takes_and_refuses_the_same_tables(entry, table):
    entry(table({"lat": [40.7, 40.8], "lon": [-74.0, -73.9]}), metric="haversine")
    entry(table({"x": ["1.5", "2"], "y": [0, 1]}))
    with pytest.raises(UsageError, match="latitude, then longitude"):
        entry(table({"lon": [-74.0, -73.9], "lat": [40.7, 40.8]}), metric="haversine")
    with pytest.raises(ValueError, match=r"row 1 .*: x is 'n/a', which is not a finite number"):
        entry(table({"x": ["1.5", "n/a"], "y": [0, 1]}))
    if entry is not ENTRIES["select"]:  # It alone measures times.
        with pytest.raises(ValueError, match=r"row 0 .*: x is .*not a finite number"):
            entry(table({"x": [datetime(2024, 1, 1)] * 2, "y": [0.0, 1.0]}))


@TABLES
def test_later_tables_and_fixed_places_are_matched_by_name(table):
    sketch = sketched(table(NAMED)[:1])
    sketch.update_many(table(SHUFFLED)[1:])
    assert vectors(sketch.query()) == ROWS
    assert solve(table(NAMED), k=1, fixed=table(SHUFFLED)).fixed == tuple(map(tuple, ROWS))
    served = FairCenterSketch(k=1, window=5, fixed=table(NAMED))
    served.update_many(table(SHUFFLED))
    assert served.query().radius_bound == 0


def test_a_refused_table_leaves_no_names():
    sketch = FairCenterSketch(k=3, window=None)
    with pytest.raises(ValueError, match=r"row 1 .*: y is "):
        sketch.update_many(pd.DataFrame(HOLED)[["y", "x"]])
    sketch.update_many(pd.DataFrame(NAMED))
    assert vectors(sketch.query()) == ROWS


def test_copies_keep_the_names():
    sketch = sketched(pd.DataFrame(NAMED))
    for duplicate in (copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))):
        assert reads_by_name(duplicate(sketch.query()))
        assert reads_by_name(duplicate(sketch).query())
    assert reads_by_name(dataclasses.replace(sketch.query(), radius_bound=1.0))
    assert reads_by_name(merge([sketched(X[:0]), sketch]))


def test_a_stored_sketch_keeps_the_names():
    stored = (Path(__file__).parents[1] / "golden" / "sketch-v4.bin").read_bytes()
    assert reads_by_name(FairCenterSketch.from_bytes(stored).query())


def test_sketches_whose_columns_differ_in_order_are_not_merged():
    table = pd.DataFrame(NAMED)
    with pytest.raises(ValueError, match="different orders"):
        merge([sketched(table), sketched(table[["y", "x"]])])
