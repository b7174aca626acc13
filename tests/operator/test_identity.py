"""Which summaries are partial, and that two different ones can always be told apart."""

import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc._operator.settings import FOREVER
from beam_fkc._operator.sketch import WindowInfo
from tests.operator.test_fragments import Job
from tests.transforms.support import NOW, Key, S, bounded, ends, points, records, run, settings
from tests.transforms.test_bounded import timestamped

HOUR = 3600


def identity(summary):
    return tuple(summary[name] for name in ("key", "window_end", "position", "digest"))


def partial(summaries):
    return [summary["partial"] for summary in summaries]


@pytest.mark.parametrize(
    ("keywords", "times", "expected"),
    [
        ({"window": "600s"}, [10, 310], [False, True, True]),
        ({"max_delay": "20s"}, [10, 310], [True, True]),
        ({"window": "2pts", "every": "2pts"}, [1, 2, 3], [False, True]),
        ({"window": "2pts", "every": "2pts"}, [1, 2, 3, 4], [False, False]),
        (
            {"window": "2pts", "every": "2pts", "forget_after": "1m", "max_delay": "1h"},
            [1, 100],
            [False, True],
        ),
    ],
)
def test_what_the_end_of_a_stream_cuts_short_is_partial(keywords, times, expected):
    config = settings(**keywords)
    assert partial(Key(config).send(*times).end().summaries) == expected
    assert partial(bounded([points(times)], config)) == [False] * len(expected)


def test_a_window_that_silence_ends_is_whole():
    assert partial(Key(settings()).send(10).wait(600).end().summaries) == [False]


@pytest.mark.parametrize(
    ("start", "expected"), [(NOW - 300, [False, True]), (NOW + 300, [False] * 2)]
)
def test_a_drain_under_the_watermark_shows_by_passing_the_wall_clock(start, expected):
    key = Key(settings("600s", clock="watermark")).send(start + 10)
    assert partial(key.watermark(FOREVER - 1).summaries) == expected


@pytest.mark.parametrize("more", [{}, {"shards": 2, "sticky": 0.2}])
def test_a_stream_that_ends_marks_its_last_window(more):
    stream = Stream().add_elements(list(map(timestamped, records([10, 20, 310]))))
    assert partial(run(stream, "stream", **more).summaries) == [False, True]


def test_shards_mark_the_same_windows_as_one_sketch():
    job, times = Job().add(range(0, 500, 10)).end(), range(0, 500, 10)
    alone = Key(job.config).add(points(times)).watermark(490 * S).end()
    assert partial(job.summaries) == partial(alone.summaries)
    assert {*partial(job.summaries)} == {False, True}


def test_the_stored_form_of_a_window():
    assert WindowInfo.from_json([1, None, 3, 0]) == WindowInfo(1, None, 3, 0, partial=False)
    assert WindowInfo(1, None, 3, 0, partial=True).to_json() == [1, None, 3, 0, True]
    assert WindowInfo.from_json([1, None, 3, 0, True]).partial


@pytest.mark.parametrize("quotas", [{"a": 1}, {"nobody": 1}], ids=["centers", "no center"])
def test_a_count_that_starts_afresh_gives_a_new_identity(quotas):
    config = settings("2pts", "2pts", quotas, forget_after="1h")
    times = [8 * HOUR, 8 * HOUR + 60, 12 * HOUR, 12 * HOUR + 60]
    first, second = bounded([points(times)], config)
    assert ends([first, second]) == [(2, 2), (2, 2)]
    assert [s["position_time"][11:] for s in (first, second)] == ["08:01:00Z", "12:01:00Z"]
    assert identity(first) != identity(second)
    assert Key(config).send(*times).end().summaries == [first, second]


def test_each_way_of_giving_a_window_again_has_its_own_identity():
    config = settings(clock="watermark", forget_after="300s")

    def given(*times):
        return Key(config).send(*times).watermark(300 * S).summaries[0]

    reopened = Key(config).send(3, 6).watermark(900 * S).send(9, 12).watermark(900 * S).summaries
    cut_short = Key(config).send(3, 6).end().summaries
    summaries = [*reopened, *cut_short, given(6)]
    assert ends(summaries) == [(300, 2)] * 3 + [(300, 1)]
    assert len(set(map(identity, summaries))) == 4
    assert identity(given(6, 3)) == identity(reopened[0]), "a replay is a repeat"
