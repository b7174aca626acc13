"""The centers' times stay times, in Rows and in the tables that our own sinks write."""

import json
from datetime import UTC, datetime

import apache_beam as beam
import fastavro
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.utils.timestamp import Timestamp

from beam_fkc import FairCenters
from beam_fkc.io import WriteRollingSummaries, WriteSummaries

ROWS = [beam.Row(x=1.5, name="a", ts=1_700_000_000)]
OPTIONS = {"features": "*", "time": "ts", "k": 1, "window": "1h", "every": "1h"}


@pytest.mark.filterwarnings("ignore:left out of the features, as not numeric. 'name'")
def test_times_are_timestamps(tmp_path):
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = pipeline | beam.Create(ROWS) | FairCenters(**OPTIONS)
        result.summaries | WriteRollingSummaries(tmp_path / "part.parquet")
        result.summaries | WriteSummaries(tmp_path / "whole.parquet")
        rows = result.centers | beam.Reshuffle()
        times = rows | beam.Map(lambda row: (row.timestamp, row.window_end, row.position_time))
        assert_that(times, equal_to([(Timestamp(1_700_000_000), Timestamp(1_700_002_800), None)]))
    for pattern in ("part-*.parquet", "whole.parquet"):
        [path] = tmp_path.glob(pattern)
        [row] = pq.read_table(path).to_pylist()
        assert (row["timestamp"], row["x"]) == (datetime.fromtimestamp(1_700_000_000, UTC), 1.5)


def test_beams_writers_of_files_get_times_as_text(tmp_path):
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = pipeline | beam.Create(ROWS) | FairCenters(**OPTIONS | {"features": "x"})
        result.centers | "Labelled" >> beam.io.WriteToJson(str(tmp_path / "json"))
        result.centers | beam.io.WriteToAvro(str(tmp_path / "avro"))
    [text], [avro] = tmp_path.glob("json-*"), tmp_path.glob("avro-*")
    with avro.open("rb") as file:
        rows = [json.loads(text.read_text()), *fastavro.reader(file)]
    assert [row["timestamp"] for row in rows] == ["2023-11-14T22:13:20Z"] * 2


def test_rows_need_the_summaries_as_they_came(tmp_path):
    with pytest.raises(ValueError, match="no step between"):
        beam.Pipeline() | beam.Create([{}]) | WriteRollingSummaries(tmp_path / "part.parquet")
