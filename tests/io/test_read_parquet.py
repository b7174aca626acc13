import gzip
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc.io import survey
from tests.io.support import PLAIN
from tests.records.support import column, read


def write(path, columns, **options):
    pq.write_table(pa.table(columns), path, **options)
    return path


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "zstd", "brotli", "lz4"])
def test_every_codec_in_many_chunks(tmp_path, codec):
    columns = {"x": range(60), "g": ["a"] * 60}
    path = write(tmp_path / "data", columns, compression=codec, row_group_size=25)
    found, _ = read(path, PLAIN, chunk_bytes=200)
    assert [(p["id"], *p["vector"]) for p in found] == [(n, n) for n in range(60)]
    assert survey(path, PLAIN).rows == 60


def test_nested_fields_and_logical_types(tmp_path):
    place = {"lat": Decimal("1.25"), "more": {"lon": 2.5}}
    columns = {
        "pos": [place, None],
        "pos.z": [3, 4],
        "g": pa.array(["007", "b"], pa.large_string()).dictionary_encode(),
        "t": pa.array([-1000, 0], pa.timestamp("ns", "Asia/Tokyo")),
        "i": pa.array([UUID(int=1).bytes] * 2, pa.uuid()),
    }
    fields = Fields(["pos.lat", "pos.more.lon", "pos.z"], "g", "t", id="i", keep=["pos.more"])
    [point], [reject] = read(write(tmp_path / "in.parquet", columns), fields)
    assert (point["vector"], point["group"], point["time"]) == ([1.25, 2.5, 3], "007", -1)
    assert (point["id"], point["record"]) == (str(UUID(int=1)), {"pos.more": {"lon": 2.5}})
    assert "row 1" in reject["reason"]


@pytest.mark.parametrize("kind", [pa.list_(pa.float32(), 2), pa.large_list(pa.int8())])
def test_an_array_as_the_vector(tmp_path, kind):
    path = write(tmp_path / "in.parquet", {"x": pa.array([[1, 2], [3, 4]], kind), "g": ["a"] * 2})
    assert column(read(path, PLAIN)[0], "vector") == [[1, 2], [3, 4]]


def test_old_timestamps_far_from_1970_and_gzip_around_the_file(tmp_path):
    moment = datetime(1500, 1, 1, tzinfo=UTC)
    columns = {"x": [1], "g": ["a"], "t": [moment]}
    path = write(tmp_path / "in.parquet", columns, use_deprecated_int96_timestamps=True)
    (tmp_path / "in.gz").write_bytes(gzip.compress(path.read_bytes()))
    [point], _ = read(tmp_path / "in.gz", Fields("x", "g", "t"))
    assert point["time"] == moment.timestamp() * 10**6


def test_a_cut_file_is_an_error_that_names_it(tmp_path):
    path = write(tmp_path / "in.parquet", {"x": [1], "g": ["a"]})
    whole = path.read_bytes()
    for size in range(0, len(whole), 37):
        path.write_bytes(whole[:size])
        with pytest.raises(DataError, match=r"in\.parquet: the Parquet file is cut short"):
            read(path, PLAIN)


def test_a_name_that_is_there_twice(tmp_path):
    pq.write_table(pa.table([[1], [2], ["a"]], ["x", "x", "g"]), tmp_path / "in.parquet")
    with pytest.raises(UsageError, match="2 columns named 'x'"):
        survey(tmp_path / "in.parquet", PLAIN)
