"""The command on tables as their writers left them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

ALL = "--window all --output out.jsonl"


def test_one_name_in_two_spellings_is_one_group_and_key(command, lines):
    pq.write_table(pa.table({"x": [0, 1], "g": [1, 1], "k": ["Lyon", "lyon"]}), "a.parquet")
    pq.write_table(pa.table({"x": [9], "g": [1.0], "k": [" Lyon "]}), "b.parquet")
    said = command(f"run a.parquet b.parquet --features x --group g --key k --k 2 {ALL}").stderr
    found = [(each["key"], each["count"], each["quotas"]) for each in lines("out.jsonl")]
    assert sorted(found) == [("Lyon", 2, {"1": 2}), ("lyon", 1, {"1": 2})]
    assert "keys 'Lyon' and 'lyon' differ only in letter case" in said


def test_a_pipe_warns_of_names_that_differ_in_case(piped):
    data = b'{"x": 0, "g": "F"}\n{"x": 1, "g": "f"}\n'
    said = piped("--features x --group g --k 2 --window 2pts --every 2pts --output o.jsonl", data)
    assert said.stderr.count("groups 'F' and 'f' differ only in letter case") == 1


def test_na_is_a_name_unless_it_is_said_to_be_missing(command, lines, tmp_path):
    (tmp_path / "a.csv").write_text("x,sex\n1,F\n2,NA\n")
    job = f"run a.csv --features x --group sex --k 2 {ALL}"
    command(job)
    assert lines("out.jsonl")[0]["quotas"] == {"F": 1, "NA": 1}
    [error] = command(f"{job} --missing NA").errors
    assert "row 1 (counting from 0): sex is 'NA'" in error


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_frame_with_its_index_text_and_categories(command, lines, tmp_path, name):
    columns = {"age": [20, 20, 21, 60], "name": list("pqrs"), "work": list("abab"), "pay": 1.5}
    frame = pd.DataFrame(columns, index=[900, 5, 70, 1])
    frame.to_csv(name) if name.endswith("csv") else frame.to_parquet(name)
    (tmp_path / "old.csv").write_text("work,pay,age\nb,1.5,60\n")
    flags = "--features '*' --categorical work --scale minmax"
    said = command(f"run {name} {flags} --keep '*' --k 2 --fixed old.csv {ALL}").stderr
    assert "left out of the features, as not numeric: 'name'" in said
    [summary] = lines("out.jsonl")
    assert summary["fixed"][0]["vector"] == [60, 1.5, 0, 1]
    assert summary["radius_bound"] == pytest.approx(1 / 40)
    assert sorted(center["record"]["work"] for center in summary["centers"]) == ["a", "b"]
    assert columns.keys() <= summary["centers"][0]["record"].keys()
    assert command(f"report out.jsonl --input {name} {flags} --output o.html").status == 0
    assert "(mostly age and work=" in (tmp_path / "o.html").read_text()  # Its two values tie.


def test_vectors_in_cells_and_in_sparks_struct(command, lines):
    arrays = [np.array([0.1, 0.2]), np.array([0.0, 4.0])]
    pd.DataFrame({"v": arrays, "text": ["a", "b"]}).to_csv("numpy.csv")
    pd.DataFrame({"v": [each.tolist() for each in arrays], "text": "a"}).to_csv("lists.csv")
    dense = {"type": 1, "size": None, "indices": None, "values": [0.1, 0.2]}
    sparse = {"type": 0, "size": 2, "indices": [1], "values": [4.0]}
    pq.write_table(pa.table({"v": [dense, sparse], "text": ["a", "b"]}), "spark.parquet")
    for name in ("numpy.csv", "lists.csv", "spark.parquet"):
        assert command(f"run {name} --features v --keep '*' --k 2 {ALL}").status == 0
        centers = lines("out.jsonl")[0]["centers"]
        assert sorted(center["vector"] for center in centers) == [[0, 4], [0.1, 0.2]]
        assert list(centers[0]["record"]) == ["text"]


def test_longitude_first_is_refused_even_through_a_pattern(command, lines, tmp_path):
    (tmp_path / "a.csv").write_text("lon,lat\n-74.0,40.7\n-73.0,40.7\n")
    job = f"run a.csv --metric haversine --k 1 {ALL} --features"
    for features in ("lon,lat", "'*'"):
        assert "in the order lat,lon" in command(f"{job} {features}").errors[0]
    command(f"{job} lat,lon")
    assert lines("out.jsonl")[0]["radius_bound"] == pytest.approx(84.3, abs=0.05)


def test_serial_dates_name_the_flag_that_reads_them(command, lines, tmp_path):
    (tmp_path / "a.csv").write_text("x,t\n1,45364.5\n")
    job = f"run a.csv --features x --time t --k 1 {ALL}"
    assert "--time-unit excel" in command(job).errors[0]
    command(f"{job} --time-unit excel")
    assert lines("out.jsonl")[0]["centers"][0]["timestamp"] == "2024-03-13T12:00:00Z"
