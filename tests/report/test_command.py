import random
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from beam_fkc import select
from beam_fkc._report import points, summaries
from beam_fkc._report.page import table_page
from beam_fkc.io import read_summaries
from tests.report.support import center, data_of, summary, write

COLUMNS = "--features x,y --group g --key k --time t --time-unit s"


@pytest.fixture
def records(command):
    """Shuffled. The n-th point in time has x = t = n, and the key that n's parity gives."""
    rows = [{"x": n, "y": n % 7, "g": "ab"[n % 3 % 2], "k": n % 2, "t": n} for n in range(120)]
    random.Random(0).shuffle(rows)
    write("in.jsonl", rows)


@pytest.mark.usefixtures("records")
@pytest.mark.parametrize(
    ("window", "output"),
    [("40s --every 20s", "s.avro"), ("20pts --every 10pts", "s.jsonl"), ("all", "s.jsonl")],
)
def test_a_sample_is_of_its_own_key_and_window(command, monkeypatch, window, output):
    monkeypatch.setattr(points, "PER_WINDOW", 15)
    assert command(f"run in.jsonl {COLUMNS} --k 2 --window {window} --output {output}").status == 0
    done = command(f"report {output} --output r.html --input in.jsonl")
    page = data_of("r.html")
    assert (done.status, page["notes"]) == (0, [])
    assert [key["name"] for key in page["keys"]] == ["0", "1"]
    for key in page["keys"]:
        own = range(int(key["name"]), 120, 2)
        for shown in key["windows"]:
            if shown["end"]:
                end = np.datetime64(shown["end"][:-1], "s").astype(int)
                inside = {n for n in own if end - 40 <= n < end}
            else:
                inside = set(own[: shown["position"]][-shown["count"] :])
            drawn = {key["points"]["x"][row] for row in shown["sample"]}
            assert drawn <= inside
            assert len(drawn) == min(15, len(inside))
            assert {row[0] for row in shown["centers"]} <= inside


@pytest.mark.usefixtures("records")
def test_an_input_that_is_not_the_runs_is_noted(command):
    write("s.jsonl", [summary([center("a", [0, 0])], key="0", position=500)])
    done = command(f"report s.jsonl --output r.html --input in.jsonl {COLUMNS}")
    assert "count differs" in done.stderr
    assert "count differs" in data_of("r.html")["notes"][-1]


def test_too_many_summaries_are_thinned_and_keys_can_be_chosen(command, monkeypatch):
    monkeypatch.setattr(summaries, "MAX_SUMMARIES", 6)
    write("s.jsonl", [summary(key=k, position=n) for k in "abcdefgh" for n in range(10, 22)])
    assert "6 of 96 summaries" in command("report s.jsonl --output r.html").stderr
    assert [len(key["windows"]) for key in data_of("r.html")["keys"]] == [1] * 6
    command("report s.jsonl --output r.html --only-key h")
    [key] = data_of("r.html")["keys"]
    assert [shown["position"] for shown in key["windows"]] == [11, 13, 15, 17, 19, 21]


def test_the_projection_keeps_the_distances_of_points_on_a_plane(command):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(9, 2)) @ rng.normal(size=(2, 5)) + 100
    write("s.jsonl", [summary([center("a", vector) for vector in vectors.tolist()])])
    command("report s.jsonl --output r.html")
    flat = np.array([row[:2] for row in data_of("r.html")["keys"][0]["windows"][0]["centers"]])
    distances = [np.linalg.norm(each - each[0], axis=1) for each in (flat, vectors)]
    np.testing.assert_allclose(*distances)


@pytest.mark.usefixtures("records")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("s.jsonl", "missing --output"),
        ("s.jsonl --output s.jsonl", "must end in .html"),
        ("s.jsonl --output link.html", "would overwrite an input"),
        ("s.jsonl --output r.html --inptu in.jsonl", "did you mean --input"),
        ("s.jsonl --output r.html --input in.jsonl --group g --time t", "needs the --features"),
        ("s.jsonl --output r.html --input in.jsonl --features x,y --group g", "needs --time"),
        (f"s.jsonl --output r.html --input in.jsonl {COLUMNS}", "no record of --input"),
        ("s.jsonl --output r.html --key k", "describes --input"),
        ("s.jsonl --output r.html --only-key z", "no summary has the key 'z'"),
        ("absent.jsonl --output r.html", "absent.jsonl"),
        ("in.jsonl --output r.html", "in.jsonl"),
    ],
)
def test_a_mistake_is_one_message_and_changes_no_file(command, flags, message):
    edges = {"window_start": "1970-01-01T00:00:00Z", "window_end": "1970-01-01T00:01:00Z"}
    write("s.jsonl", [summary([center("a", [0, 0])], position=None, **edges)])
    Path("link.html").symlink_to("s.jsonl")
    Path("r.html").write_text("an older page")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = command(f"report {flags}")
    [error] = done.errors
    assert done.status != 0
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    done = command("report s.jsonl --output r.html")
    assert done.status == 2
    assert "beam-fkc[report]" in done.errors[0]


