"""The experiments, run small on synthetic data."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from benchmarks.experiments.break_even import break_even
from benchmarks.experiments.measure import radius
from benchmarks.experiments.streams import blobs, read_streams, rotated
from benchmarks.experiments.studies import Plan, run

pytestmark = pytest.mark.slow

TINY = Plan(
    window=200,
    windows=(100, 200, 5000),
    deltas=(0.5, 4),
    blob_dimensions=(2, 4),
    rotated_dimensions=(3, 8),
    synthetic_rows=500,
    count=5,
    chen_count=1,
    chen_window=200,
)


@pytest.fixture(scope="module")
def results():
    return run([blobs(3, 600)], TINY)


def test_every_study_measures_every_algorithm(results):
    algorithms = results.groupby("study").algorithm.agg(set).to_dict()
    most = {"oblivious", "known range", "compact", "jones"}
    every = most | {"chen"}
    assert algorithms == {"delta": every, "window": every, "blobs": most, "rotated": most}
    assert set(results.window) == {100, 200}
    assert (results.windows == np.where(results.algorithm == "chen", 1, 5)).all()
    assert results.points.between(1, results.window).all()
    assert (results.ratio[results.algorithm == "jones"] == 1).all()
    assert (results.ratio >= 1 / 3).all()  # Jones is within 3 times the optimum.
    assert list(break_even(results).polish) == [False, True]


def test_each_study_gets_a_plot(results, tmp_path):
    pytest.importorskip("matplotlib", reason="the plots need the experiments extra")
    from benchmarks.experiments.plots import plot

    plot(results, tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        f"experiments-{study}" for study in results.study
    }


def test_the_radius_and_the_range_agree_with_brute_force():
    stream = blobs(5, 1500)
    centers, distances = stream.X[::200].copy(), pdist(stream.X)
    assert radius(stream.X, centers) == pytest.approx(cdist(stream.X, centers).min(axis=1).max())
    least, most = stream.distance_range
    assert least == pytest.approx(distances.min())
    assert distances.max() <= most <= 2 * distances.max()


def test_rotation_keeps_distances_and_fills_every_coordinate():
    stream = blobs(3, 100)
    turned = rotated(stream, 15, 100).X
    assert np.count_nonzero(turned) == 1500
    assert pdist(turned) == pytest.approx(pdist(stream.X))


def test_break_even_is_where_the_sketch_wins_for_good():
    common = {"study": "window", "data": "made up", "window": [1000, 2000, 3000, 4000]}
    sketch = {"query_ms": [1, 3, 1, 1], "update_us": 2.0, "update_often_us": 2.5}
    table = pd.concat(
        [
            pd.DataFrame(common | {"algorithm": "oblivious"} | sketch),
            pd.DataFrame(common | {"algorithm": "jones", "query_ms": [2, 2, 3, 4]}),
        ],
        ignore_index=True,
    )
    row = break_even(table.assign(polished_query_ms=table.query_ms)).iloc[0]
    assert (row.query_alone, row.query_every_1000_points) == (3000, 4000)
    assert pd.isna(row.query_once_a_window)


def test_uci_files_are_read_in_their_published_layouts(tmp_path):
    (tmp_path / "Phones_accelerometer.csv").write_text(
        "Index,Arrival_Time,Creation_Time,x,y,z,User,Model,Device,gt\n"
        "0,5,6,1,2,3,a,m,d,stand\n1,5,6,4,5,6,a,m,d,null\n2,5,6,7,8,9,a,m,d,sit\n"
    )
    np.savetxt(tmp_path / "HIGGS.csv.gz", [[0, *range(1, 29)], [1, *range(1, 29)]], delimiter=",")
    np.savetxt(tmp_path / "covtype.data", [[*range(54), 5], [*range(54), 2]], "%d", ",")
    (tmp_path / "higgs.csv.gz").write_text("the full file takes this one's place")
    phones, higgs, covtype = read_streams(tmp_path, rows=2)
    assert phones.X.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert higgs.X[0].tolist() == list(range(22, 29))
    assert covtype.X[0].tolist() == list(range(54))
    assert phones.quotas == higgs.quotas == covtype.quotas == {0: 7, 1: 7}


def test_a_file_in_another_layout_is_refused(tmp_path):
    (tmp_path / "covtype.data").write_text("1,2,3\n")
    with pytest.raises(SystemExit, match="not laid out as UCI's COVTYPE"):
        read_streams(tmp_path, rows=10)
