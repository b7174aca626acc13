"""`--labels`, held to a search of the summaries that the same run wrote."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from beam_fkc._hosts.files import labels, sorting

SIZE = 600
TIMED = "--time t --time-unit s"
READ = {
    ".csv": pd.read_csv,
    ".parquet": pd.read_parquet,
    ".jsonl": lambda path: pd.read_json(path, lines=True, precise_float=True),
}


@pytest.fixture
def table(command, monkeypatch, small_steps):
    """With limits so low that points flow in stretches, and wait on disk."""
    monkeypatch.setattr(sorting, "STEP_BYTES", 5000)
    monkeypatch.setattr(labels, "HELD_BYTES", 5000)
    monkeypatch.setattr(labels, "_BATCH_BYTES", 5000)
    rng, rows = np.random.default_rng(0), np.arange(SIZE)
    return pd.DataFrame(
        {
            "t": rows // 3 + 500 * (rows > 400),
            "x": rng.uniform(-60, 60, SIZE),
            "y": rng.uniform(-60, 60, SIZE),
            "town": rng.choice(["u", "v"], SIZE),
            "name": [f"p{row:03}" for row in rows],
        }
    )


def distances(a, b, flags):
    if "haversine" in flags:
        (lat, lon), (lats, lons) = np.radians(a), np.radians(b).T
        cosines = np.sin(lat) * np.sin(lats) + np.cos(lat) * np.cos(lats) * np.cos(lon - lons)
        return 6371.0088 * np.arccos(np.minimum(cosines, 1))
    return np.linalg.norm((b - a) * ([10, 1] if "--scale" in flags else 1), axis=1)


def expected(table, summaries, flags):
    """By id: the center's id or the fixed place's number, and the distance."""
    ids, found = table["name"] if "--id" in flags else table.index.to_series(), {}
    vectors = table[["x", "y"]].set_axis(ids)
    for summary in summaries:
        own = table[table.town == summary["key"]] if summary["key"] else table
        if summary["window_end"]:
            start, end = (
                pd.Timestamp(summary[f"window_{e}"]).timestamp() for e in ("start", "end")
            )
            own = own[own.t.between(start, end, "left")]
        else:
            own = own[summary["position"] - summary["count"] : summary["position"]]
        names = [center["id"] for center in summary["centers"]]
        places = [*vectors.loc[names].values, *(place["vector"] for place in summary["fixed"])]
        names += [f"fixed {number}" for number in range(len(summary["fixed"]))]
        for identity, vector in zip(ids[own.index], own[["x", "y"]].values, strict=True):
            if identity not in found:
                each = distances(vector, np.array(places), flags)
                found[identity] = names[each.argmin()], pytest.approx(each.min(), 1e-7, 1e-3)
    return dict.fromkeys(ids) | found


@pytest.mark.parametrize(
    ("path", "flags"),
    [
        ("l.csv", "--window all --id name --scale x=10 --no-vectors --k 30"),
        (
            "l.parquet",
            f"{TIMED} --window 60s --every 25s --key town --shards 2 "
            "--metric haversine --latitude-first",
        ),
        ("l.jsonl", f"{TIMED} --window 1s --every 30s --id name"),
        ("l.parquet", "--window 70pts --every 130pts --key town --sticky 0.2 --fixed fixed.csv"),
        ("l.csv", f"{TIMED} --window 200pts --every 70pts --outliers 2 --id name shuffled"),
    ],
)
@pytest.mark.sweep(quick=2)
def test_each_row_gets_its_nearest_center_in_its_first_window(command, lines, table, path, flags):
    Path("fixed.csv").write_text("x,y\n0,0\n50,50\n")
    stored = table.sample(frac=1, random_state=0) if "shuffled" in flags else table
    stored.to_parquet("in.parquet", index=False)
    flags = flags.removesuffix(" shuffled")
    outcome = command(
        f"run in.parquet --features x,y --k 5 {flags} --output o.jsonl --labels {path}"
    )
    assert outcome.status == 0, outcome.stderr
    assert f"wrote {SIZE} labels to {path}" in outcome.stderr
    written = READ[Path(path).suffix](path)
    more = ["key"] * ("--key" in flags) + ["fixed"] * ("--fixed" in flags)
    assert list(written) == ["id", "center_id", "distance", *more]
    assert len(written) == SIZE
    if "fixed" in more:
        places = written["fixed"].map("fixed {:.0f}".format)
        written["center_id"] = written["center_id"].astype(object).fillna(places)
    if "key" in more:
        assert list(written["key"]) == list(table.town[written["id"]])
    got = {
        row.id: None if pd.isna(row.distance) else (row.center_id, row.distance)
        for row in written.itertuples()
    }
    assert got == expected(table, lines("o.jsonl"), flags)


@pytest.mark.parametrize(
    ("flags", "ids", "center"),
    [("", [0, 1, 2, 3, 4, 5], 0), ("--id id", ["7", "b", None, "c", "d"], "7")],
)
def test_rejected_rows_are_listed_with_no_center(command, lines, flags, ids, center):
    """The last row's window would end after the year 9999. With an id, the second is a copy."""
    Path("in.jsonl").write_text(
        '{"id": 7, "x": 1, "t": "2024-05-01T08:00:00Z"}\n' * 2
        + '{"id": "b", "x": "?", "t": "2024-05-01T08:00:00Z"}\n{"id": \n'
        + '{"id": "c", "x": 1, "t": "never"}\n{"id": "d", "x": 1, "t": "9999-12-31T23:30:00Z"}\n'
    )
    run = f"run in.jsonl --features x --time t --k 1 --window 1h --every 1h {flags}"
    outcome = command(f"{run} --output o.jsonl --rejects r.jsonl --labels l.jsonl")
    assert "4 of them with no center" in outcome.stderr
    assert Counter(row["id"] for row in lines("l.jsonl")) == Counter(ids)
    [[chosen]] = [summary["centers"] for summary in lines("o.jsonl")]
    assert str(chosen["id"]) in (str(center), "1")
    assert {str(row["center_id"]) for row in lines("l.jsonl")} == {str(chosen["id"]), "None"}


def test_a_run_that_fails_leaves_the_labels_as_they_were(command):
    Path("in.csv").write_text("x\n1\n?\n")
    Path("l.csv").write_text("earlier")
    run = "run in.csv --features x --k 1 --window all --output o.jsonl --labels l.csv"
    assert command(run).status == 1
    assert Path("l.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("in.csv --labels in.csv", "would overwrite an input"),
        ("in.csv --labels o.csv", "would overwrite the file of --output"),
        ("in.csv --labels l.txt", "must end in .csv, .parquet or .jsonl"),
        ("in.csv --labels l.csv --direct_num_workers 2", "whole run in this process"),
        ("- --labels l.txt", "must end in .csv, .parquet or .jsonl"),
        ("in.csv --labels -", "takes a file"),
    ],
)
def test_labels_that_cannot_be_written_are_refused(command, words, message):
    Path("in.csv").write_text("x\n1\n")
    outcome = command(f"run {words} --features x --k 1 --window 5pts --every 5pts --output o.csv")
    assert (outcome.status, message in outcome.stderr) == (2, True), outcome.stderr