@pytest.mark.parametrize("output", ["s.jsonl", "s.avro"])
def test_counts_that_start_afresh_stay_apart_and_in_order(command, output):
    times = [0, 60, 60, 14_400, 14_460, 14_460, 30_000]
    write("in.jsonl", [{"x": n, "y": 0, "g": "a", "k": 0, "t": t} for n, t in enumerate(times)])
    flags = f"{COLUMNS} --k 1 --window 2pts --every 2pts --forget-after 1h"
    assert command(f"run in.jsonl {flags} --output {output}").status == 0
    assert [s["position"] for s in read_summaries(output)] == [2, 3, 2, 3, 1]
    assert command(f"report {output} --output r.html --input in.jsonl {COLUMNS}").status == 0
    (key,) = data_of("r.html")["keys"]
    drawn = [[key["points"]["x"][row] for row in window["sample"]] for window in key["windows"]]
    assert drawn == [[0, 1], [1, 2], [3, 4], [4, 5], [6]]


@pytest.fixture
def made_from(command):
    """Writes an input, and a summary of it that records these fields."""

    def make(**recorded):
        write("in.jsonl", [{"x": n, "y": n + 0.1, "c": "u", "v": [n, 1]} for n in range(10)])
        more = [1.0] * ("c=u" in recorded.get("features", ()))
        write("s.jsonl", [summary([center("", [n, n + 0.1, *more]) for n in (2, 7)], **recorded)])

    return make


XY = {"features": ["x", "y"], "metric": "manhattan"}
XYC = {"features": ["x", "y", "c=u"], "metric": "euclidean"}


@pytest.mark.parametrize(
    ("recorded", "flags", "message"),
    [
        (XY, "--features y,x", "another order than the run's: 'x', 'y'"),
        (XY, "--features y,x --input in.jsonl", "another order than the run's: 'x', 'y'"),
        (XYC, "--features y,x", "another order than the run's: 'x', 'y'"),
        (XY, "--features v --input in.jsonl", "the run's were 'x', 'y'"),
        (XY, "--features x", "the run's were 'x', 'y'"),
        (XYC, "--input in.jsonl", "any --categorical"),
        (XY, "--metric angular", "the run's was manhattan"),
    ],
)
def test_features_or_a_metric_other_than_the_runs_are_refused(
    command, made_from, recorded, flags, message
):
    made_from(**recorded)
    done = command(f"report s.jsonl --output r.html {flags}")
    assert (done.status, message in done.errors[0], Path("r.html").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("recorded", "flags", "features", "metric"),
    [
        (XY, "--input in.jsonl", ["x", "y"], "manhattan"),
        (XY, "--features '*'", ["x", "y"], "manhattan"),
        (XY, "--features 'y*,x*' --input in.jsonl", ["x", "y"], "manhattan"),
        (XYC, "--features x,y", ["x", "y", "c=u"], "euclidean"),
        (XYC, "--input in.jsonl --categorical c", ["x", "y", "c"], "euclidean"),
        ({}, "--input in.jsonl --features x,y --metric haversine", ["x", "y"], "haversine"),
        ({"metric": "the function f"}, "", ["x0", "x1"], "the function f"),
    ],
)
def test_the_page_knows_the_runs_features_and_metric(
    command, made_from, recorded, flags, features, metric
):
    made_from(**recorded)
    assert command(f"report s.jsonl --output r.html {flags}").status == 0
    page = data_of("r.html")
    assert (page["features"], page["run"]["metric"]) == (features, metric)
    assert ["record no scale" in note for note in page["notes"]] == [True] * (metric != "haversine")
    assert page["sampled"] == ("--input" in flags)


def test_an_array_names_its_axes_and_mixed_runs_name_none(command):
    one = summary([center("a", [0, 1])], features=["v"], metric="angular")
    write("s.jsonl", [one])
    command("report s.jsonl --output r.html")
    assert data_of("r.html")["keys"][0]["axes"] == ["v[0]", "v[1]"]
    write("s.jsonl", [one, one | XY])
    assert "different features or metrics" in command("report s.jsonl --output r.html").stderr
    page = data_of("r.html")
    assert (page["keys"][0]["axes"], page["run"]) == (["x0", "x1"], {})


