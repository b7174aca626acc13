"""Nested fields, arrays, patterns and combined groups."""

from collections import namedtuple

import numpy as np
import pyarrow as pa
import pytest

from beam_fkc import Fields, UsageError
from beam_fkc._limits import MAX_DIMENSIONS
from beam_fkc._options.spelling import combined_name, name_parts
from beam_fkc._records.mapping import map_records, map_table, table_batch
from beam_fkc._records.scaling import FeatureStats
from beam_fkc._records.validation import MAX_KEPT_BYTES, validate
from tests.records.support import METRIC, column, points

VECTOR = Fields("v", "g")


def reasons(*results):
    return [reject["reason"] for mapped in results for reject in mapped.rejected]


def both_ways(records, fields):
    table = pa.Table.from_pylist(records[:1] + records).slice(1)
    return map_records(records, fields, METRIC), map_table(table, fields, METRIC)


def test_paths_reach_into_dicts_and_structs():
    records = [{"pos": pos, "who": {"g": "a"}} for pos in ({"at": {"x": 1}}, None, {"at": None})]
    for mapped in both_ways(records, Fields("pos.at.x", "who.g", keep="pos.at")):
        [point] = points(mapped)
        assert (point["vector"], point["record"]) == ([1], {"pos.at": {"x": 1}})
        assert reasons(mapped) == ["pos.at.x is missing or null"] * 2


def test_a_literal_name_wins_over_a_path():
    for mapped in both_ways([{"p": {"x": 1}, "p.x": 2, "g": "a"}], Fields("p.x", "g")):
        assert column(points(mapped), "vector") == [[2]]


def test_paths_reach_into_named_tuples():
    record = namedtuple("Trip", "p g")(namedtuple("Place", "x")(3), "a")
    assert column(points(map_records([record], Fields("p.x", "g"), METRIC)), "vector") == [[3]]


@pytest.mark.parametrize("name", ["pos.latt", "lat"])
def test_a_wrong_name_gets_the_nearest_and_the_real_ones(name):
    for mapped in both_ways([{"pos": {"lat": 1}, "g": "a"}], Fields(name, "g")):
        [reason] = reasons(mapped)
        assert "did you mean 'pos.lat'?" in reason
        assert "'g'" in reason


def test_an_array_is_judged_alike_in_any_bundle():
    arrays = [[1, 2], [1, None], None, [], [1, 2, 3], [float("inf"), 0], [3, 4]]
    records, fields = [{"v": v, "g": "a"} for v in arrays], Fields("v", "g", dimensions=2)
    alone = [map_records([record], fields, METRIC) for record in records]
    for results in (alone, *([mapped] for mapped in both_ways(records, fields))):
        assert column(points(*results), "vector") == [[1, 2], [3, 4]]
        assert reasons(*results) == [
            "v[1] is null",
            "v is missing or null",
            "v is [], which holds no number",
            "v has length 3, not 2",
            "v[0] is inf, which is not a finite number",
        ]


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32(), 2), pa.large_list(pa.int8()), pa.list_view(pa.float64())]
)
def test_every_kind_of_list_is_a_vector(kind):
    table = pa.table({"v": pa.array([[0, 0], [1, 2], None, [3, 4]], kind), "g": list("aaaa")})
    assert column(points(map_table(table.slice(1), VECTOR, METRIC)), "vector") == [[1, 2], [3, 4]]


def test_each_key_meets_its_first_length_first():
    rows = [("p", np.ones(2)), ("q", (1, 2, 3)), ("q", [1, 2]), ("p", [1, 2, 3])]
    records = [{"k": key, "v": v, "g": "a"} for key, v in rows]
    blocks = map_records(records, Fields("v", "g", key="k"), METRIC).blocks
    assert [(key, b.vectors.shape[1]) for key, b in blocks] == [(key, len(v)) for key, v in rows]


def test_an_array_beside_other_features_is_explained():
    mapped = map_records([{"v": [1], "x": 1, "g": "a"}], Fields(["v", "x"], "g"), METRIC)
    assert "an array must be the only feature" in reasons(mapped)[0]


def test_limits_on_dimensions_and_kept_columns():
    wide = map_records([{"v": [0] * (MAX_DIMENSIONS + 1), "g": "a"}], VECTOR, METRIC)
    assert "over the limit" in reasons(wide)[0]
    with pytest.raises(UsageError, match="over the limit"):
        Fields([f"f{n}" for n in range(MAX_DIMENSIONS + 1)], "g")
    table = pa.table({"v": [1, 2], "g": ["a", "a"], "note": ["", '"' * (MAX_KEPT_BYTES // 2)]})
    fields = Fields("v", "g", keep="note")
    assert "the kept columns take" in reasons(map_table(table, fields, METRIC))[0]
    assert list(validate(table_batch(table, fields), fields, METRIC, keep=False).faults) == [1]


def test_a_pattern_keeps_the_order_and_spares_other_parts():
    columns = ["f10", "fg", "x", "f2", "ft", "fk", "fi", "F3", "f1", "a*b"]
    fields = Fields(["f*", "f1", "a*b"], "fg", time="ft", key="fk", id="fi")
    assert fields.expanded(columns).features == ("f10", "f2", "f1", "a*b")
    assert Fields("f*", "fg").expanded(["F1", "FG"]).features == ("F1",)
    with pytest.raises(UsageError, match=r"no column matches 'y\*'.*'x'"):
        Fields("y*", "g").expanded(["x", "g"])


def test_combined_groups_never_collide():
    pairs = [("a/b", "c"), ("a", "b/c"), ("a\\", "/c"), ("a\\/", "c"), ("F", "1")]
    records = [{"v": 0, "s": s, "r": r} for s, r in [*pairs, ("F", None)]]
    for mapped in both_ways(records, Fields("v", ["s", "r"])):
        names = column(points(mapped), "group")
        assert names == [combined_name(pair) for pair in pairs]
        assert [tuple(name_parts(name)) for name in names] == pairs
        assert reasons(mapped) == ["r is missing or null"]


@pytest.mark.parametrize(("fit", "width"), [("standard", np.std), ("minmax", np.ptp)])
def test_a_fit_does_not_depend_on_the_chunks(fit, width):
    vectors = np.random.default_rng(0).normal(size=(100_000, 3)) * [1, 1e4, 0] + 1e9 + 0.1
    found = []
    for pieces in (1, 7, 1000):
        stats = FeatureStats(3)
        for piece in np.array_split(vectors, pieces):
            stats.add(piece)
        found.append(stats.factors(fit))
    assert found[0] == found[1] == found[2]
    assert found[0][:2] == pytest.approx(1 / width(vectors[:, :2], axis=0), rel=1e-5)
    assert found[0][2] is None
