"""The column that says which records may be centers."""

import numpy as np
import pyarrow as pa
import pytest

from beam_fkc import Fields
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._core.points import Ineligible
from beam_fkc._records.few_rows import FewRowsMapper
from beam_fkc._records.mapping import map_records, map_table
from tests.records.support import METRIC, column, points

FIELDS = Fields("x", "g", eligible="ok")
YES = [True, np.True_, 1, 1.0, "1", "1.0", "true", "TRUE", " Yes ", "y", "T"]
NO = [False, np.False_, 0, -0.0, "0", "0.0", "false", "False", "NO", "n", "f"]


def rows(values):
    return [{"x": 1, "g": "a", "ok": value} for value in values]


def test_values_as_people_write_them():
    groups = column(points(map_records(rows(YES + NO), FIELDS, METRIC)), "group")
    assert groups == ["a"] * len(YES) + [Ineligible("a")] * len(NO)


@pytest.mark.parametrize("kind", [pa.bool_(), pa.int8(), pa.float32(), pa.large_string()])
def test_columns_of_any_type(kind):
    table = pa.table({"x": [1, 2, 3], "g": ["a"] * 3, "ok": pa.array([0, 1, None]).cast(kind)})
    mapped = map_table(table, FIELDS, METRIC)
    assert column(points(mapped), "group") == [Ineligible("a"), "a"]
    assert column(mapped.rejected, "reason") == ["ok is missing or null"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (None, "ok is missing or null"),
        ("", "ok is empty"),
        ("maybe", "ok is 'maybe', which is not true or false, yes or no, 1 or 0"),
        (2, "ok is 2, which is not"),
        (float("nan"), "ok is nan, which is not"),
        ([True], "ok is [True], which is not"),
    ],
)
def test_any_other_value_is_rejected(value, cause):
    [reject] = map_records(rows([True, value]), FIELDS, METRIC).rejected
    assert reject["reason"].startswith(cause)
    assert FewRowsMapper(FIELDS, METRICS["euclidean"]).map(rows([value]), [0], None) is None


@pytest.mark.parametrize("group", ["g", None])
@pytest.mark.parametrize("values", [[True, "No", 1, "0"], [False], [True]])
def test_the_short_way_gives_the_same_bytes(group, values):
    fields, times = Fields("x", group, eligible="ok"), [0] * len(values)
    few = FewRowsMapper(fields, METRICS["euclidean"]).map(rows(values), times, None)
    full = map_records(rows(values), fields, METRIC, np.array(times))
    assert few.blocks[0][1].to_bytes() == full.blocks[0][1].to_bytes()


def test_no_pattern_takes_it():
    assert Fields("*", eligible="ok").expanded(["x", "ok", "y"]).features == ("x", "y")
