"""A live run that a release stopped midway goes on, and every window has the right records."""

import json
import math
import shutil
from collections import Counter
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from beam_fkc._cli.command import main
from beam_fkc._core import envelope
from tests.released import folders, releases

#: What CHANGELOG.md tells users to add when they resume.
RESUME_FLAGS = {"kafka-untimed": ["--kafka-timestamps=processing"]}


def lines(name):
    return [json.loads(line) for line in Path(name).read_bytes().splitlines()]


def adopt_cluster(cluster):
    """Make the folder name this mock broker, whose id is new each time that it starts."""
    manifest = Path("state/manifest.fkc")
    version, (text, *rest) = envelope.decode(b"FKCM", 99, manifest.read_bytes(), "manifest")
    head = json.loads(bytes(text))
    head["position"]["cluster"] = cluster
    manifest.write_bytes(envelope.encode(b"FKCM", version, [json.dumps(head).encode(), *rest]))


def resume(name):
    flags = [*folders.flags(name), *RESUME_FLAGS.get(name, []), "--drain"]
    if name.startswith("kafka"):
        with folders.topic(folders.records(name)) as (source, cluster):
            adopt_cluster(cluster)
            return main(["run", *source, *flags])
    return folders.run_on_pipe(folders.piped(name)[1], flags)


def true_windows(name):
    """Return the good records of each window, by its key and its end or position."""
    flags, windows = folders.flags(name), {}
    window, every = (int(flags[flags.index(f) + 1].rstrip("pts")) for f in ("--window", "--every"))
    good = sorted((r for r in folders.records(name) if r["x"] != "oops"), key=lambda r: r["t"])
    for key in "uvw":
        own = [record for record in good if record["k"] == key]
        if "pts" in folders.CASES[name]:
            for end in [*range(every, len(own), every), len(own)]:
                windows[key, end] = own[max(end - window, 0) : end]
        else:
            first = math.floor(own[0]["t"] / every + 1) * every
            for end in range(first, math.floor(own[-1]["t"]) + window + 1, every):
                windows[key, end] = [r for r in own if end - window <= r["t"] < end]
    return windows


def place(summary):
    end = summary["window_end"] and round(datetime.fromisoformat(summary["window_end"]).timestamp())
    return summary["key"], end or summary["position"]


@pytest.mark.parametrize(("release", "name"), releases.cases("folders"))
def test_a_stopped_run_goes_on(release, name, tmp_path, monkeypatch):
    shutil.copytree(releases.folder(release) / "folders" / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    before = lines("out.jsonl")
    stored = releases.golden(release, "folders")[name]
    assert folders.committed_counts().items() >= stored.items()
    assert resume(name) == 0
    summaries, windows = lines("out.jsonl"), true_windows(name)
    assert summaries[: len(before)] == before
    assert folders.committed_counts()["read"] == folders.SIZE
    assert 0 < len(before) < len(summaries)
    assert sorted(map(place, summaries)) == sorted(windows)
    for summary in summaries:
        held = {record["id"]: record for record in windows[place(summary)]}
        assert summary["count"] == len(held)
        centers = [held[center["id"]] for center in summary["centers"]]
        assert [c["x"] for c in centers] == [center["vector"] for center in summary["centers"]]
        available = Counter(record["g"] for record in held.values())
        assert Counter(c["g"] for c in centers) == available & Counter(folders.QUOTAS)
        gaps = np.array([r["x"] for r in held.values()])[:, None] - [c["x"] for c in centers]
        radius = np.linalg.norm(gaps, axis=2).min(axis=1).max()
        assert summary["optimum_bound"] * (1 - 1e-9) <= radius
        assert radius <= summary["radius_bound"] * (1 + 1e-9)
    if "--rejects" in folders.CASES[name]:
        assert [bad["record"]["id"] for bad in lines("bad.jsonl")] == [96, 193, 290, 387]
        assert not Path("late.jsonl").exists() or lines("late.jsonl") == []
