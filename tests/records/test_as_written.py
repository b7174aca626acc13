"""One value, in the ways that pandas, Spark, R, NumPy and Excel write it."""

import json
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from beam_fkc import FairCenters, Fields, UsageError
from beam_fkc._core.geometry.metrics import METRICS
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.key_state import KeyState
from beam_fkc._operator.outputs import DeadLetter
from beam_fkc._records.few_rows import FewRowsMapper
from beam_fkc._records.fields import category_values
from beam_fkc._records.fitting import resolve_patterns
from beam_fkc._records.mapping import map_records, map_table

DECOMPOSED = unicodedata.normalize("NFD", "Café")


def settings(**options):
    return FairCenters(**{"features": "x", "window": None} | options).settings


def mapped(records, fields, metric=METRICS["euclidean"]):
    """As records, as a table if Arrow can hold them, and as a few rows: all must agree."""
    result = map_records(records, fields, metric)
    others = [FewRowsMapper(fields, metric).map(records, [0] * len(records), None)]
    try:
        table = pa.Table.from_pylist(records)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        pass
    else:
        others.append(map_table(table, fields, metric))
    for other in filter(None, others):
        assert contents(other) == contents(result)
    return result


def contents(result):
    return [
        (key, [points.names[code] for code in points.groups], points.vectors.tolist())
        for key, points in result.blocks
    ]


def reasons(result):
    return [each["reason"] for each in result.rejected]


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("1", [1, 1.0, "1", "1.0", Decimal("1.00"), np.float32(1), " 1"]),
        ("-20", ["-20.0", "-20"]),
        ("0", [0.0, -0.0]),
        ("Café", ["Café", DECOMPOSED]),
        ("Lyon", [" Lyon ", "Lyon\u00a0", "Lyon\r", "Lyon"]),
    ],
)
def test_spellings_of_one_name_are_one_group_and_one_key(name, spellings):
    for some in (spellings, *([each] for each in spellings)):
        result = mapped(
            [{"x": 0, "g": each, "k": each} for each in some], Fields("x", "g", key="k")
        )
        assert contents(result) == [(name, [name] * len(some), [[0]] * len(some))]


def test_names_that_only_look_alike_stay_apart():
    names = ["007", "7", "1.10", "1.1", "10", "lyon", "Lyon", "NA", "a b", "a  b"]
    [(_, groups, _)] = contents(mapped([{"x": 0, "g": each} for each in names], Fields("x", "g")))
    assert groups == names


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"quotas": {1.0: 1}}, ["1.0", "1.0", "1.0"]),
        ({"quotas": {"1": 1, "1.0": 1}}, ["1", "1.0", "1"]),
        ({"k": 1, "exact_names": True}, ["1", "1.0", " 1"]),
    ],
)
def test_a_job_keeps_the_spellings_that_it_gives(options, expected):
    records = [{"x": 0, "g": each} for each in ("1", "1.0", " 1")]
    [(_, groups, _)] = contents(mapped(records, settings(group="g", **options).fields))
    assert groups == expected


def test_spellings_hold_for_combined_groups_and_for_keys_with_quotas():
    own = {DECOMPOSED: {(2.0, "b"): 1}}
    job = settings(group=["g", "h"], key="k", quotas={"1/a": 1}, quotas_by_key=own)
    result = mapped([{"x": 0, "g": 2, "h": "b ", "k": "Café"}], job.fields)
    assert contents(result) == [(DECOMPOSED, ["2.0/b"], [[0]])]


def test_exact_names_may_be_given_to_saved_state():
    stored = KeyState().to_bytes(settings(group="g", k=1))
    assert not KeyState.from_bytes(stored, settings(group="g", k=1, exact_names=True)).earlier


