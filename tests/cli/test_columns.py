"""Nested fields, arrays, patterns, combined groups and scaling, through the whole command."""

import json
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc._limits import MAX_GROUPS

ALL = "--window all --output out.jsonl"
STREAM = "--window 9pts --every 9pts --output out.jsonl"
#: Unscaled, the points part by `big`; scaled, by `small`.
UNITS = "small,big,flat,g\n" + "".join(f"{n % 2},{n * 100},7,a\n" for n in range(20))


def write_lines(records):
    Path("in.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))


def printed(outcome, flag):
    return flag + outcome.stderr.partition(f" is {flag}")[2].splitlines()[0]


def vectors(summaries):
    return sorted(center["vector"] for center in summaries[-1]["centers"])


@pytest.fixture
def piped(command, monkeypatch):
    def run(flags):
        with open("in.jsonl") as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            return command(f"run - {flags} {STREAM}")

    return run


@pytest.mark.parametrize("name", ["in.jsonl", "in.parquet"])
def test_paths_patterns_and_combined_groups(command, lines, name):
    records = [{"pos": {"y": 1, "x": n}, "s": "F", "r": r} for n, r in enumerate(["N/A", "x y"])]
    write_lines(records)
    pq.write_table(pa.Table.from_pylist(records), "in.parquet")
    job = f"run {name} --features '*' --group s,r {ALL}"
    outcome = command(f"{job} --k 2")
    assert "the 2 features are 'pos.y', 'pos.x'" in outcome.stderr
    shared = lines("out.jsonl")
    assert vectors(shared) == [[1, 0], [1, 1]]
    assert shared[0]["quotas"] == {"F/N\\/A": 1, "F/x y": 1}
    assert "groups with" not in command(f"{job} {printed(outcome, '--quota')}").stderr
    assert lines("out.jsonl") == shared
    status = command(f"{job} --quota 'F/x z=1'").stderr
    assert "the quotas name 'F/x z' (did you mean 'F/x y'?)" in status


def test_a_files_commonest_length_is_the_arrays(command, lines):
    arrays = [[9, 9, 9], [0, 0], [1, None], [2, 8]]
    write_lines({"v": v, "g": g} for v, g in zip(arrays, "baca", strict=True))
    job = f"run in.jsonl --features v --group g --k 2 --rejects bad.jsonl {ALL}"
    assert printed(command(f"{job} --scale minmax"), "--scale") == "--scale 'v[0]=0.5,v[1]=0.125'"
    assert vectors(lines("out.jsonl")) == [[0, 0], [2, 8]]
    assert [entry["reason"] for entry in lines("bad.jsonl")] == [
        "in.jsonl, row 0 (counting from 0): v has length 3, not 2",
        "in.jsonl, row 2 (counting from 0): v[1] is null",
    ]


def test_fitted_factors_paste_back_and_centers_keep_their_units(command, lines):
    Path("in.csv").write_text(UNITS + "1e6,0,0,\n")
    job = f"run in.csv --features small,big,flat --group g --k 2 --rejects bad.jsonl {ALL}"
    outcome = command(f"{job} --scale standard")
    assert printed(outcome, "--scale") == "--scale small=2,big=0.00173422,flat=1"
    assert "never vary keep the factor 1: 'flat'" in outcome.stderr
    fitted = lines("out.jsonl")
    assert all(big % 100 == 0 and flat == 7 for _, big, flat in vectors(fitted))
    assert fitted[0]["radius_bound"] < 5
    command(f"{job} {printed(outcome, '--scale')}")
    assert lines("out.jsonl") == fitted


def test_standard_input_takes_them_too(piped, lines):
    write_lines({"e": {"v": v}, "s": s, "r": 1} for v, s in [([0, 0], "F"), ([3, 2], "M")])
    outcome = piped("--features e.v --group s,r --quota F/1=1 X/1=1 --scale e.v[0]=1,e.v[1]=2")
    assert lines("out.jsonl")[0]["radius_bound"] == pytest.approx(5)
    assert "the group 'M/1' has no quota" in outcome.stderr
    assert "a quota but no record: 'X/1'" in outcome.stderr


def test_a_zone_and_the_text_flags_reach_the_reader(command, lines):
    Path("in.csv").write_text("my data\nX:G:T\n1,500:a:2024-07-01\n")
    flags = "--delimiter : --decimal comma --header-line 2 --time t --timezone Europe/Rome"
    assert command(f"run in.csv --features x --group g --k 1 {flags} {ALL}").status == 0
    [center] = lines("out.jsonl")[0]["centers"]
    assert (center["vector"], center["timestamp"]) == ([1.5], "2024-06-30T22:00:00Z")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("in.csv --features 'z*'", "no column matches 'z*'"),
        ("in.csv more.csv --features 'b*'", "matches 'bog' in more.csv, but in.csv lacks it"),
        ("in.csv --features big --scale bug=2", "did you mean 'big'?"),
        ("in.csv --features big --scale big=0", "above 0"),
        ("in.csv --features big --scale zscore", "standard, minmax"),
        ("in.csv --features small,big --scale minmax --metric angular", "cannot be scaled"),
        ("in.csv --features big --group flat", "spell one as g/flat"),
        ("in.csv --features big --time flat --timezone Mars", "not a time zone"),
        ("- --features 'f*' --state s", "needs the names of the columns"),
        ("- --features x --scale standard", "a stream has no whole"),
        ("- --features x --delimiter tab", "only to text files"),
    ],
)
def test_mistakes_are_refused(command, flags, message):
    Path("in.csv").write_text(UNITS)
    Path("more.csv").write_text("big,bog,g\n1,2,a\n")
    outcome = command(f"run --group g --quota a=1 {STREAM} {flags}")
    assert outcome.status == 2
    assert message in outcome.errors[0]


