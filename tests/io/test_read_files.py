import gzip
import os
import subprocess
import sys

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to

from beam_fkc import Fields, UsageError
from beam_fkc._formats.text.csv_file import CsvFile
from beam_fkc._records.mapping import map_table
from beam_fkc.io import ReadRecords, survey
from tests.io.support import (
    PLAIN,
    numbered,
)
from tests.records.support import METRIC, column, points, read

TIMED = Fields(["x"], "g", time="v")
WITH_ID = Fields(["x"], "g", id="v")
DAY = 86_400 * 10**6


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file whose column `v` holds the values; it is surveyed in many chunks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("beam_fkc._formats.text.csv_file._HEADER_BYTES", 4)
    monkeypatch.setattr("beam_fkc._formats.read.survey._SAMPLE_BYTES", 100)

    def write(values, name="in.csv"):
        (tmp_path / name).write_text("x,g,v\n" + "".join(f"1,a,{value}\n" for value in values))
        return name

    return write


@pytest.mark.parametrize("tell_reader", [True, False])
@pytest.mark.parametrize(("last", "days"), [("1/13/1970", 1), ("13/1/1970", 31)])
def test_one_date_anywhere_settles_the_order_for_the_file(write, last, days, tell_reader):
    found, rejects = read(write(["1/2/1970"] * 50 + [last]), TIMED, 64, tell_reader)
    assert (column(found, "time"), rejects) == ([days * DAY] * 50 + [12 * DAY], [])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1/2/2014"] * 50, "never shows whether the day or the month"),
        (["1/13/2014", *["1/2/2014"] * 50, "13/1/2014"], "month first in '1/13/2014' and the day"),
        ([1, 2, 3], "--time-unit"),
    ],
)
def test_an_unclear_time_column_is_refused(write, values, message):
    with pytest.raises(UsageError, match=rf"in\.csv: the time column 'v' .*{message}"):
        survey(write(values), TIMED)


def test_the_unit_holds_for_the_whole_file_and_is_printed(write):
    path = write([1_500_000_000, 1_500_000_000_000, 1_500_000_000_001, 0])
    found, rejects = read(path, TIMED)
    assert column(found, "id") == [1, 2]
    assert all("in ms, the file's unit" in reject["reason"] for reject in rejects)
    assert survey(path, TIMED).notes == [
        "in.csv: v is read as epoch time in ms (1500000000000 is 2017-07-14T02:40:00Z)"
    ]


def test_no_row_is_read_where_nothing_is_open(write, monkeypatch):
    monkeypatch.delattr(CsvFile, "tables")
    told = Fields(["x"], "g", time="v", time_format="%d/%m/%Y", dimensions=1)
    assert survey(write(["1/2/2014"]), told).rows is None


@pytest.mark.parametrize("tell_reader", [True, False])
@pytest.mark.parametrize("last", ["x", "007", "1.10", str(2**63)])
def test_ids_are_integers_only_if_all_are(write, last, tell_reader):
    numbers = [*range(-1, 50), 2**63 - 1]
    found, rejects = read(write([*numbers, ""]), WITH_ID, 64, tell_reader)
    assert (column(found, "id"), len(rejects)) == (numbers, 1)
    found, _ = read(write([*numbers, last]), WITH_ID, 64, tell_reader)
    assert column(found, "id") == [*map(str, numbers), last]


def test_whole_numbers_with_a_point_are_integer_ids(write):
    assert repr(column(read(write(["10.0", "0.00", 2]), WITH_ID)[0], "id")) == "[10, 0, 2]"


def test_text_ids_in_one_file_make_them_text_in_all(write):
    paths = [write([1], "a.csv"), write(["x"], "b.csv")]
    assert column(read(paths, WITH_ID)[0], "id") == ["1", "x"]


def test_ids_of_several_files_do_not_depend_on_how_they_are_named(write):
    a, b = write("pq", "a.csv"), write("r", "b.csv")
    for paths in ([a, b], [b, a], "*.csv", [os.path.abspath(b), "*.csv", a]):
        found, _ = read(paths, Fields(["x"], "v"))
        assert [(p["id"], p["group"]) for p in found] == [(0, "p"), (1, "q"), (10**10, "r")]


def test_group_sizes_count_valid_rows_only(tmp_path):
    path = tmp_path / "in.csv.gz"
    path.write_bytes(gzip.compress(b"x,g\n1,a\n2,a\n,a\n1e200,b\n3,null\n4\n"))
    found = survey(path, PLAIN, True, METRIC)
    assert (found.group_sizes, found.rows) == ({"a": 2, "null": 1}, 6)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ("no.csv", "no such file"),
        ("no/*.csv", "no such file"),
        (".", "directory with no files"),
        ([], "no input"),
    ],
)
def test_wrong_paths(write, paths, message):
    with pytest.raises(UsageError, match=message):
        ReadRecords(paths)


def test_a_pipeline_reads_several_files_and_ships_their_tables(write):
    paths = [write(["1/2/1970", "1/13/1970"], "a.csv"), write(["1/2/1970", "13/1/1970"], "b.csv")]
    with beam.Pipeline("FnApiRunner") as pipeline:
        tables = pipeline | ReadRecords(paths)
        assert tables.element_type is pa.Table
        found = (
            tables
            | beam.Reshuffle()
            | beam.FlatMap(lambda table: points(map_table(table, TIMED, METRIC)))
            | beam.Map(lambda point: (point["id"], point["time"] // DAY))
        )
        assert_that(found, equal_to([(0, 1), (1, 12), (10**10, 31), (10**10 + 1, 12)]))


def test_tables_are_coded_as_arrow_streams():
    table = pa.table({"x": [1.5, None]}, metadata={"a": "b"})
    coder = beam.coders.registry.get_coder(pa.Table)
    assert pa.ipc.open_stream(coder.encode(table)).read_all().equals(table, check_metadata=True)
    assert coder.decode(coder.encode(table)) == table


@pytest.mark.slow
def test_local_files_are_listed_read_and_written_without_beam(tmp_path):
    numbered(tmp_path / "a.avro")
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"x,g\n1,a\n"))
    program = """
import sys
from beam_fkc import Fields
from beam_fkc._formats.sorting import SortedFile
from beam_fkc._formats.write.outputs import summary_file
from beam_fkc.io import read_summaries, survey
rows = sum(map(len, survey("*.*", Fields("x", "g")).tables()))
SortedFile("out.avro", summary_file("out.avro")).write()
print(rows, list(read_summaries("out.avro")), "apache_beam" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == "61 [] False\n"
