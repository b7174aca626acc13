"""Folders as Spark, pandas and people leave them."""

import gzip
import json
from pathlib import Path

import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc import DataError, Fields, UsageError
from beam_fkc._formats.read.listing import list_files
from beam_fkc._formats.read.opening import open_records, read_tables, split_file
from beam_fkc._records.column_names import ROW
from beam_fkc._records.origins import INDEX_COLUMN, SourceInfo
from beam_fkc._records.paths import leaves
from beam_fkc.io import survey
from tests.io.support import Memory, record
from tests.records.support import column, read

X = Fields(["x"])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(name, content=b"x\n1\n"):
    """Bytes as they are, or the values of `x` in the format of the name."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif path.suffix == ".parquet":
        pq.write_table(pa.table({"x": content}), path, row_group_size=2)
    elif path.suffix == ".avro":
        with path.open("wb") as file:
            fastavro.writer(file, record(x="long"), [{"x": x} for x in content])
    elif path.suffix == ".json":
        path.write_text("".join(json.dumps({"x": x}) + "\n" for x in content))
    else:
        path.write_text("x\n" + "".join(f"{x}\n" for x in content))


LOGS = {
    "Delta Lake": "_delta_log/00000000000000000001.json",
    "Iceberg": "metadata/00001-a.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Paimon": "snapshot/snapshot-1",
    "Spark stream": "_spark_metadata/0",
}
PARTS = ["lake/t/day=1/part-0.parquet", "lake/t/day=1/part-1.parquet"]


def table_without_999(log):
    put(PARTS[0], [0, 1, 2, 999])
    put(PARTS[1], [0, 1, 2])
    put(f"lake/t/{log}", b'{"remove": {"path": "day=1/part-0.parquet"}}\n')


@pytest.mark.parametrize("name", LOGS)
def test_a_table_format_is_refused_however_it_is_reached(name, monkeypatch):
    table_without_999(LOGS[name])
    Path("link").symlink_to("lake/t/day=1")
    Path("link.parquet").symlink_to(PARTS[0])
    for paths in (
        "lake/t",
        "lake",
        "lake/t/day=1",
        "lake/t/*/*.parquet",
        "**.parquet",
        PARTS,
        PARTS[0],
        "link",
        "link.parquet",
    ):
        with pytest.raises(UsageError, match=f"lake/t is .*{name}.*Export the current rows"):
            survey(paths, X)
    files = (path for path in Path("lake").rglob("*") if path.is_file())
    monkeypatch.setattr(Memory, "objects", {f"fkcmemory://b/{p}": p.read_bytes() for p in files})
    for path in ("lake", "lake/t/day=1/", "lake/t/*/*.parquet", PARTS[0]):
        with pytest.raises(UsageError, match=f"fkcmemory://b/lake/t is .*{name}"):
            survey(f"fkcmemory://b/{path}", X)


def test_other_files_in_the_folder_of_a_table_are_read():
    table_without_999(LOGS["Delta Lake"])
    put("lake/t/export/rows.csv")
    assert survey("lake/t/export", X).notes == []


def test_pandas_partitions_are_a_column():
    regions = ["EU", "São Paulo/SP", "a=b 100%+", None]
    pd.DataFrame({"x": range(4), "region": regions}).to_parquet("d", partition_cols=["region"])
    for tell_reader in (True, False):
        found, rejects = read("d", Fields(["x"], "region"), tell_reader=tell_reader)
        assert sorted((*p["vector"], p["group"]) for p in found) == list(enumerate(regions[:3]))
        assert [reject["record"] for reject in rejects] == [{"x": 3, "region": None}]


@pytest.mark.parametrize("suffix", ["csv", "json", "avro", "parquet"])
def test_partitions_of_any_format_and_depth_play_any_part(suffix):
    put(f"d/day=1970-01-02/_n=7/t=10%3A30/part.{suffix}", [1, 2])
    found, _ = read("d/**", Fields(["x"], "t"))
    assert column(found, "group") == ["10:30"] * 2
    found, _ = read("d", Fields(["_n"], time="day", keep=["t"]))
    assert [(p["id"], p["vector"], p["time"], p["record"]) for p in found] == [
        (n, [7], 86_400 * 10**6, {"t": "10:30"}) for n in range(2)
    ]


def test_a_files_own_column_wins_and_names_stay_loose():
    put("d/region=folder/Year=2024/a.csv", b"X,Region\n1,own\n")
    found, _ = read("d", Fields(["x"], "region", keep=["year"]))
    assert (found[0]["group"], found[0]["record"]) == ("own", {"year": "2024"})


def test_a_pattern_takes_no_partition():
    put("d/year=2024/a.parquet", [1])
    found = survey("d", Fields(["*"]))
    assert found.fields.features == ("x",)
    assert "left out of the features, as a folder's name: 'year'" in found.notes


def test_each_split_has_the_partition():
    put(path := "d/g=a/part.parquet", list(range(6)))
    splits = split_file(path, 1)
    rows = [
        (row[ROW], row["g"])
        for split in splits
        for table in read_tables(path, SourceInfo(), ["g"], 99, split=split)
        for row in table.to_pylist()
    ]
    assert (len(splits), rows) == (3, [(n, "a") for n in range(6)])


@pytest.mark.parametrize("path", ["d", "d/*"])
def test_strangers_are_skipped_and_named(path):
    put("d/part-1.txt", [5])
    empty = {"a.csv": b"", "b.parquet": b"", "c.gz": gzip.compress(b""), "d": b'""\n', "e": b"[]"}
    strangers = ["LICENSE", "README.md", "load.py", "manifest.json", "~$data.xlsx"]
    for name, content in (empty | dict.fromkeys(strangers, b"About, the data\n")).items():
        put(f"d/{name}", content)
    assert column(read(path, X)[0], "vector") == [[5]]
    assert survey(path, X).notes == [
        f"skipped as not data: {', '.join(f'd/{name}' for name in strangers)}",
        f"skipped as empty: {', '.join(f'd/{name}' for name in empty)}",
    ]


def test_what_may_be_data_is_never_skipped():
    put("d/a.csv")
    put("d/table.md")
    assert list_files("d/table.md").files == list_files("d/*.md").files == ["d/table.md"]
    put("d/b.xls", b"\xd0\xcf\x11\xe0")
    with pytest.raises(UsageError, match=r"b\.xls: this is a workbook"):
        survey("d", X)
    put("empty/a.csv", b"")
    with pytest.raises(DataError, match=r"a\.csv: the file is empty"):
        survey("empty", X)


def test_a_pandas_index_is_marked_and_is_still_a_column():
    frame = pd.DataFrame({"x": [1.5, 2.5], "user": ["p", "q"], "n": [7, 3]})
    frame.set_index(["user", "n"]).to_parquet("a.parquet")
    frame.to_parquet("range.parquet")
    for path, index in (("a.parquet", ["user", "n"]), ("range.parquet", [])):
        with open_records(path) as file:
            assert [each.name for each in file.schema if each.metadata == INDEX_COLUMN] == index
            assert leaves(file.schema) == ["x", "user", "n"]
    found, _ = read("a.parquet", Fields(["n"], id="user"))
    assert [(p["id"], p["vector"]) for p in found] == [("p", [7]), ("q", [3])]
