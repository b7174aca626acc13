"""Arrow's own files and NumPy's arrays give the same records as any other format."""

import gzip
import io

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import feather

from beam_fkc._errors import DataError, UsageError
from beam_fkc.io import survey
from tests.io.support import rows_of

TABLE = pa.table({"x": [1.5, 3.0], "y": pa.array([2, 4], pa.int16()), "g": ["a", "b"]})
POINTS = [[1.5, 2], [3, 4]]


def saved(save):
    save(out := io.BytesIO())
    return out.getvalue()


def by_arrow(new, compression=None):
    def save(out):
        with new(out, TABLE.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as w:
            w.write_table(TABLE, max_chunksize=1)

    return saved(save)


FRAME = pl.from_arrow(TABLE).with_columns(c=pl.col("g").cast(pl.Categorical))
ARROW = {
    "file": by_arrow(pa.ipc.new_file),
    "file with lz4": by_arrow(pa.ipc.new_file, "lz4"),
    "stream": by_arrow(pa.ipc.new_stream),
    "stream with zstd": by_arrow(pa.ipc.new_stream, "zstd"),
    "gzipped": gzip.compress(by_arrow(pa.ipc.new_file)),
    "polars": saved(FRAME.write_ipc),
    "polars' stream": saved(FRAME.write_ipc_stream),
}


@pytest.mark.parametrize("name", ARROW)
def test_arrow_files_are_read(write, vectors, name):
    path = write(ARROW[name])
    assert vectors(path) == POINTS
    assert [row["g"] for row in rows_of(path)] == ["a", "b"]
    with pytest.raises(DataError, match="cut short or damaged"):
        vectors(write(ARROW[name][:-20]))


@pytest.mark.filterwarnings("ignore:Feather V1", "ignore:.*write_feather")
def test_the_first_version_of_feather_is_read(write, vectors):
    assert vectors(write(saved(lambda out: feather.write_feather(TABLE, out, version=1)))) == POINTS


def test_one_large_batch_is_read_in_pieces(write):
    table = pa.table({"x": np.arange(1000.0)})
    path = write(saved(pl.from_arrow(table).write_ipc))
    pieces = list(survey(path).tables(chunk_bytes=800))
    assert max(map(len, pieces)) <= 100
    assert pa.concat_tables(pieces)["x"].equals(table["x"])


@pytest.mark.parametrize("method", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_integers_of_128_bits_are_exact_text(write, vectors, method):
    wide = pl.Series([2**100, -1], dtype=pl.Int128)
    frame = FRAME.with_columns(wide=wide).with_columns(inner=pl.struct(n=pl.concat_list("wide")))
    path = write(saved(getattr(frame, method)))
    assert vectors(path, "x", "y") == POINTS
    assert [row["wide"] for row in rows_of(path)] == [str(2**100), "-1"]


def test_columns_of_rare_types_are_no_obstacle(write, vectors):

    rare = {
        "runs": pc.run_end_encode(pa.array([1, 1])),
        "view": pa.array([[1], [2]], pa.list_view(pa.int8())),
        "span": pa.array([(1, 2, 3)] * 2, pa.month_day_nano_interval()),
        "bytes": pa.array([b"\xff", None], pa.binary_view()),
        "nothing": pa.nulls(2),
        "either": pa.UnionArray.from_sparse(
            pa.array([0, 1], pa.int8()), TABLE.to_batches()[0].columns
        ),
    }
    table = pa.table(TABLE.to_pydict() | rare)
    assert vectors(write(saved(lambda out: feather.write_feather(table, out))), "x", "y") == POINTS


ARRAYS = {
    "matrix": (np.array(POINTS), POINTS),
    "by columns": (np.asfortranarray(POINTS, ">f4"), POINTS),
    "half": (np.array(POINTS, np.float16), POINTS),
    "values": (np.array([1, 2], np.uint8), [[1], [2]]),
    "structured": (np.array([(1.5, 2, "a"), (3, 4, "b")], "f8,>i2,U3"), POINTS),
    "with arrays": (np.array([("a", [1.5, 2]), ("b", [3, 4])], "U1,2f8"), POINTS),
}


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_arrays_are_read(write, vectors, name, pack):
    array, expected = ARRAYS[name]
    assert vectors(write(pack(saved(lambda out: np.save(out, array))))) == expected


REFUSED = {
    "pickle is never loaded": np.array([{}, {}]),
    r"shape \(2, 2, 2\).*reshape": np.ones((2, 2, 2)),
    "complex128": np.ones(2, complex),
}


@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_arrays_that_are_no_records_are_refused(write, message, pack):
    with pytest.raises(UsageError, match=message):
        survey(write(pack(saved(lambda out: np.save(out, REFUSED[message])))))


def test_an_array_that_is_cut_short_is_refused(write):
    with pytest.raises(DataError, match="cut short"):
        survey(write(saved(lambda out: np.save(out, np.ones((9, 2))))[:-8]))
