"""Ranges, no groups, fixed places and eligible records, as the command takes them."""

import json
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_fkc.io import read_summaries

#: Clusters at 0, 100, 200 and 300. Only `b` reaches the last, and `c` is never eligible.
ROWS = [
    {"x": at + n, "y": 0, "g": group, "t": 1_700_000_000 + n, "ok": group != "c" and n != 1}
    for at, group in [(0, "a"), (100, "a"), (200, "a"), (300, "b"), (300, "c")]
    for n in range(3)
]
LINES = "".join(json.dumps(row) + "\n" for row in ROWS).encode()
FILES = "run in.jsonl --features x,y --window all --output out.jsonl"
STREAM = "--features x,y --time t --window 1d --every 1d --max-delay 1h --output out.jsonl"


@pytest.fixture(autouse=True)
def _input(tmp_path):
    (tmp_path / "in.jsonl").write_bytes(LINES)
    (tmp_path / "depots.csv").write_text("Name;Y;X\nhub;0;1\n")


def groups(summary):
    return Counter(center["group"] for center in summary["centers"])


@pytest.mark.parametrize(
    ("words", "quotas"),
    [
        (["a=2:8", "b=3"], {"a": (2, 8), "b": 3}),
        (["a=0:1,b=3,c=1:2"], {"a": (0, 1), "b": 3, "c": (1, 2)}),
        (["12:30=1:2", "x=1:2=3", "a=1"], {"12:30": (1, 2), "x=1:2": 3, "a": 1}),
    ],
)
def test_ranges_are_read(command, lines, words, quotas):
    assert command(f"{FILES} --group g --quota {' '.join(words)}").status == 0
    [summary] = lines("out.jsonl")
    highs = summary["quotas"]
    assert highs | {g: (low, highs[g]) for g, low in summary["quota_lows"].items()} == quotas


def test_new_sites_from_files_and_from_a_pipe(command, piped):
    flags = "--group g --quota a=1:3 b=0:2 --k 3 --fixed depots.csv --eligible ok --cluster-sizes"
    said = command(f"{FILES} {flags} --output out.avro")
    assert "depots.csv has 1 fixed place" in said.stderr
    assert "no quota" not in said.stderr + piped(f"{STREAM} {flags}", LINES).stderr
    for [summary] in map(read_summaries, ("out.avro", "out.jsonl")):
        assert (summary["k"], summary["quota_lows"]) == (3, {"a": 1, "b": 0})
        assert summary["fixed"] == [{"vector": [1, 0], "cluster_size": 3}]
        sites = sorted(
            (*divmod(c["vector"][0], 100), c["cluster_size"]) for c in summary["centers"]
        )
        assert [(at, size) for at, n, size in sites if n != 1] == [(1, 3), (2, 3), (3, 6)]
        assert summary["radius_bound"] == pytest.approx(2)


def test_a_k_that_the_quotas_cannot_reach_is_told(command, lines):
    assert "add up to only 3" in command(f"{FILES} --group g --quota a=1:2 b=1 --k 5").stderr
    assert groups(*lines("out.jsonl")) == {"a": 2, "b": 1}


def test_k_alone_counts_eligible_records(command, piped, lines):
    assert "is --quota a=4 b=2" in command(f"{FILES} --group g --k 6 --eligible ok").stderr
    assert piped(f"{STREAM} --group g --k 6 --eligible ok", LINES).status == 0
    assert list(map(groups, lines("out.jsonl"))) == [{"a": 4, "b": 2}] * 2  # A stream adds to it.


def test_k_alone_with_nothing_eligible(command, lines):
    assert command(f"{FILES} --group g --k 2 --eligible y --fixed depots.csv").status == 0
    [summary] = lines("out.jsonl")
    assert (summary["centers"], summary["radius_bound"]) == ([], pytest.approx(301))


