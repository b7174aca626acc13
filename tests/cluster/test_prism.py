"""FairCenters on Prism, the runner that Beam's DirectRunner picks where it can.

Prism listens on every interface and has no flag against it. So it runs, with the jobs, in a
process whose network is a loopback of its own.
"""

import contextlib
import json
import multiprocessing
import os
import random
import signal
import sys
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime

import pytest

from beam_fkc._hosts.beam.quirks import END_OF_INPUT
from tests import oracle, shipped
from tests.cluster import isolation, prism_jobs, tools
from tests.operator.test_shards import ALL_AT_ONCE, SPANS, two_runs
from tests.transforms.support import (
    EDGE_ENDS,
    YEAR,
    as_bounded,
    edge_rows,
    ends,
    ends_by_key,
    records,
)
from tests.transforms.test_bounded import crowd
from tests.transforms.test_capped import assert_right

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs a network namespace")

CLOCKS = pytest.mark.parametrize("clock", ["data", "watermark"])
LOCAL = ["--runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner"]
SECONDS = {"window": "1s", "every": "1s"}
FLIGHTS = {
    "features": shipped.DELAYS,
    "group": "origin",
    "time": "departure",
    "quotas": {"EWR": 5, "JFK": 5, "LGA": 4},
    "window": "24h",
    "every": "3h",
}
DESTINATIONS = {"ORD": 4, "ATL": 4, "LAX": 4, "HNL": 2}


