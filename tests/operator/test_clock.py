"""What moves a key on, and what does not."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from beam_fkc._operator.blocks import Block
from beam_fkc._operator.settings import FOREVER
from beam_fkc._records.mapping import map_records
from beam_fkc._records.origins import CAUGHT_UP, NOT_KNOWN
from tests.transforms.support import NOW, YEAR, Key, S, ends, points, records, seconds, settings

BLOCKS = pytest.mark.parametrize("size", [1, 7, 1000])


def feed(key, times, size):
    block = points(times, range(len(times)))
    for start in range(0, block.size, size):
        key.add(block.take(slice(start, start + size)))
    return key


def feed_records(key, rows, size):
    config = key.config
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        mapped = map_records(some, config.fields, config.config.metric, stream=True)
        key.counts["rejected"] += len(mapped.rejected)
        for _, block in Block.all_of(mapped, own_times=True):
            key.add_block(block)
    return key


def dead_records(key):
    fields = key.config.fields
    return [entry["record"] for dead in key.dead_letters for entry in dead.entries(None, fields)]


def test_a_record_counts_in_the_windows_that_are_left():
    key = Key(settings("600s")).send(10, 310, 311, 312).pause().send(20)
    key.send(610, 611, 612).pause().send(30, 330).end()
    assert ends(key.summaries) == [(300, 1), (600, 5), (900, 7), (1200, 3)]
    assert [summary["late"] for summary in key.summaries] == [0, 1, 2, 0]
    assert key.counts == {"points": 9, "partly_late": 2, "late": 1}


def test_no_record_is_late_for_a_count_window():
    key = Key(settings("2pts", "2pts")).send(10, 20, 30, 40, 50).wait(600).send(1).end()
    assert (ends(key.summaries), key.dead_letters) == ([(2, 2), (4, 2), (6, 2)], [])
    assert {center["id"] for center in key.summaries[-1]["centers"]} == {1}


@BLOCKS
@pytest.mark.parametrize("place", [0, 1, 299])
@pytest.mark.parametrize("run", [1, 3, 30])
def test_records_from_ahead_wait_and_close_nothing(place, run, size):
    times = list(range(600))
    times[place:place] = range(43_200, 43_200 + 60 * run, 60)
    key = feed(Key(settings("1m", "1m")), times, size)
    assert ends(key.summaries) == [(end, 60) for end in range(60, 541, 60)]
    assert key.end().counts == {"points": 600 + run}


@BLOCKS
@pytest.mark.parametrize(("lead", "kept"), [(3600, "points"), (70 * YEAR, "rejected")])
def test_the_future_moves_nothing_even_if_it_is_all_that_comes(lead, kept, size):
    key = feed(Key(settings()), [NOW - 900, *range(NOW + lead, NOW + lead + 100)], size)
    assert not key.pause().summaries
    key.send(NOW - 899).wait(600).send(NOW + 600).wait(600)
    assert ends(key.summaries) == [(NOW - 600, 2), (NOW + 900, 1)]
    assert key.end().counts[kept] >= 100
    assert not key.counts["late"]


def test_a_key_whose_clock_is_always_ahead_follows_the_wall_clock():
    key = Key(settings())
    for step in range(0, 1500, 100):
        key.send(NOW + 900 + step).wait(100)
    assert ends(key.summaries) == [(NOW + 1200, 3)]


def test_a_clock_that_is_a_little_ahead_closes_no_window_before_its_end():
    key = feed(Key(settings()), [NOW - 1, *[NOW + 299] * 70], 1)
    assert not key.summaries
    assert ends(key.wait(6).send(*[NOW + 299] * 5).summaries) == [(NOW, 1)]


def test_a_sparse_key_moves_on_by_its_next_records():
    key = Key(settings())
    for time in range(0, 6 * 300, 300):
        key.send(time + 10).wait(60)
    assert ends(key.summaries) == [(300, 1), (600, 1), (900, 1)]


def test_silence_confirms_the_last_record():
    assert ends(Key(settings()).send(1, 2, YEAR).wait(600).summaries) == [(300, 2), (YEAR + 300, 1)]


def test_a_straggler_of_an_idle_key_is_late():
    key = Key(settings("1s", "1s", idle="1s")).send(0.1, 0.2).wait(3600).send(0.3).end()
    assert (ends(key.summaries), key.counts["late"]) == ([(1, 2)], 1)


def test_the_delay_that_is_advised_would_have_caught_the_record():
    times = [*range(400), 250]
    key = Key(settings())
    hosted = key.operator
    assert sum(1 for _ in hosted.on_points(Block(points(times, range(401))), key.now)) == 2
    again = feed(Key(settings(max_delay=f"{hosted.needed_delay // S}s")), times, 1)
    assert (again.dead_letters, hosted.needed_delay < 150 * S) == ([], True)


def test_shuffled_periods_wait_in_bounded_memory():
    random, key, most = np.random.default_rng(0), Key(settings()), 0
    times = np.concatenate([start + random.random(100_000) * 300 for start in (0, 300)])
    block = points(times, range(len(times)))
    for start in range(0, block.size, 5000):
        gauges = key.add(block.take(slice(start, start + 5000))).operator.gauges(key.now)
        most = max(most, gauges.points_waiting + gauges.points_held)
    assert (ends(key.end().summaries), most < 30_000) == ([(300, 100_000), (600, 100_000)], True)


def test_a_frontier_holds_the_clock():
    key = Key(settings())
    key.add(points(range(1000)), stamp=key.now, frontier=NOT_KNOWN)
    key.add(points(range(1000, 1100)), stamp=key.now, frontier=400 * S)
    key.now += 60 * S
    assert ends(key.watermark(key.now).summaries) == [(300, 300)]
    key.add(points(range(1100, 1200)), stamp=key.now, frontier=CAUGHT_UP)
    assert len(key.summaries) == 3


def test_other_sources_wait_for_the_watermark_unless_it_is_stuck():
    key = Key(settings()).add(points(range(400)), stamp=77 * S)
    assert not key.watermark(76 * S).summaries
    assert ends(key.watermark(77 * S).summaries) == [(300, 300)]
    for step in range(3):
        assert len(key.summaries) == 1
        key.add(points(range(700 + 80 * step, 780 + 80 * step)), stamp=78 * S).wait(300)
    assert len(key.summaries) == 2


def test_an_outage_is_no_silence():
    key = Key(settings()).add(points([10]), stamp=NOW * S, frontier=CAUGHT_UP)
    key.wait(7200).watermark((NOW + 1) * S)
    key.add(points([20]), stamp=key.now, frontier=CAUGHT_UP).wait(600)
    assert not key.summaries
    (summary,) = key.watermark(key.now).summaries
    assert (summary["count"], summary["partial"]) == (2, False)


def test_a_drain_shows_by_a_watermark_that_passes_the_wall_clock():
    key = Key(settings()).add(points([10, 310]), stamp=NOW * S, frontier=CAUGHT_UP)
    assert [s["partial"] for s in key.watermark(FOREVER - 1).summaries] == [False, True]
    assert not any(key.cells)


@BLOCKS
@pytest.mark.parametrize("step", [30, 1800])
def test_the_hour_that_comes_twice_is_read_by_the_clock(step, size):
    config = settings("1h", "1h", fields={"timezone": "Europe/Rome", "time_unit": None})
    start = datetime(2024, 10, 26, 23, tzinfo=UTC)
    moments = (start + timedelta(seconds=each) for each in range(0, 4 * 3600, step))
    texts = [f"{each.astimezone(ZoneInfo('Europe/Rome')):%Y-%m-%d %H:%M:%S}" for each in moments]
    rows = [row | {"t": text} for row, text in zip(records(range(480)), texts, strict=False)]
    key = feed_records(Key(config), [*rows, rows[0] | {"t": "2024-03-31 02:30:00"}], size).end()
    assert [summary["count"] for summary in key.summaries] == [3600 // step] * 4
    assert seconds(key.summaries[0]["window_start"]) == start.timestamp()
    assert key.counts["rejected"] == 1, "an hour that never came is still no time"


def vectors(lengths, step=1):
    return [
        {"t": n * step, "v": [n] * length, "g": "a", "id": n, "unused": n}
        for n, length in enumerate(lengths)
    ]


@BLOCKS
@pytest.mark.parametrize("shape", [("60s", "20s"), ("1d", "1h"), ("10pts", "1pts")])
@pytest.mark.parametrize("odd", [[0], [0, 1, 2], [5, 150]])
def test_the_commonest_length_wins(shape, odd, size):
    rows = vectors([2 if n in odd else 3 for n in range(201)])
    key = feed_records(Key(settings(*shape, fields={"features": ["v"]})), rows, size).end()
    assert dead_records(key) == [rows[n] for n in odd]
    assert key.dead_letters[0].reason == "the vector has 2 numbers, and its key's have 3"
    assert key.counts["points"] == 201 - len(odd)


@BLOCKS
def test_a_lone_number_does_not_set_the_length_either(size):
    config = settings("1d", "1h", fields={"features": ["v"]})
    key = feed_records(Key(config), vectors([1] + [3] * 200), size).end()
    assert (key.counts, dead_records(key)[0]["id"]) == ({"points": 200, "rejected": 1}, 0)


@pytest.mark.parametrize("shape", [("1d", "1m"), ("10pts", "1pts")])
def test_a_length_that_had_only_a_head_start_is_given_up(shape):
    key, rows = Key(settings(*shape, fields={"features": ["v"]})), vectors([2] + [3] * 200, 900)
    feed_records(key, rows[:1], 1).wait(600)
    assert len(key.summaries[0]["centers"][0]["vector"]) == 2
    feed_records(key, rows[1:], 50).pause()
    assert len(key.summaries[-1]["centers"][0]["vector"]) == 3
    assert not key.dead_letters


def test_a_count_window_recovers_from_a_change_of_length():
    rows = vectors([2] * 300 + [3] * 300)
    key = feed_records(Key(settings("100pts", "50pts", fields={"features": ["v"]})), rows, 10).end()
    assert len(key.summaries[-1]["centers"][0]["vector"]) == 3
    assert dead_records(key) == rows[300 : 300 + key.counts["rejected"]]
    assert (key.counts.total(), key.counts["rejected"] < 130) == (600, True)


@pytest.mark.parametrize("with_ids", [False, True])
def test_records_that_tie_in_a_time_of_their_source_keep_its_order(with_ids):
    fields = {"time": None, "time_unit": None, "id": "id" if with_ids else None}
    config = settings("2pts", "2pts", {"a": 2}, fields=fields, clock="data")
    rows = [{"x": x, "y": 0, "g": "a", "id": x} for x in (100, 101, 0, 10)]
    key = Key(config)
    for some in ([2, 3], [0, 1]):
        mapped = map_records(
            [rows[n] for n in some],
            config.fields,
            config.config.metric,
            [7, 7],
            lines=np.array(some),
        )
        for data in next(Block.all_of(mapped, own_times=False))[1].encode():
            key.add_block(Block.from_bytes(data))
    found = [sorted(c["vector"][0] for c in summary["centers"]) for summary in key.end().summaries]
    assert json.dumps(found) == "[[100.0, 101.0], [0.0, 10.0]]"
