"""Windows that follow the calendar, against a count that reads each record's local date."""

import calendar
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from beam_fkc import FairCenterSketch
from tests.transforms.support import (
    Key,
    as_bounded,
    bounded,
    coresets,
    points,
    records,
    run,
    seconds,
    settings,
)

#: A zone, a first day, and how many days follow.
STRETCHES = {
    "spring, and February of 29 days": ("Europe/Rome", "2024-01-25", 100),
    "autumn": ("America/New_York", "2023-09-28", 70),
    "February of 28 days": ("UTC", "2023-01-27", 68),
    "midnight is skipped": ("America/Sao_Paulo", "2018-10-29", 40),
    "midnight comes twice": ("America/Havana", "2020-10-25", 40),
    "the clocks go back over midnight": ("America/St_Johns", "2006-10-24", 12),
    "the clocks jump over midnight": ("America/Toronto", "1919-03-25", 12),
    "a half-hour zone": ("Asia/Kolkata", "2024-02-20", 45),
    "a half-hour change": ("Australia/Lord_Howe", "2024-03-28", 14),
    "a day is skipped": ("Pacific/Apia", "2011-12-20", 20),
    "a month's last day is skipped": ("Pacific/Kiritimati", "1994-11-25", 45),
}
SHAPES = [
    *[(unit, None) for unit in ("day", "week", "month")],
    *[("week", "day"), ("month", "day"), ("month", "week"), ("day", "month")],
    *[("24h", "day"), ("720h", "month"), ("1090h", "month")],
]
STEP = 1800  # Every midnight here is on this grid of seconds.


@cache
def midnights(name):
    """The first second of each local date, found by reading the clocks at every step."""
    zone, first, days = STRETCHES[name]
    begin = int(seconds(f"{first}T00:00Z")) - 70 * 86_400
    found, day = {}, datetime.fromtimestamp(begin, ZoneInfo(zone)).date()
    for second in range(begin, begin + (days + 160) * 86_400, STEP):
        while day < datetime.fromtimestamp(second, ZoneInfo(zone)).date():
            found[day := day + timedelta(1)] = second
    return found


def some_times(name):
    """Seconds on both sides of each midnight, and others at random."""
    _, first, days = STRETCHES[name]
    begin, random = int(seconds(f"{first}T00:00Z")), np.random.default_rng(days)
    near = [second + shift for second in midnights(name).values() for shift in (-1, 0, 1800)]
    times = np.append(near, begin + random.integers(days * 86_400, size=3 * days))
    return np.unique(times[(begin <= times) & (times < begin + days * 86_400)])