@pytest.fixture(scope="module")
def isolated():
    """Calls a function in the isolated process, which leads the process group of its Prism."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, initializer=isolation.leave_the_network) as pool:
        group = pool.submit(isolation.lead_a_group).result()
        yield lambda function, *args, **more: pool.submit(function, *args, **more).result(90)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)


@pytest.fixture(scope="module")
def prism(isolated):
    """Runs one of `prism_jobs` on Prism, and checks that no other runner stood in."""
    location = f"--prism_location={tools.prism()}"

    def run(job, *args, runner=("--runner=PrismRunner",), **keywords):
        found = isolated(job, [*runner, location], *args, **keywords)
        assert found.portable
        return found

    return run


def in_order(*times):
    return [(row["t"], [row]) for row in records(times)]


def test_the_jobs_see_no_network_but_their_own_loopback(isolated):
    assert isolated(isolation.interfaces) == {"lo"}
    assert isolated(os.readlink, "/proc/self/ns/net") != os.readlink("/proc/self/ns/net")


@pytest.mark.parametrize("more", [{}, {"key": "origin", "group": "dest", "quotas": DESTINATIONS}])
def test_real_records_agree_with_the_local_runner_and_the_oracle(prism, tmp_path, more):
    path, job = str(shipped.FLIGHTS), FLIGHTS | more
    local = prism_jobs.on_file(LOCAL, path, str(tmp_path / "local.jsonl"), **job)
    found = prism(prism_jobs.on_file, path, str(tmp_path / "prism.jsonl"), **job)
    assert found.summaries == local.summaries
    assert found.counters == {"read": 26_398, "points": 26_398, "summaries": len(local.summaries)}
    written = (tmp_path / "prism.jsonl").read_text().splitlines()
    assert [json.loads(line) for line in written] == local.summaries
    assert oracle.check(shipped.records(shipped.FLIGHTS), found.summaries, **job) < 1.1


def test_a_cap_gives_the_summaries_of_the_local_runner(prism):
    rows, job = two_runs(), SPANS | ALL_AT_ONCE | {"max_points": 10}
    found = prism(prism_jobs.on_rows, rows, **job).summaries
    assert found == prism_jobs.on_rows(LOCAL, rows, **job).summaries
    assert_right(rows, found, job)


def test_gaps_boundaries_instants_and_ragged_ends(prism):
    found = prism(prism_jobs.on_rows, edge_rows(), key="k")
    assert ends_by_key(found.summaries) == EDGE_ENDS


def test_before_1970(prism):
    """Three days of flights, moved back so that the epoch falls among them."""
    epoch = datetime(2013, 1, 3, tzinfo=UTC)
    rows = [
        flight | {"row": row, "departure": int((flight["departure"] - epoch).total_seconds())}
        for row, flight in enumerate(shipped.records(shipped.FLIGHTS)[:2700])
    ]
    job = FLIGHTS | {"id": "row"}
    found = prism(prism_jobs.on_rows, rows, **job, time_unit="s")
    assert found.summaries[0]["window_end"] == "1969-12-30T12:00:00Z"
    assert oracle.check(rows, found.summaries, **job) < 1.1


@pytest.mark.parametrize("spans", [{"every": "100s"}, {"window": "90pts", "every": "70pts"}])
def test_a_pipeline_that_names_no_runner_gets_prism_and_is_right(prism, spans):
    rows = [*crowd(), {"t": 5, "x": "far", "y": 0, "g": "a", "k": "bad", "id": -1}]
    found = prism(prism_jobs.on_rows, rows, runner=(), key="k", **spans)
    local = prism_jobs.on_rows(LOCAL, rows, key="k", **spans)
    assert (found.summaries, found.rejected) == (local.summaries, local.rejected)
    assert found.counters == local.counters
    assert len(found.rejected) == 1 < len(found.summaries)


@CLOCKS
def test_gaps_in_a_stream(prism, clock):
    found = prism(prism_jobs.on_stream, in_order(1, 299, 901), clock=clock)
    assert ends(found.summaries) == [(300, 2), (1200, 1)]


@CLOCKS
def test_long_silence(prism, clock):
    events = in_order(1, 10 * YEAR)
    found = prism(prism_jobs.on_stream, events, clock=clock, **SECONDS)
    assert ends(found.summaries) == [(2, 1), (10 * YEAR + 1, 1)]


def test_backlog_under_a_wall_clock_watermark(prism):
    events = [(YEAR + n, records(range(100 * n, 100 * n + 100, 10))) for n in range(9)]
    assert ends(prism(prism_jobs.on_stream, events).summaries) == [(300, 30), (600, 30), (900, 30)]


@CLOCKS
def test_straggler(prism, clock):
    events = [*in_order(1, 310, 320, 330, 340), (341, records([2]))]
    found = prism(prism_jobs.on_stream, events, clock=clock)
    assert ends(found.summaries) == [(300, 1), (600, 4)]
    assert [summary["late"] for summary in found.summaries] == [0, 1]
    assert [entry["record"]["id"] for entry in found.late] == [2]


@CLOCKS
@pytest.mark.parametrize("step", [30, 700])
def test_no_summary_is_dropped_downstream(prism, clock, step):
    events = in_order(*range(10, 1500, step))
    found = prism(prism_jobs.on_stream, events, regroup=50, clock=clock, max_delay="60s")
    local = prism_jobs.on_rows(LOCAL, [row for _, (row,) in events])
    assert as_bounded(found.summaries) == local.summaries
    assert sum(size for _, size in found.groups) == len(local.summaries) >= 3


def test_a_silent_key_is_summarised_by_the_wall_clock(prism):
    """The end of the stream would bring the summary too, but with its own timestamp."""
    found = prism(prism_jobs.on_live_source, *records([10 * YEAR]), 6, idle="1s", **SECONDS)
    assert max(found.timestamps) < END_OF_INPUT
    assert ends(found.summaries) == [(10 * YEAR + 1, 1)]


@CLOCKS
def test_disorder_within_max_delay_changes_nothing(prism, clock):
    rows, draw = crowd(), random.Random(1)
    arrivals = sorted((row["t"] + draw.randrange(60), n) for n, row in enumerate(rows))
    bursts = [arrivals[start : start + 43] for start in range(0, len(rows), 43)]
    events = [(burst[0][0], [rows[n] for _, n in burst]) for burst in bursts]
    job = {"key": "k", "every": "100s"}
    found = prism(prism_jobs.on_stream, events, clock=clock, max_delay="60s", **job)
    assert as_bounded(found.summaries) == prism_jobs.on_rows(LOCAL, rows, **job).summaries
    assert found.counters["points"] == len(rows)


@CLOCKS
def test_shards_and_sticky_centers(prism, clock):
    rows = sorted(two_runs(), key=lambda row: row["t"])
    events = [(rows[start]["t"], rows[start : start + 23]) for start in range(0, len(rows), 23)]
    job = SPANS | ALL_AT_ONCE
    local = prism_jobs.on_rows(LOCAL, rows, **job).summaries
    found = prism(prism_jobs.on_stream, events, regroup=50, clock=clock, max_delay="900s", **job)
    assert as_bounded(found.summaries) == local == prism(prism_jobs.on_rows, rows, **job).summaries
    assert sum(size for _, size in found.groups) == len(local) > 10
