"""`balance` in a job: the command on files and on a pipe, `FairCenters`, and YAML."""

import csv
import json
from collections import Counter
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.yaml import yaml_transform

import beam_fkc.yaml
from beam_fkc import FairCenters, FairCenterSketch, Summary, UsageError
from beam_fkc._cli.command import main
from beam_fkc.io import read_summaries
from tests.transforms import support

BALANCE = {"sex": {"F": 2, "M": (1, 3)}, "age": "proportional"}
RULES = "--balance sex=F=2,sex=M=1:3 --balance age=proportional"
WINDOWS = "--features x,y --time t --time-unit s --id id --window 60s --every 60s"
JOB = f"{WINDOWS} {RULES} --k 4"


@pytest.fixture
def people(command):
    rng, rows = np.random.default_rng(0), np.arange(180)
    table = pd.DataFrame(rng.normal(size=(180, 2)).round(3), columns=["x", "y"])
    table = table.assign(t=rows, id=rows, age=rng.choice(["a/b", "c=d", "e"], 180))
    table = table.assign(sex=np.where(rows < 120, rng.choice(["F", "M"], 180), "M"))
    table = table.assign(ok=rng.random(180) < 0.7, key=rows % 2)
    table.to_csv("people.csv", index=False)
    return table


def as_lines(table):
    return table.to_json(orient="records", lines=True).encode()


def by_library(table, **options):
    summaries = []
    for start in range(0, len(table), 60):
        sketch, rows = (
            FairCenterSketch(k=4, window="60s", balance=BALANCE, **options),
            table[start : start + 60],
        )
        sketch.update_many(rows[["x", "y"]], rows, rows.t, rows.id, rows.ok)
        summaries.append(sketch.query(now=start + 60))
    return summaries


def same(summaries, expected):
    found = list(map(Summary.from_dict, summaries))
    return found == expected and [s.quotas for s in found] == [s.quotas for s in expected]


@pytest.mark.parametrize("output", ["out.jsonl", "out.avro"])
@pytest.mark.usefixtures("sketched")
def test_files_give_the_librarys_answer(command, people, output):
    done = command(f"run people.csv {JOB} --eligible ok --outliers 1 --output {output}")
    summaries = list(read_summaries(output))
    assert same(summaries, by_library(people, outliers=1))
    assert [s["shortfall"] for s in summaries] == [{}, {}, {"sex=F": 2, "sex=M": -1}]
    assert summaries[0]["options"]["balance"] == json.loads(json.dumps(BALANCE))
    assert "1 summary misses the balance" in done.stderr


@pytest.mark.usefixtures("sketched")
def test_a_pipe_and_the_transform_give_the_librarys_answer(piped, lines, people):
    piped(f"{JOB} --eligible ok --output out.jsonl", as_lines(people))
    assert same(lines("out.jsonl"), expected := by_library(people))
    records = [*people.to_dict("records"), {"x": 1, "y": 2, "t": 3, "id": 999, "sex": "F", "ok": 1}]
    job = {"group": None, "quotas": None, "window": "60s", "every": "60s", "eligible": "ok"}
    found = support.run(records, **job, balance=BALANCE, k=4)
    assert same(found.summaries, expected)
    assert [reject["reason"].split()[:3] for reject in found.rejected] == [["age", "is", "missing"]]
    assert found.counters["unbalanced"] == 1


@pytest.mark.parametrize("more", ["--shards 3", "--sticky 0.2 --typical 0.1", "--key key"])
def test_other_options_keep_the_quotas(command, lines, people, more):
    flags = JOB.replace("--every 60s", "--every 20s")
    assert command(f"run people.csv {flags} {more} --output out.jsonl").status == 0
    for summary in lines("out.jsonl"):
        chosen = people.loc[[int(center["id"]) for center in summary["centers"]]]
        loads = Counter(f"{name}={value}" for name in BALANCE for value in chosen[name])
        for name, high in summary["quotas"].items():
            low, miss = summary["quota_lows"].get(name, high), summary["shortfall"].get(name, 0)
            assert np.clip(loads[name], low, high) - loads[name] == miss
        assert len(chosen) == 4


