"""`beam-fkc select` gives the rows that `select` gives, as the file had them."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from beam_fkc import select
from beam_fkc._cli.command import main
from tests.library.test_any_table import PEOPLE


@pytest.fixture(autouse=True)
def people(command):
    PEOPLE.to_csv("people.csv", index=False)


def chosen(path="out.csv"):
    read = {".csv": pd.read_csv, ".parquet": pd.read_parquet}[Path(path).suffix]
    return read(path)[["name", "cluster_size"]].to_numpy().tolist()


def expected(**keywords):
    return select(PEOPLE, **keywords)[["name", "cluster_size"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("in.csv", lambda path: PEOPLE.to_csv(path)),
        (
            "in.csv",
            lambda path: PEOPLE.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA"),
        ),
        ("in.parquet", lambda path: PEOPLE.to_parquet(path)),
        (
            "in.jsonl",
            lambda path: PEOPLE.to_json(path, orient="records", lines=True, date_format="iso"),
        ),
    ],
)
def test_k_is_the_only_flag_that_it_needs(command, name, save):
    save(name)
    assert command(f"select {name} --k 8 --output out.parquet").status == 0
    assert chosen("out.parquet") == expected(k=8)


def test_rows_are_written_as_they_came(command):
    Path("in.csv").write_text("code,size\n007,1.50\n008,1.60\n009,1.70\n010,9e0\n")
    command("select in.csv --k 2 --output out.csv")
    assert Path("out.csv").read_text() == "code,size,cluster_size\n008,1.60,3\n010,9e0,1\n"


def test_without_an_output_it_prints_a_table(capfd):
    Path("in.csv").write_text(
        'note,size\nfirst,1\n"two\nlines\x1b",2\nthird,3\n' + "x" * 30 + ",90\n"
    )
    assert main(["select", "in.csv", "--k", "2"]) == 0
    assert capfd.readouterr().out.splitlines() == [
        "                    note  size  cluster_size",
        "              two lines      2             3",
        "xxxxxxxxxxxxxxxxxxxxx...    90             1",
    ]


@pytest.mark.parametrize("columns", [list(PEOPLE), ["work", "member"], ["age", "pay"]])
def test_the_flags_that_it_gives_can_be_pasted_back(command, columns):
    PEOPLE[columns].rename(columns={"pay": "pay, in $"}).to_csv("in.csv", index=False)
    said = command("select in.csv --k 8 --output out.csv").stderr.splitlines()
    [flags] = [line.removeprefix("used ") for line in said if line.startswith("used ")]
    again = command(f"select in.csv --k 8 --output again.csv {flags}")
    assert Path("again.csv").read_bytes() == Path("out.csv").read_bytes()
    assert "used" not in again.stderr


def test_it_takes_the_questions_of_select(command):
    command("select people.csv --k 6 --group work --quota equal --outliers 2 --output out.csv")
    assert chosen() == expected(k=6, group="work", quotas="equal", outliers=2)
    command("select people.csv --k 4 --eligible member --fixed out.csv --output more.csv")
    first = pd.read_csv("out.csv")
    assert chosen("more.csv") == expected(k=4, eligible="member", fixed=first)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("people.csv", 2, "missing --k"),
        ("--k 2", 2, "missing FILE"),
        ("- --k 2", 2, "`beam-fkc run` takes a pipe"),
        ("people.csv --k 2 --featurs age", 2, "did you mean --features?"),
        ("people.csv --quota a=1", 2, "--quota needs --group"),
        ("people.csv --k 2 --output people.csv", 2, "would overwrite an input"),
        ("people.csv --k 2 --report out.csv", 2, "must end in .html"),
        ("people.csv --k 2 --on-missing skip", 2, "--on-missing"),
        ("people.csv --group work --quota Own=1 --output out.csv", 2, "'own'"),
        (
            "people.csv --k 2 --features pay",
            1,
            "row 0 (counting from 0): pay is empty: give --on-m",
        ),
    ],
)
def test_a_mistake_gets_one_line(command, flags, status, message):
    outcome = command(f"select {flags}")
    [error] = outcome.errors
    assert (outcome.status, message in error) == (status, True), error
    assert not Path("out.csv").exists()


@pytest.mark.parametrize("line", ["select", "run --window all"])
def test_a_feature_that_drowns_the_others_is_named(command, line):
    PEOPLE.dropna().to_csv("in.csv", index=False)
    line += " in.csv --k 3 --features age,pay --output out.csv"
    assert "warning: 'pay' varies at least" in command(line).stderr
    assert "warning" not in command(f"{line} --scale standard").stderr


def test_a_job_may_say_that_x_is_its_latitude(command, lines):
    Path("in.csv").write_text("x,y\n60,10\n60,11\n")
    line = "run in.csv --features x,y --metric haversine --k 1 --window all --output out.jsonl"
    assert "which of 'x' and 'y' is the latitude?" in command(line).errors[0]
    command(f"{line} --latitude-first")
    assert lines("out.jsonl")[0]["radius_bound"] == pytest.approx(55.6, abs=0.1)


def test_the_rows_of_an_array_get_their_numbers(command):
    np.save("in.npy", [[0.0, 0.0], [1.0, 1.0], [2.0, 2.0]])
    command("select in.npy --k 1 --output out.csv")
    assert pd.read_csv("out.csv")[["row", "cluster_size"]].to_numpy().tolist() == [[1, 3]]


def test_it_draws_a_page(command):
    assert command("select people.csv --k 3 --output out.csv --report out.html").status == 0
    page = Path("out.html").read_text("utf-8")
    assert all(f'"{name}"' in page for name, _ in chosen())


@pytest.mark.slow
def test_it_imports_neither_beam_nor_pandas():
    words = shlex.split("-X importtime -m beam_fkc select people.csv --k 3")
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)
    assert len(done.stdout.splitlines()) == 4
    assert "apache_beam" not in done.stderr
    assert "pandas.core" not in done.stderr


@pytest.mark.slow
def test_bins_are_written_to_parquet(command):
    """Arrow cannot read this file in a process that has used pandas, so it takes a new one."""
    table = pd.DataFrame({"x": [1, 15, 16]}).assign(bin=lambda t: pd.cut(t.x, [0, 10, 20]))
    table.to_feather("in.feather")
    line = "select in.feather --features x --k 2 --output out.parquet"
    subprocess.run([sys.executable, "-m", "beam_fkc", *line.split()], check=True)
    assert pd.read_parquet("out.parquet")["bin"].tolist() == table["bin"][:2].tolist()


@pytest.mark.parametrize("negative", ["({}.5)", "{}.5-"])
def test_an_accountants_signs_are_named(command, negative):
    rows = (f"{n * n}.5,{negative.format(n) if n % 3 else n}\n" for n in range(30))
    Path("in.csv").write_text("x,profit\n" + "".join(rows))
    said = command("select in.csv --k 2 --output out.csv").stderr
    assert "'profit' (negative numbers written as" in said
