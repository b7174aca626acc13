"""Files are read as one table, and its chosen rows are written as they came."""

import json
import subprocess
import sys
from datetime import datetime

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.whole_table import check_output, read_table, write_rows
from beam_fkc.io import Dialect
from tests.io.support import record, write_avro

GERMAN = "id;x;note\n007;1,5;=1+1\n008;-1.234,5;a,b\n009;;-\n"


@pytest.fixture
def read(tmp_path):
    def read(*texts, ending="csv", dialect=None, **options):
        paths = [tmp_path / f"{number}.{ending}" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_table(list(map(str, paths)), dialect or Dialect(), **options)

    return read


def test_numbers_are_respelled_to_be_measured_and_written_as_they_came(read, tmp_path):
    whole, out = read(GERMAN), tmp_path / "out.csv"
    assert whole.table["x"].to_pylist() == ["1.5", "-1234.5", ""]
    assert whole.table["id"].to_pylist() == ["007", "008", "009"]
    assert "0.csv: values are separated by semicolons" in whole.notes
    [note] = write_rows(whole, [2, 1, 0], {"id": [1, 2, 3]}, str(out))
    assert out.read_text() == (
        'id,x,note,id_\n009,,-,1\n008,"-1.234,5","a,b",2\n007,"1,5","\'=1+1",3\n'
    )
    assert "1 cell of CSV" in note
    out = tmp_path / "out.tsv"
    assert not write_rows(whole, [0], {}, str(out), raw=True)
    assert out.read_text() == 'id\tx\tnote\n007\t"1,5"\t"=1+1"\n'


def test_only_a_possible_feature_is_respelled_or_ambiguous(read):
    text = 'x,pay\n1,5\n2,"1,234"\n'
    with pytest.raises(DataError, match=r"0.csv, row 1 .*pay is '1,234'.*--decimal"):
        read(text)
    assert read(text, dialect=Dialect(decimal=".")).table["pay"].to_pylist() == ["5", "1234"]
    for options in ({"features": ["X"]}, {"names": ["pay"]}):
        assert read(text, **options).table["pay"].to_pylist() == ["5", "1,234"]


def test_an_unreadable_row_is_named(read):
    with pytest.raises(DataError, match=r"1.csv, row 1 .*3 values where the header has 2"):
        read("x,y\n1,2\n", "x,y\n1,2\n1,2,3\n4,5\n")
    with pytest.raises(DataError, match=r"0.jsonl, row 1 .*not JSON"):
        read('{"x": 1}\n{"x"\n', ending="jsonl")


def test_files_are_stacked_by_the_names_of_their_columns(read):
    whole = read("x,y\n1,2\n", "Y,x\n4,3\n6,5\n")
    assert whole.table.to_pydict() == {"x": ["1", "3", "5"], "y": ["2", "4", "6"]}
    assert whole.location(2).endswith("1.csv, row 1 (counting from 0)")
    with pytest.raises(UsageError, match=r"has the column 'y', but .*1.csv lacks it"):
        read("x,y\n1,2\n", "x\n3\n")


def test_cells_become_numbers_in_a_typed_output_only_if_nothing_is_lost(read, tmp_path):
    whole, out = read("zip,n,x\n007,1,\n123,2,0.5\n"), tmp_path / "out.jsonl"
    write_rows(whole, [1], {}, str(out))
    assert json.loads(out.read_text()) == {"zip": "123", "n": 2, "x": 0.5}


def test_json_keeps_each_value(read, tmp_path):
    lines = ['{"x": 1, "p": {"a": 1}, "m": "a"}\n', '{"x": 2.5, "p": {"a": 2}, "m": 3}\n']
    whole, out = read("".join(lines), ending="jsonl"), tmp_path / "out.jsonl"
    assert whole.table.to_pydict() == {"x": [1, 2.5], "p": [{"a": 1}, {"a": 2}], "m": ["a", "3"]}
    write_rows(whole, [1, 0], {}, str(out))
    assert out.read_text() == lines[1] + lines[0]


def test_typed_files_keep_their_types(tmp_path):
    table = pa.table(
        {
            "x": pa.array([0.1, 0.2], pa.float32()),
            "n": pa.array([1, 2], pa.int8()),
            "g": pa.array(["a", "b"]).dictionary_encode(),
            "t": [datetime(2024, 1, 1, 9), None],
        }
    )
    pq.write_table(table, source := tmp_path / "in.parquet")
    whole = read_table([str(source)], Dialect())
    for ending in ("parquet", "feather", "csv"):
        write_rows(whole, [0], {}, str(tmp_path / f"out.{ending}"))
    for written in (pq.read_table(tmp_path / "out.parquet"), _feather(tmp_path / "out.feather")):
        assert (written.schema, written.to_pylist()) == (table.schema, table.to_pylist()[:1])
    assert (tmp_path / "out.csv").read_text() == "x,n,g,t\n0.1,1,a,2024-01-01T09:00:00\n"


def test_text_outputs_lose_no_value(tmp_path):
    times = [10**9, 10**9 + 1]
    columns = {"a": times[:1], "b": times[1:]}
    columns = {name: pa.array(each, pa.timestamp("ns")) for name, each in columns.items()}
    pq.write_table(pa.table(columns | {"x": [-1e999], "raw": [b"\1\xff"]}), tmp_path / "in")
    write_rows(
        read_table([str(tmp_path / "in")], Dialect()), [0], {}, str(tmp_path / "o.csv"), True
    )
    row = (tmp_path / "o.csv").read_text().splitlines()[1]
    assert row == '1970-01-01T00:00:01,1970-01-01 00:00:01.000000001,"-inf",01ff'


def test_the_categories_of_polars_can_go_to_parquet(tmp_path):
    pl.DataFrame({"g": pl.Series(["a", "b"], dtype=pl.Categorical)}).write_ipc(tmp_path / "in")
    write_rows(read_table([str(tmp_path / "in")], Dialect()), [1], {}, str(tmp_path / "o.parquet"))
    assert pq.read_table(tmp_path / "o.parquet").to_pydict() == {"g": ["b"]}


def _feather(path):
    return pa.ipc.open_file(path).read_all()


def test_avro_gives_its_top_level_columns_and_those_of_its_folders(tmp_path):
    (folder := tmp_path / "region=EU").mkdir()
    write_avro(folder / "a.avro", {"x": "int", "p": record(a="double")}, [(1, {"a": 2.0})])
    table = read_table([str(tmp_path)], Dialect()).table
    assert table.to_pylist() == [{"x": 1, "p": {"a": 2.0}, "region": "EU"}]


def test_a_wrong_ending_is_refused():
    check_output("-")
    with pytest.raises(UsageError, match=r"out.txt must end in .csv, .tsv"):
        check_output("out.txt")


@pytest.mark.slow
def test_a_csv_needs_no_library_of_another_format(tmp_path):
    (tmp_path / "a.csv").write_text(GERMAN)
    code = """
import sys
from beam_fkc._formats.whole_table import Dialect, read_table, write_rows
write_rows(read_table(["a.csv"], Dialect()), [0], {}, "b.csv")
assert not {"apache_beam", "fastavro", "openpyxl", "polars", "pyarrow.parquet"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
