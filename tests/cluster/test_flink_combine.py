"""FairCenterCombineFn on a real Flink cluster, in batch and in streaming."""

import json
import sys
from collections import Counter

import numpy as np

from beam_fkc import Summary, solve
from deploy.local.processes import wait_for
from deploy.local.topics import Message, Topic
from tests.cluster import combine_job

PROGRAM = [sys.executable, combine_job.__file__]
START, SIZE = 1_714_550_400, 9000

# Two keys, each with a burst of half an hour in each of two hours.
_RNG = np.random.default_rng(0)
X, GROUPS = _RNG.normal(size=(SIZE, 2)), _RNG.choice(["a", "b", "c"], SIZE)
KEYS = _RNG.choice(["north", "south"], SIZE)
TIMES = START + np.sort(_RNG.integers(0, 1800, SIZE) + 3600 * _RNG.integers(0, 2, SIZE))


def lines():
    rows = zip(X.tolist(), GROUPS.tolist(), KEYS.tolist(), TIMES.tolist(), strict=True)
    for row, ((x, y), group, key, time) in enumerate(rows):
        yield json.dumps({"x": x, "y": y, "g": group, "key": key, "t": time, "id": row})


def panes(path):
    return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []


def assert_whole(key, start, end, _, found):
    rows = np.flatnonzero((key == "all" or key == KEYS) & (start <= TIMES) & (end > TIMES))
    summary, best = Summary.from_dict(found), solve(X[rows], GROUPS[rows], combine_job.QUOTAS)
    radius = summary.assign(X[rows])[1].max()
    assert (summary.count, summary.thinned) == (len(rows), False)
    assert Counter(center.group for center in summary.centers) == combine_job.QUOTAS
    assert all(c.id in rows and c.vector == tuple(X[c.id]) for c in summary.centers)
    assert summary.optimum_bound <= best.radius_bound
    assert radius <= min(summary.radius_bound, 1.3 * best.radius_bound)


def test_in_batch_with_fixed_windows_and_a_hot_key(cluster, tmp_path, request):
    (source := tmp_path / "in.jsonl").write_text("\n".join(lines()))
    flags = [f for f in cluster.beam_flags if not f.startswith(("--streaming", "--checkpoint"))]
    job = cluster.watch("combine-batch", [*PROGRAM, source, tmp_path / "out.jsonl", *flags])
    request.addfinalizer(job.cancel)
    wait_for(lambda: job.state == "FINISHED" or job.check(), "the job's end")
    found = panes(tmp_path / "out.jsonl")
    assert Counter(pane[0] for pane in found) == {"north": 2, "south": 2, "all": 2}
    for pane in found:
        assert_whole(*pane)


def test_in_streaming_with_sessions_and_early_panes(cluster, tmp_path, request):
    topic, output = Topic(cluster.broker, "combine-in"), tmp_path / "out.jsonl"
    stamped = zip(lines(), TIMES.tolist(), strict=True)
    topic.send(Message(line.encode(), millis=1000 * time) for line, time in stamped)
    job = cluster.submit("combine-stream", [*PROGRAM, topic.url, output])
    request.addfinalizer(job.cancel)

    def whole():
        return job.check() or [pane for pane in panes(output) if not pane[3]]

    wait_for(lambda: len(whole()) >= 4, "four sessions")
    assert Counter(pane[0] for pane in whole()) == {"north": 2, "south": 2}
    for pane in whole():
        assert_whole(*pane)
    early = [pane[4] for pane in panes(output) if pane[3]]
    assert len(early) >= 4
    assert all(summary["count"] >= 1000 and len(summary["centers"]) == 5 for summary in early)
    assert job.failures == []