def a_month_before(day):
    year, month = divmod(12 * day.year + day.month - 2, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


def expected_windows(name, window, every, times):
    at, found = midnights(name), {}
    for day, end in list(at.items())[40:]:
        if {"day": True, "week": day.weekday() == 0, "month": day.day == 1}[every or window]:
            days = {"day": day - timedelta(1), "week": day - timedelta(7)}
            days["month"] = a_month_before(day)
            start = at[days[window]] if window in days else end - 3600 * int(window[:-1])
            found.setdefault(end, (start, end, int(((start <= times) & (times < end)).sum())))
    return [each for each in found.values() if each[2]]


def spans(summaries):
    return [(seconds(s["window_start"]), seconds(s["window_end"]), s["count"]) for s in summaries]


@pytest.mark.parametrize(("window", "every"), SHAPES)
@pytest.mark.parametrize("name", STRETCHES)
@pytest.mark.sweep(quick=30)
def test_each_summary_is_of_exactly_its_days(name, window, every):
    config = settings(window, every, fields={"timezone": STRETCHES[name][0]})
    made = points(times := some_times(name))
    summaries = bounded([made], config)
    assert spans(summaries) == expected_windows(name, window, every, times)
    for summary, (start, end, _) in zip(summaries, spans(summaries), strict=True):
        assert all(start <= center["id"] < end for center in summary["centers"])
        if centers := [center["vector"] for center in summary["centers"]]:
            offsets = made.vectors[(start <= times) & (times < end), None] - centers
            radius = np.linalg.norm(offsets, axis=2).min(axis=1).max()
            assert summary["optimum_bound"] <= radius <= summary["radius_bound"]
    assert summaries[0]["options"]["window"] == {"24h": "1d", "720h": "30d"}.get(window, window)


@pytest.mark.parametrize(("window", "every"), [("day", None), ("month", "day"), ("24h", "day")])
def test_a_disordered_stream_equals_the_bounded_run(window, every):
    config = settings(window, every, fields={"timezone": "America/New_York"}, max_delay="2h")
    made, random = points(some_times("autumn")), np.random.default_rng(0)
    order, key = np.argsort(made.ids + random.integers(7200, size=made.size)), Key(config)
    for rows in np.array_split(order, 40):
        key.add(made.take(rows))
    assert as_bounded(key.end().summaries) == bounded([made], config)


def test_a_straggler_counts_in_the_weeks_that_are_left_and_is_late_after_them():
    config = settings("week", "day", fields={"timezone": "Europe/Rome"})
    first = int(seconds("2024-03-26T00:00+01:00"))
    key = Key(config).add(points(range(first, int(seconds("2024-04-01T23:00+02:00")), 600)))
    plain = spans(Key(config).restore(key.cells).end().summaries)
    found = spans(key.send(first - 1, first + 1).end().summaries)[-len(plain) :]
    assert [ours[2] - theirs[2] for ours, theirs in zip(found, plain, strict=True)] == [1] + [0] * 6
    assert (key.counts["late"], key.counts["partly_late"]) == (1, 1)


def test_quotas_that_follow_the_window_see_its_exact_sizes():
    config = settings("week", "day", None, {"timezone": "Europe/Rome"}, k_per_window=3)
    made = points(int(seconds("2024-03-25T00:00Z")) + 31 * np.arange(33_000))
    for closed in coresets([made], config):
        last = made.times.searchsorted(closed.window.end)
        groups = made.groups[last - closed.window.size : last]
        assert closed.coreset.sizes == Counter(made.names[code] for code in groups)


@pytest.mark.parametrize("shards", [None, 3])
def test_a_pipeline(shards):
    times = some_times(name := "midnight is skipped")
    job = {"window": "week", "every": "day", "timezone": STRETCHES[name][0], "shards": shards}
    found = run(records(times.tolist()), **job)
    assert spans(found.summaries) == expected_windows(name, "week", "day", times)


def test_windows_beyond_the_year_9999_are_rejected():
    config = settings("month", None, fields={"timezone": "Asia/Tokyo"})
    times = [datetime(*day, tzinfo=UTC).timestamp() for day in ((1, 1, 20), (1, 2, 20))]
    times += [datetime(9999, month, 20, tzinfo=UTC).timestamp() for month in (11, 12)]
    made = coresets([points(times)], config)
    assert [each.points.size for each in made if hasattr(each, "reason")] == [1]
    assert len(made) == 4


def test_state_is_tied_to_the_calendar_and_its_zone():
    old = Key(settings("day", None, fields={"timezone": "Europe/Rome"})).send(1)
    with pytest.raises(ValueError, match="timezone was"):
        Key(settings("day", None), old.store).send(2)
    with pytest.raises(ValueError, match=r'window was "day" and is now "86400s"'):
        Key(settings("1d", "1d", fields={"timezone": "Europe/Rome"}), old.store).send(2)


def test_a_zone_needs_no_time_column_only_for_the_calendar():
    fields = {"time": None, "time_unit": None, "timezone": "+05:30"}
    assert spans(Key(settings("day", None, fields=fields)).send(0).end().summaries) == [
        (-19_800, 66_600, 1)
    ]
    with pytest.raises(ValueError, match="needs a time column, or windows that follow"):
        settings("1d", "1d", fields=fields)


@pytest.mark.parametrize(
    ("window", "every", "message"),
    [
        ("day", "1h", "begins and ends at midnight.* such as '1d'"),
        ("month", "1d", "cannot be summarised every 1d"),
        ("100pts", "day", "both be durations or both be counts"),
        ("1M", "day", "minutes or months.*'month' to follow the calendar"),
    ],
)
def test_a_mixture_with_no_meaning_is_refused(window, every, message):
    with pytest.raises(ValueError, match=message):
        settings(window, every)


def test_a_sketch_has_no_calendar():
    with pytest.raises(ValueError, match="cannot follow the calendar"):
        FairCenterSketch(k=2, window="day")