def test_k_refuses_a_column_of_too_many_groups(command):
    Path("in.csv").write_text("x,g\n" + "".join(f"0,{n}\n" for n in range(MAX_GROUPS + 1)))
    assert "the limit for --k" in command(f"run in.csv --features x --group g --k 5 {ALL}").stderr


def test_the_range_warning_is_one_line_for_all_keys(command):
    Path("in.csv").write_text(UNITS)
    flags = "--features big --key small --group g --k 1 --distance-range 0.001,0.002"
    stderr = command(f"run in.csv {flags} {STREAM}").stderr
    assert stderr.count("distance_range") == stderr.count("warning: the points have") == 1
    assert "RuntimeWarning" not in stderr


def test_the_size_limit_is_told_after_the_size_warning(command, monkeypatch):
    monkeypatch.setattr("beam_fkc._limits.LARGE_WINDOW", 20)
    monkeypatch.setattr("beam_fkc._limits.MAX_SKETCH_BYTES", 8 * 45)
    Path("in.csv").write_text("x,g\n" + "".join(f"{n},a\n" for n in range(150)))
    line = (
        "run in.csv --features x --group g --quota a=2 --delta 0.001 --window 99pts --every 30pts"
    )
    stderr = command(f"{line} --output out.jsonl").stderr
    assert stderr.count("most of its window") == stderr.count("reached its limit") == 1
    assert "warning" not in command(f"{line} --output out.jsonl --max-points 40").stderr


def test_a_brokers_pattern_is_expanded_by_its_schema(command, monkeypatch):
    place = [{"name": name, "type": "double"} for name in "yx"]
    fields = [
        {"name": "p", "type": {"type": "record", "name": "Place", "fields": place}},
        {"name": "g", "type": "string"},
    ]
    Path("in.avsc").write_text(json.dumps({"type": "record", "name": "Trip", "fields": fields}))
    calls = []
    monkeypatch.setattr("beam_fkc._hosts.beam.job.run", calls.append)
    flags = "--schema in.avsc --features '*' --group g --quota a=1 --scale p.x=2 --runner Flink"
    assert command(f"run kafka://127.0.0.1:1/trips {flags} {STREAM}").status == 0
    [job] = calls
    assert job.fields.features == job.settings.fields.features == ("p.y", "p.x")