WIDE = [f"f{n}" for n in range(7)]


@pytest.fixture
def wide(command):
    """Runs a job on seven features, a category and two columns that could each be the group."""
    rows = [
        {name: (n * (m + 2)) % 11 * 10**m + 0.5 for m, name in enumerate(WIDE)}
        | {"c": "uw"[n % 2], "g": str(2 + n % 2 * 8), "h": "pq"[n % 3 % 2], "name": f"r{n}", "t": n}
        for n in range(12)
    ]
    write("in.jsonl", rows)
    flags = "--features 'f*' --categorical c --group g --id name --time t --time-unit s --keep '*'"
    run = f"run in.jsonl {flags} --scale standard --k 4 --window 1h --every 1h --output s.jsonl"
    assert command(run).status == 0
    return {row["name"]: row for row in rows}


@pytest.mark.parametrize("flags", ["", "--group G --scale standard --categorical c --timezone UTC"])
def test_the_summaries_alone_say_what_was_run(command, wide, flags):
    assert command(f"report s.jsonl --output r.html --input in.jsonl {flags}").status == 0
    page = data_of("r.html")
    assert (page["features"], page["kept"], page["notes"]) == ([*WIDE, "c"], ["h"], [])
    assert (page["groups"], page["run"]["window"], page["run"]["id"]) == (["2", "10"], "1h", "name")
    [key] = page["keys"]
    for *_, name, _, _, _, values in key["windows"][0]["centers"]:
        assert values == [str(wide[name][column]) for column in page["features"]]
    # Unscaled, the last feature would be all of the first component.
    assert np.ptp(key["points"]["x"]) < 10


@pytest.mark.usefixtures("wide")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--group h", "--group is not as in the run, since the run's was g"),
        ("--key h", "the run had none"),
        ("--time f0", "the run's was t"),
        ("--scale f0=2", "--scale is not as in the run"),
        ("--categorical h", "the run's was c"),
        ("--features f0,f1", "the run's were"),
    ],
)
def test_a_flag_that_would_draw_another_run_is_refused(command, flags, message):
    done = command(f"report s.jsonl --output r.html --input in.jsonl {flags}")
    assert (done.status, message in done.errors[0]) == (2, True)


@pytest.mark.usefixtures("wide")
def test_older_summaries_refuse_a_group_that_none_of_their_centers_has(command):
    write("old.jsonl", [each | {"options": {}} for each in read_summaries("s.jsonl")])
    flags = "--input in.jsonl --categorical c --time t --time-unit s --scale standard --group"
    assert command(f"report old.jsonl --output r.html {flags} g").status == 0
    assert "the --group" in command(f"report old.jsonl --output r.html {flags} h").errors[0]


@pytest.mark.usefixtures("wide")
def test_runs_that_differ_in_their_columns_are_noted(command):
    [first] = read_summaries("s.jsonl")
    write("s.jsonl", [first, first | {"options": first["options"] | {"group": "h"}}])
    assert "differ in --group" in command("report s.jsonl --output r.html").stderr


def test_the_input_is_spelled_as_the_runs_quotas_were(command):
    Path("in.csv").write_text("x,g\n1,1\n2,2.0\n3,1.0\n")
    command("run in.csv --features x --group g --quota 1.0=1 --window all --output s.jsonl")
    assert command("report s.jsonl --output r.html --input in.csv").status == 0
    assert data_of("r.html")["groups"] == ["1.0", "2"]


@pytest.mark.usefixtures("command")
def test_the_page_of_a_table():
    table = pa.table({"name": [*"abcde"], "x": [0, 1, 2, 50, 1000], "g": [10, 10, 10, 2, 2]})
    options = {"group": "g", "quotas": {10: 1, 2: (0, 1)}, "k": 2, "outliers": 1}
    rows, summary = select(table, "x", size_column=None, return_summary=True, **options)
    Path("r.html").write_bytes(table_page("t.csv", summary, table, rows))
    page = data_of("r.html")
    [key] = page["keys"]
    [shown] = key["windows"]
    assert (page["kept"][0], page["features"], shown["count"]) == ("name", ["x"], 5)
    assert [point[6]["0"] for point in shown["centers"] + shown["outliers"]] == [*"bde"]
    assert key["points"]["x"] == table["x"].to_pylist()
