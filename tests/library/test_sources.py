"""The library takes other libraries' streams and arrays, windows as text, and its own results."""

import itertools
import sys
from datetime import timedelta
from types import SimpleNamespace

import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from beam_fkc import FairCenterSketch, select, solve

TABLE = pa.table({"x": [0, 1, 9, 10], "y": [0.5] * 4})
ROWS = np.array([[0, 0.5], [1, 0.5], [9, 0.5], [10, 0.5]])


class Relation:
    """Has only Arrow's interface for streams, and the names of its columns, as DuckDB's has."""

    columns = ("x", "y")

    def __arrow_c_stream__(self, requested_schema=None):
        return TABLE.__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize("source", [Relation, TABLE.to_reader])
def test_any_arrow_stream_gives_an_arrow_table(source):
    assert select(source(), "x", k=2).equals(select(TABLE, "x", k=2))


def test_a_column_is_no_table():
    with pytest.raises(TypeError, match="not Series"):
        select(pd.Series([1, 2]), "x", k=1)


class Tensor:
    """Behaves as PyTorch's tensor of bfloat16 does, which NumPy cannot take."""

    def __init__(self, values, size=2):
        self._values, self._size = values, size

    def __array__(self, *_, **__):
        raise TypeError("Got unsupported ScalarType BFloat16")

    def is_floating_point(self):
        return True

    def element_size(self):
        return self._size

    def float(self):
        return Tensor(self._values, 4)

    def numpy(self, *, force):
        return self._values if self._size == 4 else self.__array__()


@pytest.mark.parametrize(
    "narrow", [lambda a: a.astype(ml_dtypes.bfloat16), lambda a: a.astype("float8_e4m3fn"), Tensor]
)
def test_narrow_floats_are_read(narrow, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(Tensor=Tensor))
    expected, rows = solve(ROWS, k=2), list(map(narrow, ROWS))
    assert solve(narrow(ROWS), k=2).radius_bound == solve(rows, k=2).radius_bound
    assert solve(rows, k=2).radius_bound == expected.radius_bound
    assert select(pd.DataFrame({"v": rows}), "v", k=2).cluster_size.tolist() == [2, 2]
    sketch = FairCenterSketch(k=4, window=None)
    for row in rows:
        sketch.update(row)
    assert [list(center.vector) for center in sketch.query().centers] == ROWS.tolist()


@pytest.mark.parametrize(
    ("text", "window"), [("24h", timedelta(days=1)), ("1000pts", 1000), ("all", None)]
)
def test_a_window_may_be_text(text, window):
    assert FairCenterSketch(k=1, window=text).window == window


@pytest.mark.parametrize("window", ["1M", "1000", "1y", np.timedelta64(1, "M"), np.timedelta64(5)])
def test_a_windows_unit_is_never_guessed(window):
    with pytest.raises(ValueError, match=r"months|unit|no one length"):
        FairCenterSketch(k=1, window=window)


@pytest.mark.parametrize(("side", "k"), [(3, 4), (4, 5), (14, 90)])
@pytest.mark.parametrize(
    "options", [{}, {"polish": False}, {"typical": 0.2}, {"scale": "standard"}]
)
def test_a_second_round_picks_other_rows(side, k, options):
    grid = pd.DataFrame(itertools.product(range(side), repeat=2), columns=["x", "y"])
    first = select(grid, ["x", "y"], k=k, **options)
    second = select(grid, ["x", "y"], k=k, fixed=first, **options)
    assert len(second) == k
    assert set(second.index).isdisjoint(first.index)


def test_a_place_is_picked_again_only_if_no_other_row_is_left():
    summary = solve([[0], [1], [2]], ["a", "b", "b"], {"a": 1, "b": 1}, fixed=[[0], [1]])
    assert [center.id for center in summary.centers] == [0, 2]