def test_missing_names_values_in_every_column():
    rows = [(1.0, "F", "NA"), (2.0, "NA", ""), (-999.0, "M", ""), (3.0, " NA", "")]
    records = [dict(zip(("x", "sex", "note"), row, strict=True)) for row in rows]
    assert not mapped(records, Fields("x", "sex")).rejected
    result = mapped(records, Fields("x", "sex", keep="note", missing=["NA", -999]))
    assert result.blocks[0][1].records.tolist() == ['{"note":null}']
    assert reasons(result) == [
        f"{value}, which was given as a missing value"
        for value in ("sex is 'NA'", "x is -999.0", "sex is ' NA'")
    ]


@pytest.mark.parametrize("absent", [pd.NA, pd.NaT, np.ma.masked, np.nan, np.datetime64("NaT")])
def test_what_numpy_and_pandas_mark_as_missing_is_missing(absent):
    good = {"x": 1, "g": "a", "note": absent}
    records = [good, good | {"x": absent}, good | {"g": absent}]
    result = map_records(records, Fields("x", "g", keep="note"), METRICS["euclidean"])
    assert result.rejected_rows == [1, 2]
    assert result.blocks[0][1].records.tolist() == ['{"note":null}']


def test_a_masked_element_is_missing():
    records = [{"v": np.ma.array([1.0, 2.0], mask=[False, True])}]
    assert reasons(map_records(records, Fields("v"), METRICS["euclidean"])) == ["v[1] is null"]


@pytest.mark.parametrize(
    "kept",
    [
        "[0.5, 0, -2]",
        "[ 5.e-01  0.\n -2. ]",
        "(0.5, 0, -2)",
        "c(0.5, 0, -2)",
        "{0.5,0,-2}",
        "array([ 0.5,  0. , -2. ], dtype=float32)",
        "tensor([0.5000, 0.0000, -2.0000])",
        "[np.float32(0.5), np.float32(0.0), np.float32(-2.0)]",
        "(3,[0,2],[0.5,-2.0])",
        {"type": 1, "size": None, "indices": None, "values": [0.5, 0.0, -2.0]},
        {"type": 1, "values": [0.5, 0.0, -2.0]},
        {"type": 0, "size": 3, "indices": [0, 2], "values": [0.5, -2.0]},
    ],
    ids=str,
)
def test_vectors_as_they_are_kept(kept):
    assert contents(mapped([{"v": kept}] * 2, Fields("v"))) == [
        (None, ["", ""], [[0.5, 0, -2]] * 2)
    ]


@pytest.mark.parametrize(
    ("kept", "cause"),
    [
        ("[0.1 0.2 ... 0.9]", "cut short when it was printed"),
        ("[1,,2]", "v[1] is ''"),
        ("[1, nan]", "v[1] is 'nan'"),
        ("[1_0, 2]", "v[0] is '1_0'"),
        ("[1, 2", "not a finite number"),
        ("[[1, 2], [3, 4]]", "v[0] is '[1'"),
        ("[]", "holds no number"),
        ("(3,[0,5],[1,2])", "not a finite number"),
        ({"type": 0, "size": 10**12, "indices": [0], "values": [1.0]}, "not a finite number"),
    ],
    ids=str,
)
def test_a_broken_vector_is_rejected(kept, cause):
    [reason] = reasons(mapped([{"v": kept}], Fields("v")))
    assert cause in reason


def test_text_that_was_stored_as_bytes_is_kept_as_that_text():
    table = pa.table({"x": [0, 1, 2], "t": ["Café ☕".encode(), b"\xff\x00", b"\x00\xc3\xa9"]})
    [(_, points)] = map_table(table, Fields("x", keep="t"), METRICS["euclidean"]).blocks
    assert [json.loads(each)["t"] for each in points.records] == ["Café ☕", "ÿ\0", "\0Ã©"]