def test_rows_a_quota_file_and_a_config_ask_the_same(command, people):
    Path("q.csv").write_text("feature,value,min,max,min_flex\nsex,F,2,2,0\n,,,,\nsex,M,1,3,0\n")
    Path("job.toml").write_text('balance = {sex = {F = 2, M = [1, 3]}, age = "proportional"}')
    run, outputs = f"run people.csv {WINDOWS} --k 4 --output out.csv", set()
    for rules in RULES, "--balance q.csv --balance age=proportional", "--config job.toml":
        assert command(f"{run} {rules}").status == 0
        outputs.add(Path("out.csv").read_text())
    [text] = outputs
    assert Counter(row["group"][0] for row in csv.DictReader(text.splitlines())) == {"F": 4, "M": 8}
    assert command(f"{run} --balance q.csv".replace("out.csv", "q.csv")).status == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("category,name,min\nsex,F,1\n", "needs the columns attribute, value, least and most"),
        ("category,name,min,max\n", "has no quotas"),
        ("category,name,min,max\nsex,F,1,2\nsex,M,3,2\n", "row 1"),
        ("category,name,min,max\nsex,F,1,\n", "must be whole numbers"),
        ("category,feature,min,max\nsex,F,1,2\nsex,F,1,2\n", "names sex=F twice"),
        ("category,name,min,max\n,F,1,2\n", "needs both an attribute and a value"),
    ],
)
def test_a_bad_quota_file_is_refused(command, people, text, words):
    Path("q.csv").write_text(text)
    done = command(f"run people.csv {WINDOWS} --k 4 --balance q.csv --output out.csv")
    assert (done.status, words in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (RULES, "--balance needs --k"),
        (f"{RULES} --k 4 --group sex", "takes the place of --group"),
        (f"{RULES} --k 4 --max-points 99", "cannot be combined with max_points"),
        (f"{RULES} --k 4 --balance age=e=1", "gives 'age' two rules"),
        ("--k 4 --balance sex=2", "ATTRIBUTE=VALUE=N"),
        ("--k 4 --balance sx=equal", "no column 'sx'"),
        ("--k 4 --balance key=1=1,key=1.0=2", "names key=1 twice"),
        ("--k 4 --balance sex=f=0:1", "the data has 'F'"),
        ("--k 4 --balance sex=f=0:1 --direct_num_workers 1 --job_name j", "the data has 'F'"),
    ],
)
def test_a_mistake_is_named(command, people, flags, words):
    done = command(f"run people.csv {WINDOWS} {flags} --output out.jsonl")
    assert (done.status, words in done.stderr, Path("out.jsonl").exists()) == (2, True, False)


def test_values_are_spelled_as_records_are_and_a_stream_tells_of_twins(piped, lines, people):
    rules = "--balance ok=true=1,key=1.0=3,sex=f=0:1"
    done = piped(f"{WINDOWS} --k 4 {rules} --output out.jsonl", as_lines(people))
    for summary in lines("out.jsonl"):
        assert summary["quotas"] == {"ok=True": 1, "key=1": 3, "sex=f": 1}
        assert not summary["shortfall"]
    assert "sex=f, which does not count the value 'F'" in done.stderr
    assert "values of 'sex' with a quota but no record" in done.stderr


def test_state_depends_on_the_attributes_but_not_on_the_quotas(piped, lines, people, capfd):
    stored = f"{WINDOWS} --state state --output out.jsonl".replace("window 60s", "window 120s")
    rest = as_lines(people[100:120])
    assert piped(f"{stored} {RULES} --k 4", as_lines(people[:100])).status == 0
    assert main(["inspect", "state", "--json"]) == 0
    settings = json.loads(capfd.readouterr().out)["settings"]
    assert (settings["balance"], settings["k"]) == (["sex", "age"], 4)
    [error] = piped(f"{stored} --balance age=equal,sex=equal --k 4", rest).errors
    assert 'balance was ["sex","age"]' in error
    assert piped(f"{stored} --balance sex=F=3,age=e=3 --k 3 --drain", rest).status == 0
    before, after = lines("out.jsonl")[:2]
    assert (before["count"], before["quotas"]["sex=F"], after["count"]) == (60, 2, 120)
    assert [center["group"] for center in after["centers"]] == ["F/e"] * 3


def test_the_transform_refuses_what_does_not_go_with_a_balance():
    job = {"features": "x", "window": "all", "k": 4, "balance": BALANCE}
    for name, value in ("group", "g"), ("quotas", {"a": 1}), ("quotas_by_key", {"u": {"a": 1}}):
        with pytest.raises(ValueError, match=f"balance cannot be combined with {name}:"):
            FairCenters(**job, key="key", **{name: value})
    with pytest.raises(UsageError, match="balance has a name that YAML read as false"):
        beam_fkc.yaml.FairCenters(**job | {"balance": {"smokes": {False: 1}}})


@pytest.mark.slow
def test_yaml_takes_a_balance():
    config = "{features: [x], k: 2, window: all, balance: {sex: equal, age: {7: [2, 3]}}}"
    step = yaml_transform.YamlTransform(
        f"type: FairCenters\nconfig: {config}", {"FairCenters": beam_fkc.yaml.FairCenters}
    )
    rows = [beam.Row(x=float(n), sex="FM"[n % 2], age=7 + n // 2) for n in range(6)]
    with support.pipeline() as pipeline:
        groups = pipeline | beam.Create(rows) | step | beam.Map(lambda row: row.group)
        assert_that(groups, equal_to(["F/7", "M/7"]))
