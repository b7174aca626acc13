"""The guard against formulas tells how many cells it changed, and can be left off."""

import csv
import json
from pathlib import Path

import pytest

RUN = "run in.csv --features x --id id --k 1 --window all --output o.csv"


def ids(path):
    with open(path, newline="") as file:
        return [row["id"] for row in csv.DictReader(file)]


@pytest.fixture(autouse=True)
def table(command):
    Path("in.csv").write_text("id,x\n-aB3,1\n")


def test_centers_and_labels_are_counted_together(command):
    assert "3 cells of CSV got an apostrophe" in command(f"{RUN} --labels l.csv").stderr
    assert ids("o.csv") == ids("l.csv") == ["'-aB3"]


def test_raw_csv_has_the_text_as_it_came(command):
    assert "apostrophe" not in command(f"{RUN} --labels l.csv --raw-csv").stderr
    assert ids("o.csv") == ids("l.csv") == ["-aB3"]


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "written"), [("", "'-aB3"), ("--raw-csv", "-aB3")])
def test_a_pipeline_does_the_same(command, flag, written):
    stderr = command(f"{RUN} {flag} --direct_num_workers 2").stderr
    assert (ids("o.csv"), "1 cell of CSV got" in stderr) == ([written], not flag)


@pytest.mark.parametrize(("flag", "written"), [("", "'-aB3"), ("--raw-csv", "-aB3")])
def test_a_live_run_does_the_same(piped, flag, written):
    flags = f"--features x --id id --k 1 --window 1pts --every 1pts --drain --output o.csv {flag}"
    stderr = piped(flags, json.dumps({"id": "-aB3", "x": 1}).encode() + b"\n").stderr
    assert (ids("o.csv"), "1 cell of CSV got" in stderr) == ([written], not flag)