@pytest.mark.parametrize(
    ("serial", "zone", "hour"),
    [(45364.5, None, 12), ("45364,5", None, 12), (45364, None, 0), ("45364.5", "Europe/Rome", 11)],
)
def test_serial_dates_of_a_spreadsheet(serial, zone, hour):
    fields = Fields("x", time="t", time_unit="excel", timezone=zone)
    result = mapped([{"x": 0, "t": serial}, {"x": 0, "t": type(serial)(60)}], fields)
    moment = datetime(2024, 3, 13, hour, tzinfo=UTC)
    assert result.blocks[0][1].times.tolist() == [moment.timestamp() * 1e6]
    assert "March 1900" in reasons(result)[0]


@pytest.mark.parametrize(
    "names", ["lon lat", "Longitude Latitude", "pos.lng pos.lat", "pickupLon pickupLat", "a lat"]
)
def test_longitude_first_is_refused(names):
    first, second = names.split()
    with pytest.raises(UsageError, match=f"in the order {second},{first}"):
        settings(features=[first, second], metric="haversine", k=1)
    assert settings(features=[second, first], metric="haversine", k=1).fields.features[0] == second


def test_an_array_that_may_be_geojson_gets_a_warning():
    with pytest.warns(UserWarning, match="GeoJSON"):
        settings(features="geometry.coordinates", metric="haversine", k=1)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
def test_a_mismatch_counts_as_a_difference_of_one_in_a_scaled_feature(metric):
    categories = {"work": ["a", "b", "c"], "n": [1, 2]}
    job = settings(categorical=categories, scale={"x": 0.1}, metric=metric, k=1)
    rows = [(0, "a", 1), (10, "a", 1), (0, "c", 1), (0, "a", 2)]
    records = [dict(zip(("x", "work", "n"), row, strict=True)) for row in rows]
    [(_, points)] = mapped(records, job.fields, job.config.metric).blocks
    distances = job.config.metric.distances_from(job.config.metric.embed(points.vectors), 0)
    assert distances == pytest.approx([0, 1, 1, 1])
    assert category_values(job.fields, points.vectors[2].tolist()) == {"work": "c", "n": "1"}
    third = points.take(slice(2, 3))._replace(times=np.array([0]))
    [late] = DeadLetter("late", "why", Block(third)).entries(None, job.fields)
    assert late["record"] == {"x": 0, "work": "c", "n": "1"}
    unknown = mapped([records[0] | {"work": "d"}], job.fields, job.config.metric)
    assert reasons(unknown) == ["work is 'd', which is not among its categories, 'a', 'b', 'c'"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical": "work"}, "must be known before the first record"),
        ({"categorical": {"work": "ab"}, "metric": "angular"}, "need one of the metrics"),
        ({"categorical": {"x": [1]}}, "both the features and"),
        ({"categorical": {"work": range(257)}}, "over the limit of 256"),
    ],
)
def test_categories_that_cannot_work_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        settings(k=1, **options)


def test_a_pattern_takes_the_numeric_data_columns():
    columns = {
        "Unnamed: 0": [0, 1, 2],
        "index": [0, 1, 2],
        "n": [0, 1, 2],
        "name": ["Ann", "Bo", "7"],
        "sparse": ["NA", "NA", "1.5"],
        "typo": ["1", "2", "x"],
        "blank": pa.nulls(3, pa.string()),
        "day": [datetime(2024, 1, 1)] * 3,
        "v": [[1.0, 2.0]] * 3,
        "g": [1, 2, 3],
    }
    fields, notes = resolve_patterns(Fields("*", "g", keep="*"), pa.table(columns))
    assert (fields.features, fields.keep) == (("n", "sparse", "typo"), tuple(columns))
    assert all(repr(name) in " ".join(notes) for name in columns.keys() - {*fields.features, "g"})
    alone = pa.table(columns).select(["name", "v"])
    assert resolve_patterns(Fields("*"), alone)[0].features == ("v",)
    with pytest.raises(UsageError, match="only columns that are not numeric: 'name'"):
        resolve_patterns(Fields("na*"), alone)
