"""`beam-fkc select` takes a matrix, candidates, weights, a radius and a balance from files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.library.test_sites_and_panels import MINUTES, PEOPLE, SITES

MATRIX = "select minutes.csv --metric precomputed --output out.csv"


@pytest.fixture(autouse=True)
def files(command):
    MINUTES.to_csv("minutes.csv")
    SITES.to_csv("sites.csv", index=False)


def written():
    return Path("out.csv").read_text().split()


@pytest.mark.parametrize(
    "names", [MINUTES.index, pd.Index([10001, 10007, 10002, 10009], name="tract")]
)
def test_a_matrix_has_names_in_its_first_column(command, names):
    MINUTES.set_axis(names).to_csv("minutes.csv")
    assert command(f"{MATRIX} --radius 4").status == 0
    assert written() == ["site,cluster_size", "Mill,2", "Quay,2"]


def test_a_matrix_may_be_an_array(command):
    np.save("minutes.npy", MINUTES.to_numpy())
    assert command("select minutes.npy --metric precomputed --k 2 --output out.csv").status == 0
    assert written() == ["site,cluster_size", "0,2", "2,2"]


def test_the_rows_that_come_out_are_the_candidates(command):
    MINUTES.assign(people=[50, 0.5, 20, 30]).to_csv("minutes.csv")
    Path("open.csv").write_text("name\nMill\n")
    flags = "--candidates sites.csv --fixed open.csv --sample-weight people --outliers 1%"
    assert command(f"{MATRIX} {flags} --radius 3").status == 0
    assert written() == ["owner,name,cluster_size", "town,Quay,50"]


def test_a_bad_cost_is_named_by_its_file(command):
    MINUTES.replace(7, np.nan).to_csv("minutes.csv")
    [error] = command(f"{MATRIX} --k 1").errors
    assert "minutes.csv" in error
    assert "the cost to site 'Park' is missing" in error


def test_the_candidates_are_not_overwritten(command):
    assert command("select minutes.csv --k 1 --candidates sites.csv --output sites.csv").errors
    assert pd.read_csv("sites.csv").equals(SITES)


def test_a_balance_comes_from_flags_and_from_a_file(command):
    PEOPLE.to_csv("people.csv", index=False)
    Path("quotas.csv").write_text("feature,value,min,max\nband,1,3,3\nband,2,0,0\n")
    flags = "--k 6 --balance sex=equal --balance quotas.csv --output out.csv"
    assert command(f"select people.csv {flags}").status == 0
    panel = pd.read_csv("out.csv")
    assert (sorted(panel.band), sorted(panel.sex)) == ([1, 1, 1, 3, 3, 3], [*"FFFMMM"])


def test_a_pair_that_cannot_be_combined_is_refused_before_a_file_is_opened(command):
    [error] = command("select absent.csv --k 2 --balance sex=equal --group band").errors
    assert "balance cannot be combined with group" in error
