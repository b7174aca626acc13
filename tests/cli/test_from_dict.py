"""A job's summary measures rows as the job did, or says what it does not record."""

import json
from pathlib import Path

import fastavro
import numpy as np
import pandas as pd
import pytest

from beam_fkc import Summary, UsageError
from beam_fkc.io import read_summaries

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": RNG.uniform(0, 80, 40).round(3),
        "y": RNG.uniform(0, 1, 40).round(3),
        "v": RNG.normal(size=(40, 3)).round(3).tolist(),
        "c": RNG.choice(["u", "w=1"], 40),
        "c=z": RNG.integers(0, 2, 40),
        "g": RNG.choice(["a", "b"], 40),
        "t": range(40),
    }
)
SINCE_4 = ("k", "quota_lows", "fixed", "cluster_size_error", "features", "metric")
MIXED = "--features x,y --categorical c --scale x=0.01"


@pytest.fixture
def run(command):
    """Returns a job's only summary, and the distance that the job gave each row."""

    def summarise(flags, output="s.jsonl"):
        TABLE.to_json("in.jsonl", orient="records", lines=True)
        Path("places.csv").write_text("x,y,c\n40,0.5,u\n")
        flags += f" --k 3 --window all --labels labels.csv --output {output}"
        assert command(f"run in.jsonl {flags}").status == 0
        [summary] = read_summaries(output)
        return summary, pd.read_csv("labels.csv").sort_values("id").distance

    return summarise


def older(summary, *more):
    return {n: v for n, v in summary.items() if n not in ("late", "scale", "options", *more)}


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("output", ["s.jsonl", "s.avro"])
@pytest.mark.parametrize(
    "flags",
    [
        f"{MIXED} --fixed places.csv --metric manhattan",
        "--features x,y --scale standard --outliers 2",
        "--features y,x --metric haversine",
        "--features v --categorical c --scale minmax",
        "--features v --metric angular",
        "--features x,c=z --categorical c",
        "--features x --scale x=2",
    ],
)
def test_assign_gives_the_jobs_own_distances(run, flags, output):
    summary, distances = run(flags, output)
    np.testing.assert_allclose(Summary.from_dict(summary).assign(TABLE)[1], distances)


def test_every_field_comes_along_from_json_and_from_bare_avro(run):
    flags = f"{MIXED} --group g --quota a=0:2 b=1:9 --time t --time-unit s --fixed places.csv"
    record, _ = run(f"{flags} --cluster-sizes", "s.avro")
    summary = Summary.from_dict(json.loads(json.dumps(record)))
    assert (summary.count, summary.scale) == (40, {"x": 0.01, "y": 1})
    assert summary.quotas == {"a": (0, 2), "b": (1, 9)}
    assert [center.timestamp for center in summary.centers] == summary.to_frame().id.tolist()
    assert sum(summary.to_frame().cluster_size) + sum(summary.fixed_sizes) == 40
    with open("s.avro", "rb") as file:
        assert Summary.from_dict(next(fastavro.reader(file))) == summary
    assert record["options"] == {
        "window": "all",
        "group": "g",
        "time": "t",
        "time_unit": "s",
        "categorical": {"c": ["u", "w=1"]},
    }


def test_an_older_summary_needs_what_it_does_not_record(run):
    summary, distances = run(MIXED)
    fourth, third = older(summary), older(summary, *SINCE_4)
    job = {"scale": {"x": 0.01}, "categorical": {"c": ["u", "w=1"]}}
    named = {"features": ["x", "y"], "metric": "euclidean"}
    for record, given in (fourth, job | {"categorical": "c"}), (third, job | named), (summary, job):
        np.testing.assert_allclose(Summary.from_dict(record, **given).assign(TABLE)[1], distances)
    for record, given, message in [
        (fourth, {}, "give categorical= and scale= as the job had"),
        (fourth, job | {"categorical": "d"}, "no categorical column 'd'"),
        (third, job, "give features= and metric="),
        (third, named | {"scale": None}, "vectors have 4 numbers"),
        (summary, {"scale": None}, "scale= is not the job's"),
        (summary, {"features": ["y", "x"]}, "features= is not the job's"),
        (summary, {"metric": "manhattan"}, "metric= is not the job's"),
        ({"x": 1}, {}, "no summary of a job"),
    ]:
        with pytest.raises(UsageError, match=message):
            Summary.from_dict(record, **given)


def test_a_function_must_be_given_again_and_vectors_must_be_there(run):
    def doubled(a, b):
        return 2 * abs(a[0] - b[0])

    summary, _ = run("--features x")
    summary["metric"] = "the function doubled"
    with pytest.raises(UsageError, match="give the function itself"):
        Summary.from_dict(summary)
    assert "the function doubled" in Summary.from_dict(summary, metric=doubled)._repr_html_()
    with pytest.raises(UsageError, match="no vectors"):
        Summary.from_dict(run("--features x --no-vectors")[0])
