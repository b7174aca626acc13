"""`effort` buys a better answer with counted work, and long work can be watched and ended."""

import io
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from beam_fkc import FairCenterSketch, merge, solve
from beam_fkc._cli.command import main
from beam_fkc._core.geometry import long_calls

X, GROUPS = np.random.default_rng(0).normal(size=(3000, 3)), ["a", "b"] * 1500


@pytest.mark.parametrize("k", [12, 80])
def test_more_effort_gives_a_smaller_radius_and_none_gives_the_plain_answer(k):
    quotas = {"a": k // 2, "b": k // 2}
    answers = [solve(X, GROUPS, quotas, effort=effort) for effort in (0, 0.002, 0.05, 2)]
    assert answers[0] == solve(X, GROUPS, quotas, polish=False, effort=30)
    none, little, usual, much = (answer.radius_bound for answer in answers)
    assert none >= little > usual > much
    assert solve(X, GROUPS, quotas, effort=2) == answers[-1]


@pytest.mark.parametrize(("side", "k", "optimum"), [(15, 25, 2**0.5), (25, 25, 8**0.5)])
def test_the_default_finds_the_best_cover_of_a_grid(side, k, optimum):
    """Squares of 3 or 5 points a side tile it. A smaller radius covers too few of its points."""
    grid = np.random.default_rng(0).permutation(np.argwhere(np.ones((side, side))))
    summary = solve(grid, k=k)
    assert summary.radius_bound == pytest.approx(optimum)
    assert summary.optimum_bound > 0.75 * optimum


def test_work_ends_once_the_bounds_meet():
    """At this effort, a search that did not end would take days."""
    summary = solve(X[:60], GROUPS[:60], {"a": 1, "b": 1}, effort=1e6)
    assert summary.optimum_bound == pytest.approx(summary.radius_bound)


def test_every_entry_point_takes_it(tmp_path):
    sketch = FairCenterSketch({"a": 6, "b": 6}, None)
    sketch.update_many(X, GROUPS)
    expected = sketch.query(effort=20)
    assert merge([sketch], effort=20) == expected != sketch.query()
    rows = (json.dumps({"v": x, "g": g}) for x, g in zip(X.tolist(), GROUPS, strict=True))
    (tmp_path / "in.jsonl").write_text("\n".join(rows))
    flags = "--features v --group g --quota a=6 b=6 --window all --effort 20 --output"
    assert main(["run", str(tmp_path / "in.jsonl"), *flags.split(), str(tmp_path / "o.jsonl")]) == 0
    assert json.loads((tmp_path / "o.jsonl").read_text())["radius_bound"] == expected.radius_bound


@pytest.mark.parametrize("bad", [-1, float("nan"), float("inf"), "high", True, None])
def test_a_bad_effort_is_refused(bad):
    with pytest.raises(ValueError, match="effort must be a number from 0"):
        solve(X, GROUPS, {"a": 1}, effort=bad)


@pytest.mark.parametrize(("dimensions", "rows"), [(2, 100_000), (32, 20_000)])
@pytest.mark.slow
def test_memory_is_far_under_k_times_rows(dimensions, rows):
    points = np.random.default_rng(0).normal(size=(rows, dimensions))
    solve(points, np.zeros(rows, int), {0: 40})
    tracemalloc.start()
    solve(points, np.zeros(rows, int), {0: 4000})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 4000 * rows * 2, "a float32 for each pair would take twice that"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("k", [5, 50])
@pytest.mark.parametrize(
    ("screen", "delay", "shown"),
    [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)],
)
def test_long_work_shows_progress_on_a_terminal(monkeypatch, k, screen, delay, shown):
    monkeypatch.setattr(long_calls, "_DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", screen())
    solve(X, GROUPS, {"a": k})
    text = sys.stderr.getvalue()
    assert ("improving the centers" in text and "%|" in text) if shown else text == ""


@pytest.mark.parametrize("k", [20, 2000])
@pytest.mark.slow
def test_ctrl_c_ends_work_that_would_take_hours(k):
    program = f"""
import os, signal, threading, numpy as np
from beam_fkc import solve
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(30_000, 3))
solve(X[:5000], [0] * 5000, {{0: {k}}})
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
solve(X, [0] * len(X), {{0: {k}}}, effort=1e6)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert done.stderr.splitlines()[-1] == b"KeyboardInterrupt"


def test_a_crowd_that_could_be_left_out_gets_a_center_where_that_pays():
    """A far town of 45 and 50 scattered glitches do not fit into 50 outliers together."""
    rng = np.random.default_rng(0)
    city, town = rng.random((3000, 2)), 30 + rng.random((45, 2)) / 10
    glitches = rng.normal(size=(50, 2))
    glitches *= rng.uniform(5, 20, (50, 1)) / np.linalg.norm(glitches, axis=1, keepdims=True)
    assert solve(np.r_[city, town, glitches], k=5, outliers=50).radius_bound < 0.38


@pytest.mark.slow
def test_a_large_share_of_outliers_is_left_out_well():
    """Four balls can cover the disc that has nine tenths of the points, at 0.707 of its radius."""
    points = np.random.default_rng(0).normal(size=(60_000, 2))
    summary = solve(points, k=4, outliers=0.1)
    assert len(summary.outliers) == 6000
    assert summary.radius_bound < 0.707 * np.quantile(np.linalg.norm(points, axis=1), 0.9)
