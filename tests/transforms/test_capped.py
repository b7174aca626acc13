"""With `max_points`, every way of running a job gives the same summaries, and they are right."""

import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from tests import oracle
from tests.operator.test_shards import ALL_AT_ONCE, SPANS, two_runs
from tests.transforms.support import QUOTAS, Key, as_bounded, bounded, points, run, settings
from tests.transforms.test_bounded import timestamped

COLUMNS = {"features": ("x", "y"), "group": "g", "time": "t", "id": "id"}


def assert_right(rows, summaries, job):
    checked = {name: value for name, value in job.items() if name not in ("shards", "sticky")}
    oracle.check(rows, summaries, **COLUMNS, quotas=QUOTAS, **checked)
    assert {summary["thinned"] for summary in summaries} == {False, True}


@pytest.mark.parametrize("more", [ALL_AT_ONCE, {"window": "40pts", "every": "25pts"}])
@pytest.mark.slow
def test_the_runners_agree(more):
    rows, job = sorted(two_runs(), key=lambda row: row["t"]), SPANS | more | {"max_points": 10}
    expected = run(rows, **job).summaries
    assert_right(rows, expected, job)
    assert run(rows, "bundles", **job).summaries == expected
    stream = Stream()
    for start in range(0, len(rows), 37):
        some = rows[start : start + 37]
        stream.advance_watermark_to(some[0]["t"]).add_elements([timestamped(r) for r in some[::-1]])
    assert as_bounded(run(stream, "stream", max_delay="1000s", **job).summaries) == expected


@pytest.mark.parametrize("spans", [("700s", "90s"), ("700pts", "90pts"), ("50s", "90s")])
def test_state_that_is_stored_after_every_event_gives_the_same(spans):
    config, times = settings(*spans, max_points=30), [*range(1500), *range(1900, 2500, 3)]
    key = Key(config)
    for start in range(0, len(times), 61):
        key.add(points(times[start : start + 61], dimensions=9))
    assert as_bounded(key.end().summaries) == bounded([points(times, dimensions=9)], config)
    assert any(summary["thinned"] for summary in key.summaries)