def test_no_groups(command, piped, lines):
    Path("own.json").write_text('{"a": 3}')
    said = command(f"{FILES} --k 1 --key g --quotas-by-key own.json --max-points 100").stderr
    assert "group" not in said
    assert [groups(summary) for summary in lines("out.jsonl")] == [{"": 3}, {"": 1}, {"": 1}]
    assert "group" not in piped(f"{STREAM} --k 4", LINES).stderr
    assert sorted(c["vector"][0] // 100 for c in lines("out.jsonl")[-1]["centers"]) == [0, 1, 2, 3]


def test_k_is_the_total_only_of_keys_with_ranges(command, lines):
    Path("own.json").write_text('{"a": {"a": 5}, "b": {"b": [1, 3]}, "c": {"c": "0:3"}}')
    assert (
        command(f"{FILES} --group g --key g --quota a=0:9 --k 2 --quotas-by-key own.json")[0] == 0
    )
    assert [groups(summary) for summary in lines("out.jsonl")] == [{"a": 5}, {"b": 2}, {"c": 2}]


def test_places_follow_a_pattern_and_keep_their_units(command, lines):
    pq.write_table(pa.table({"f2": [5], "f1": [7]}), "depots.parquet")
    Path("in.csv").write_text("f1,f2\n8,5\n500,5\n")
    flags = "--k 1 --fixed depots.parquet --scale f1=10 --window all --output out.jsonl"
    assert command(f"run in.csv --features f* {flags}").status == 0
    [summary] = lines("out.jsonl")
    assert (summary["fixed"][0]["vector"], summary["radius_bound"]) == ([7, 5], pytest.approx(10))


@pytest.mark.parametrize(
    ("flags", "depots", "status", "message"),
    [
        ("--group g --quota a=3:2", "", 2, "low of 3, above its high of 2"),
        ("--group g --quota a=2:4 b=2 --k 3", "", 2, "at least 4 centers, but k is 3"),
        ("--group g --quota a=2:", "", 2, "GROUP=LOW:HIGH, in whole numbers, not 'a=2:'"),
        ("--quota a=2", "", 2, "missing --group"),
        ("--k 2 --k-per-window 2", "", 2, "give --k or --k-per-window, not both"),
        ("--k 2 --eligible okay", "", 2, "no column 'okay' (did you mean 'ok'?)"),
        ("--k 2 --fixed none.csv", "", 2, "--fixed: "),
        ("--k 2 --fixed -", "", 2, "--fixed takes the path of a file"),
        ("--k 2 --fixed d.csv", "x,z\n1,2\n", 2, "--fixed: d.csv: there is no column 'y'"),
        ("--k 2 --fixed d.csv", "x,y\n1,2\n3,?\n", 1, "d.csv, row 1 (counting from 0): y is '?'"),
        ("--k 2 --fixed d.csv --metric haversine --latitude-first", "x,y\n91,0\n", 1, "latitude"),
        ("--k 2 --fixed d.csv --rejects d.csv", "x,y\n1,2\n", 2, "would overwrite an input"),
    ],
)
def test_a_mistake_is_named(command, flags, depots, status, message):
    Path("d.csv").write_text(depots)
    outcome = command(f"{FILES} {flags}")
    assert (outcome.status, message in outcome.errors[0]) == (status, True), outcome
    assert not Path("out.jsonl").exists()


@pytest.mark.parametrize("others", ["", " ".join(f"group-{n}=1" for n in range(9))])
def test_a_state_folder_goes_on_with_lower_quotas(piped, lines, others):
    job = (
        f"{STREAM} --group g --state state --eligible ok --window 6pts --every 3pts --max-delay 0s"
    )
    job += " --sticky 0.2 --cluster-sizes"
    rows = sorted(LINES.splitlines(keepends=True), key=lambda line: json.loads(line)["t"])
    assert piped(f"{job} --quota a=3 b=1 {others}", b"".join(rows[:13])).status == 0
    before = len(lines("out.jsonl"))
    assert piped(f"{job} --quota a=1", b"").status == 0
    assert piped(f"{job} --quota a=1 --drain", b"".join(rows[13:])).status == 0
    assert before == 3
    assert [(s["count"], groups(s)) for s in lines("out.jsonl")[3:]] == [(6, {"a": 1})] * 2
