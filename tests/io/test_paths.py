"""Directories, patterns, other file systems, and files that are split among workers."""

import gzip

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import UsageError
from beam_fkc._formats.read.listing import list_files
from beam_fkc._formats.read.opening import read_tables, split_file
from beam_fkc._records.column_names import ROW
from beam_fkc._records.mapping import map_table
from beam_fkc._records.origins import SourceInfo
from beam_fkc.io import ReadRecords, files, survey
from tests.io.support import PLAIN, Memory, numbered
from tests.records.support import METRIC, column, points, read


def parquet(path):
    pq.write_table(pa.table({"x": range(60), "g": ["a"] * 60}), path, row_group_size=7)
    return path


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "day=2/b.csv", "_SUCCESS", ".a.csv.crc", "_temporary/c.csv"):
        (tmp_path / "d" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "d" / name).write_text("x,g\n1,a\n")


@pytest.mark.usefixtures("tree")
@pytest.mark.parametrize(
    ("paths", "found", "skipped"),
    [
        ("d", ["d/a.csv", "d/day=2/b.csv"], ["d/.a.csv.crc", "d/_SUCCESS", "d/_temporary"]),
        ("d/*", ["d/a.csv"], ["d/.a.csv.crc", "d/_SUCCESS"]),
        ("d/**.csv", ["d/a.csv", "d/day=2/b.csv"], ["d/_temporary/c.csv"]),
        ("d/_S*", ["d/_SUCCESS"], []),
        ("d/_temporary", ["d/_temporary/c.csv"], []),
        (["d/*", "d/_SUCCESS"], ["d/_SUCCESS", "d/a.csv"], ["d/.a.csv.crc"]),
    ],
)
def test_what_is_not_data_is_skipped_unless_it_is_named(paths, found, skipped):
    assert list_files(paths)[:2] == (found, skipped)


@pytest.mark.usefixtures("tree")
def test_what_is_skipped_is_told():
    assert "skipped as hidden or not data: d/.a.csv.crc, d/_SUCCESS" in survey("d/*", PLAIN).notes
    with pytest.raises(UsageError, match=r"skipped unless named: d/\.a\.csv\.crc"):
        list_files("d/*.crc")


@pytest.mark.parametrize("path", ["fkcmemory://b/d", "fkcmemory://b/d/", "fkcmemory://b/d/*"])
def test_every_format_on_another_file_system(tmp_path, monkeypatch, path):
    objects = {
        "d/": b"",
        "d/_SUCCESS": b"",
        "d/a.avro": numbered(tmp_path / "a").read_bytes(),
        "d/b.parquet": parquet(tmp_path / "b").read_bytes(),
        "d/c.csv.gz": gzip.compress(b"x,g\n7,a\n"),
        "d2/other.csv": b"x,g\n8,a\n",
    }
    monkeypatch.setattr(Memory, "objects", {f"fkcmemory://b/{n}": d for n, d in objects.items()})
    found, _ = read(path, PLAIN)
    assert column(found, "vector") == [[x] for x in (*range(60), *range(60), 7)]
    assert len(split_file("fkcmemory://b/d/a.avro", 200)) > 2
    with pytest.raises(UsageError, match="no such file"):
        list_files("fkcmemory://b/none")


@pytest.mark.parametrize("make", [numbered, parquet])
@pytest.mark.parametrize("split_bytes", [1, 300])
def test_splits_give_the_rows_and_numbers_of_the_whole(tmp_path, make, split_bytes):
    path = str(make(tmp_path / "in"))
    splits = split_file(path, split_bytes)
    tables = [
        t for split in splits for t in read_tables(path, SourceInfo(), ["x"], 99, split=split)
    ]
    whole = pa.concat_tables(tables)
    assert len(splits) > 1
    assert whole["x"].to_pylist() == whole[ROW].to_pylist() == list(range(60))


def test_text_gzip_and_small_files_stay_whole(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(numbered(tmp_path / "a").read_bytes()))
    (tmp_path / "b").write_text("x,g\n1,a\n")
    for name, split_bytes in (("a.gz", 1), ("b", 1), ("a", 10**6)):
        assert split_file(str(tmp_path / name), split_bytes) == [None]


def test_two_workers_give_the_ids_of_one(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "SPLIT_BYTES", 200)
    paths = [numbered(tmp_path / "a.avro"), parquet(tmp_path / "b.parquet")]
    flags = ["--direct_num_workers=2"]
    with beam.Pipeline("FnApiRunner", argv=flags) as pipeline:
        tables = pipeline | ReadRecords(paths, PLAIN)
        small = tables | beam.Filter(lambda table: len(table) < 60)
        found = small | beam.FlatMap(lambda table: points(map_table(table, PLAIN, METRIC)))
        assert_that(found, equal_to(read(paths, PLAIN)[0]))
