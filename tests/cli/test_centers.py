"""Outliers, shards, sticky centers and moving quotas through the command, held to brute force."""

import itertools
import json
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc._core.quotas import apportion
from beam_fkc.io import read_summaries

START, SIZE, WINDOW = 1_700_000_040, 120, 20
COLUMNS = "--features x,y --group g --time t --keep n"
TIMED = f"{COLUMNS} --window {WINDOW}s --every 2s"
COUNTED = f"{COLUMNS} --window {WINDOW}pts --every 2pts"
QUOTAS, OWN = {"a": 2, "b": 1}, {"north": {"b": 2, "z": 1}, "west": {"a": 1}}
FIXED, BY_KEY = "--quota a=2 b=1", "--key k --quotas-by-key own.json"

rng = np.random.default_rng(6)
X = rng.normal(size=(SIZE, 2))
#: One in each whole window, far from all other points and from each other.
GLITCHES = list(range(7, SIZE, WINDOW))
X[GLITCHES] += 1e4 * np.array(GLITCHES)[:, None]
GROUPS = np.where(rng.random(SIZE) < np.linspace(1, 0, SIZE), "a", "b")
GROUPS[50:53] = "c"
KEYS = np.array(["north", "south"] * (SIZE // 2))


@pytest.fixture(autouse=True)
def files(tmp_path):
    rows = (
        {"x": x, "y": y, "g": GROUPS[n], "k": KEYS[n], "t": START + n, "n": n}
        for n, (x, y) in enumerate(X.tolist())
    )
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (tmp_path / "own.json").write_text(json.dumps(OWN))


@pytest.fixture
def run(command, monkeypatch):
    """Gives the summaries, and what the command said."""

    def run(flags, source="in.jsonl", output="out.jsonl"):
        with open("in.jsonl") as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            outcome = command(f"run {source} {flags} --output {output}")
        assert outcome.status == 0, outcome.stderr
        summaries = sorted(read_summaries(output), key=lambda summary: summary["key"] or "")
        assert len(summaries) >= SIZE // 2
        return summaries, outcome.stderr

    return run


def rows_of(summary):
    rows = np.array([n for n in range(SIZE) if summary["key"] in (None, KEYS[n])])
    if summary["position"] is not None:
        return rows[: summary["position"]][-WINDOW:]
    end = datetime.fromisoformat(summary["window_end"]).timestamp() - START
    return rows[(end - WINDOW <= rows) & (rows < end)]


def ids(points):
    return [point["id"] for point in points]


def hold_to_brute_force(summary, quotas, outliers=0):
    rows, centers, left_out = rows_of(summary), ids(summary["centers"]), ids(summary["outliers"])
    assert (summary["count"], summary["quotas"]) == (len(rows), quotas)
    assert len(left_out) <= outliers
    assert len(set(centers + left_out) & set(rows)) == len(centers + left_out)
    for point in summary["centers"] + summary["outliers"]:
        n = point["id"]
        assert (point["group"], point["vector"], point["record"]) == (GROUPS[n], [*X[n]], {"n": n})
    sizes = Counter(GROUPS[rows].tolist())
    assert Counter(GROUPS[centers].tolist()) == Counter(quotas) & sizes
    if not centers:
        return
    covered = np.setdiff1d(rows, left_out)
    assert cdist(X[covered], X[centers]).min(axis=1).max() <= summary["radius_bound"]
    choices = [
        itertools.combinations(rows[GROUPS[rows] == g], min(quotas[g], sizes[g])) for g in quotas
    ]
    fair = np.array([sum(choice, ()) for choice in itertools.product(*choices)])
    nearest = np.sort(cdist(X, X[rows])[fair].min(axis=1))
    best = nearest[:, max(len(rows) - 1 - outliers, 0)].min()
    assert summary["optimum_bound"] <= best <= summary["radius_bound"] <= 15 * best + 1e-9


def shares(summary, k):
    return apportion(k, Counter(GROUPS[rows_of(summary)].tolist()))


@pytest.mark.parametrize(("spans", "output"), [(TIMED, "out.avro"), (COUNTED, "out.jsonl")])
def test_a_glitch_is_listed_and_does_not_set_the_radius(run, spans, output):
    summaries, _ = run(f"{spans} {FIXED} --outliers 1", output=output)
    for summary in summaries:
        hold_to_brute_force(summary, QUOTAS, outliers=1)
        assert summary["radius_bound"] < 10
        if summary["count"] == WINDOW:
            assert set(ids(summary["outliers"])) == set(GLITCHES) & set(rows_of(summary))
    assert {n for summary in summaries for n in ids(summary["outliers"])} >= set(GLITCHES)


def test_shards_keep_the_counts_and_the_promises(run):
    summaries, said = run(f"{TIMED} {FIXED} --shards 3")
    for summary in summaries:
        hold_to_brute_force(summary, QUOTAS)
    assert sum(summary["count"] for summary in summaries) == SIZE * WINDOW // 2
    assert f"read {SIZE} records: {SIZE} points\nwrote {len(summaries)} summaries" in said


def test_sticky_centers_change_less(run):
    def changes(summaries):
        chosen = [set(ids(summary["centers"])) for summary in summaries]
        return sum(len(now - before) for before, now in itertools.pairwise(chosen))

    sticky, _ = run(f"{TIMED} {FIXED} --sticky 0.3")
    for summary in sticky:
        hold_to_brute_force(summary, QUOTAS)
    assert changes(sticky) < changes(run(f"{TIMED} {FIXED}", "-")[0])


def test_quotas_follow_each_window(run):
    summaries, said = run(f"{COUNTED} --k-per-window 3")
    for summary in summaries:
        hold_to_brute_force(summary, shares(summary, 3))
    assert len({tuple(summary["quotas"].items()) for summary in summaries}) > 3
    assert "quota" not in said


@pytest.mark.parametrize("source", ["in.jsonl", "in.jsonl --job_name on-beam", "-"])
def test_keys_have_their_own_quotas_and_the_report_holds_each_to_its_own(run, source):
    summaries, said = run(f"{TIMED} {FIXED} {BY_KEY}", source)
    for summary in summaries:
        hold_to_brute_force(summary, OWN.get(summary["key"], QUOTAS))
    assert [line for line in said.splitlines() if "has no quota" not in line][-6:-2] == [
        "in keys with no quotas of their own, groups with no quota, so no center: 'c'",
        "in the key 'north', groups with no quota, so no center: 'a', 'c'",
        "in the key 'north', groups with a quota but no record: 'z'",
        "keys with quotas of their own but no record: 'west'",
    ]


@pytest.mark.parametrize(("source", "flags"), [("in.jsonl", f"{TIMED} --shards 2"), ("-", COUNTED)])
def test_all_at_once(run, source, flags):
    summaries, said = run(f"{flags} --k-per-window 3 {BY_KEY} --outliers 2 --sticky 0.2", source)
    for summary in summaries:
        hold_to_brute_force(summary, OWN.get(summary["key"]) or shares(summary, 3), outliers=2)
    assert "in keys with no quotas of their own" not in said
    assert "'b' has no quota" not in said


@pytest.mark.parametrize("spans", [TIMED, COUNTED])
def test_standard_input_gives_what_a_file_does(run, spans):
    flags = f"{spans} --k-per-window 3 --outliers 1 --sticky 0.2"
    live, said = run(f"{flags} --max-delay 0s", "-")
    whole = run(flags)[0]
    cut_short = [number for number, summary in enumerate(live) if summary["partial"]]
    assert cut_short == (list(range(len(live) - 10, len(live))) if spans == TIMED else [])
    for number in cut_short:
        live[number] |= {"partial": False, "digest": whole[number]["digest"]}
    assert live == whole
    assert "quota" not in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"in.jsonl {TIMED} {FIXED} --k-per-window 3", "--quota or --k-per-window, not both"),
        (f"in.jsonl {TIMED} --k 3 --k-per-window 3", "--k or --k-per-window, not both"),
        (f"in.jsonl {TIMED} --k-per-window 0", "--k-per-window must be a whole number from 1"),
        (f"in.jsonl {TIMED} --k-per-window 99999", "10000"),
        (f"in.jsonl {TIMED} {FIXED} --outliers -1", "--outliers must be a whole number from 0"),
        (f"in.jsonl {TIMED} {FIXED} --shards 0", "--shards must be a whole number from 1"),
        (f"in.jsonl {COUNTED} {FIXED} --shards 2", "need a time window"),
        (f"- {TIMED} {FIXED} --shards 2", "--shards does not apply"),
        (f"in.jsonl {TIMED} {FIXED} --sticky nan", "--sticky must be a number from 0"),
        (f"in.jsonl {COLUMNS} --window all {FIXED} --sticky 0.1", "no centers to keep"),
        (f"in.jsonl {TIMED} {FIXED} --quotas-by-key own.json", "needs --key"),
        (f"in.jsonl {TIMED} {BY_KEY}", "missing --quota or --k"),
        (f"in.jsonl {TIMED} {FIXED} {BY_KEY}l", "own.jsonl: No such file"),
        (f"in.jsonl {TIMED} {FIXED} {BY_KEY} --rejects own.json", "would overwrite an input"),
    ],
    ids=lambda value: "" if "--features" in value else value,
)
def test_a_bad_combination_is_refused(command, flags, message):
    outcome = command(f"run {flags} --output out.jsonl")
    assert (outcome.status, len(outcome.errors)) == (2, 1)
    assert message in outcome.errors[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("north: a=1", "--quotas-by-key cannot read own.json: Expecting value"),
        ('{"a": [1, 2]}', "must hold one JSON object"),
        ('{"a": 1}', "for the key 'a': quotas must map each group"),
        ('{"a": {"b": [1]}}', "or [LOW, HIGH], not [1]"),
        ('{"north": {"a": 1}, "north": {"b": 1}}', "names 'north' twice"),
        ('{"north": {"a": true}}', "'a' for the key 'north' must be a whole number"),
    ],
)
def test_a_bad_file_of_quotas_is_refused(command, text, message):
    Path("own.json").write_text(text)
    outcome = command(f"run in.jsonl {TIMED} {FIXED} {BY_KEY} --output out.jsonl")
    assert outcome.status == 2
    assert message in outcome.errors[0]


@pytest.mark.parametrize("source", ["in.jsonl", "in.jsonl --shards 2", "-"])
def test_the_closing_report_counts_thinned_summaries(run, source):
    flags = f"{COLUMNS} --window 60s --every 2s {FIXED}"
    summaries, said = run(f"{flags} --max-points 10", source)
    thinned = sum(summary["thinned"] for summary in summaries)
    assert 1 < thinned < len(summaries)
    assert f"\n{thinned} summaries are thinned" in said
    assert "thinned" not in run(flags, source, "whole.jsonl")[1]
