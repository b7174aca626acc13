"""`result.centers`, in each of Beam's own uses of a schema."""

import datetime
import decimal
import json
from collections.abc import Sequence
from typing import NamedTuple

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.typehints.schemas import schema_from_element_type
from apache_beam.utils.timestamp import Timestamp

from beam_fkc import DataError, FairCenters
from beam_fkc._formats.write.center_rows import (
    CENTER_FIELDS,
    WINDOW_FIELDS,
    free_names,
    row_restorer,
)
from beam_fkc.io import ReadRecords

OWN = [*WINDOW_FIELDS, *CENTER_FIELDS]
NOON = 1_714_564_800


class Trip(NamedTuple):
    trip: int
    at: Timestamp
    x: float
    y: int
    base: str
    count: int | None
    paid: bool
    stops: Sequence[str]


TRIPS = [
    Trip(1, Timestamp(NOON), 0.5, 1, "north", 3, True, ["a", "b"]),
    Trip(2, Timestamp(NOON + 1), -9.0, 2, "south", None, False, []),
]
JOB = {
    "features": ["x", "y"],
    "group": "base",
    "id": "trip",
    "time": "at",
    "keep": ["count", "paid", "stops"],
    "quotas": {"north": 1, "south": 1},
    "cluster_sizes": True,
    "window": "1h",
    "every": "1h",
}


def parquet(folder, name):
    return pa.concat_tables(map(pq.read_table, folder.glob(f"{name}-*"))).sort_by("id")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    table = {
        "Date/Time": [datetime.datetime(2024, 5, 1)],
        "class": [decimal.Decimal("-1.50")],
        "pos": [{"lat": 1, "2": 2.5}],
        "v": pa.array([[0.5, 2.0]], pa.list_(pa.float32())),
        "work": ["public"],
    }
    pq.write_table(pa.table(table), folder / "in.parquet")
    with beam.Pipeline(FnApiRunner()) as pipeline:
        centers = (pipeline | beam.Create(TRIPS) | FairCenters(**JOB)).centers
        centers | beam.io.WriteToParquet(str(folder / "typed"))
        (
            centers
            | beam.Reshuffle()
            | beam.Select("id", "x")
            | "S" >> beam.io.WriteToParquet(str(folder / "selected"))
        )

        rows = [beam.Row(**trip._replace(count=7, stops=["c"])._asdict()) for trip in TRIPS]
        for name, records in {"dicts": [t._asdict() for t in TRIPS], "rows": rows}.items():
            result = pipeline | f"Make {name}" >> beam.Create(records) | name >> FairCenters(**JOB)
            result.centers | f"Write {name}" >> beam.io.WriteToParquet(str(folder / name))

        files = pipeline | ReadRecords(str(folder / "in.parquet"))
        result = files | "Files" >> FairCenters(
            features="v",
            dimensions=2,
            categorical={"work": ["private", "public"]},
            keep=["Date/Time", "class", "pos", "pos.lat"],
            k=1,
            window="all",
        )
        result.centers | "Write files" >> beam.io.WriteToParquet(str(folder / "files"))
    return folder


def test_parquet_gets_a_typed_row_for_each_center(written):
    table = parquet(written, "typed")
    assert table.column_names == [*OWN, "x", "y", "count_", "paid", "stops"]
    first, second = table.to_pylist()
    assert first | {"digest": None} == {
        **dict.fromkeys(OWN),
        "window_start": "2024-05-01T12:00:00Z",
        "window_end": "2024-05-01T13:00:00Z",
        "count": 2,
        "radius_bound": 0.0,
        "optimum_bound": 0.0,
        "cluster_size_error": 0,
        "thinned": False,
        "partial": False,
        "id": 1,
        "group": "north",
        "timestamp": "2024-05-01T12:00:00Z",
        "cluster_size": 1,
        "x": 0.5,
        "y": 1.0,
        "count_": 3,
        "paid": True,
        "stops": ["a", "b"],
    }
    assert (second["count_"], second["stops"]) == (None, [])
    types = [str(table.field(name).type) for name in ("id", "y", "count_", "paid")]
    assert types == ["int64", "double", "int64", "bool"]


def test_select_takes_them_after_a_shuffle(written):
    assert parquet(written, "selected").to_pydict() == {"id": [1, 2], "x": [0.5, -9.0]}


def test_csv_json_and_the_dataframe_api_take_the_same_rows(written):
    """Beam's own part in these needs the pandas of the extra `yaml`: it fails under pandas 3."""
    from apache_beam.dataframe.convert import to_dataframe, to_pcollection

    with beam.Pipeline(FnApiRunner()) as pipeline:
        centers = (pipeline | beam.Create(TRIPS) | FairCenters(**JOB)).centers
        centers | beam.io.WriteToCsv(str(written / "csv"))
        centers | beam.io.WriteToJson(str(written / "json"))
        frame = to_dataframe(centers)
        left = to_pcollection(frame[frame["x"] < 0][["id", "group"]])
        assert_that(left | beam.Map(tuple), equal_to([(2, "south")]))
    expected = parquet(written, "typed")
    lines = [line for path in written.glob("json-*") for line in path.read_text().splitlines()]
    assert sorted(map(json.loads, lines), key=lambda row: row["id"]) == expected.to_pylist()
    frame = pd.concat(map(pd.read_csv, written.glob("csv-*"))).sort_values("id")
    assert list(frame) == expected.column_names
    assert frame[["id", "x", "group"]].values.tolist() == [[1, 0.5, "north"], [2, -9.0, "south"]]


def test_dicts_give_the_same_centers_with_text_for_what_has_no_type(written):
    typed, plain = (parquet(written, name).to_pylist()[0] for name in ("typed", "dicts"))
    assert plain == typed | {"id": "1", "count_": "3", "paid": "true", "stops": '["a","b"]'}


def test_beam_rows_give_their_types(written):
    assert parquet(written, "rows").select(["id", "count_", "paid"]).to_pydict() == {
        "id": [1, 2],
        "count_": [7, 7],
        "paid": [True, False],
    }


def test_files_give_their_types_under_names_that_beam_takes(written):
    assert parquet(written, "files").drop_columns(list(WINDOW_FIELDS)).to_pylist() == [
        {
            **{"id": 0, "group": "", "timestamp": None, "cluster_size": None},
            **{"v": [0.5, 2.0], "work": "public", "Date_Time": "2024-05-01T00:00:00Z"},
            **{"class_": "-1.50", "pos": '{"lat":1,"2":2.5}', "pos_lat": 1},
        }
    ]


def test_the_step_is_added_once_and_only_when_asked_for():
    pipeline = beam.Pipeline(FnApiRunner())
    result = pipeline | beam.Create(TRIPS) | "Trips" >> FairCenters(**JOB, vectors=False)
    summaries, _, _ = result
    before = set(pipeline.applied_labels)
    assert summaries is result.summaries
    assert result.centers is result.centers
    assert pipeline.applied_labels - before == {"Trips.Centers"}
    names = [field.name for field in schema_from_element_type(result.centers.element_type).fields]
    assert names == [*OWN, "count_", "paid", "stops"]


def test_no_name_takes_the_place_of_another():
    assert free_names(["count", "count_", "x"], ["count"]) == ["count__", "count_", "x"]


def test_a_value_that_belies_its_schema_is_named():
    types = [pa.int64()] * len(OWN)
    with pytest.raises(DataError, match=r"the id 7 has 1\.5 in the column 'cluster_size'"):
        row_restorer(OWN, types)([7] * (len(OWN) - 1) + [1.5])
