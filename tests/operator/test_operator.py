"""One key's logic, without a runner."""

import numpy as np
import pytest

from beam_fkc._operator import blocks as reorder
from beam_fkc._operator import store, windows
from beam_fkc._operator.settings import FOREVER
from beam_fkc._operator.store import MemoryBag, Store
from tests.transforms.support import (
    NOW,
    QUOTAS,
    YEAR,
    Key,
    S,
    as_bounded,
    bounded,
    ends,
    points,
    seconds,
    settings,
)

SHAPES = [
    ("60s", "20s", None),
    ("50s", "20s", None),
    ("15s", "40s", None),
    ("30s", "30s", None),
    ("40pts", "15pts", None),
    ("10pts", "25pts", None),
    ("40pts", "15pts", "50s"),
]


@pytest.fixture
def small(monkeypatch):
    """Limits so low that a short stream meets them all."""
    monkeypatch.setattr(windows, "BLOCK", 7)
    monkeypatch.setattr(reorder, "_LEVEL_RANKS", (0, 3, 9, 27))
    monkeypatch.setattr(store, "VALUE_BYTES", 600)


def ragged(random, size=200):
    """Ties, bursts and gaps, from before 1970 on."""
    steps = random.choice([0, 1, 2, 50, 51, 200], size, p=[0.4, 0.4, 0.17, 0.01, 0.01, 0.01])
    return points(steps.cumsum() - 100, random.permutation(size))


def expected_windows(made, config):
    """(end or position, rows) of every summary, by brute force."""
    order, every, window = np.lexsort((made.ids, made.times)), config.every, config.config
    times = made.times[order]
    if window.micros:
        for end in range(times[0] // every * every, times[-1] + window.micros + 1, every):
            if len(rows := order[(end - window.micros <= times) & (times < end)]):
                yield end / S, rows
        return
    gaps = np.flatnonzero(np.diff(times) > (config.forget_after or np.inf))
    for run in np.split(order, gaps + 1):
        for end in sorted({*range(every, len(run), every), len(run)}):
            yield end, run[max(0, end - window.points) : end]


@pytest.mark.parametrize(("window", "every", "forget_after"), SHAPES)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("small")
def test_each_summary_is_of_exactly_its_window(window, every, forget_after, seed):
    config = settings(window, every, forget_after=forget_after)
    made = ragged(np.random.default_rng(seed))
    summaries, expected = bounded([made], config), list(expected_windows(made, config))
    assert ends(summaries) == [(end, len(rows)) for end, rows in expected]
    for summary, (_, rows) in zip(summaries, expected, strict=True):
        inside, centers = made.take(rows), summary["centers"]
        assert {center["id"] for center in centers} <= set(inside.ids.tolist())
        for code, (group, quota) in enumerate(QUOTAS.items()):
            chosen = sum(center["group"] == group for center in centers)
            assert chosen == min(quota, (inside.groups == code).sum())
            assert summary["shortfall"].get(group, 0) == quota - chosen
        if centers:
            offsets = inside.vectors[:, None] - [center["vector"] for center in centers]
            assert np.linalg.norm(offsets, axis=2).min(axis=1).max() <= summary["radius_bound"]
        else:
            assert summary["radius_bound"] is None


@pytest.mark.parametrize(("window", "every", "forget_after"), SHAPES)
@pytest.mark.parametrize("clock", ["data", "watermark"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("small")
@pytest.mark.sweep(quick=15)
def test_a_disordered_stream_with_repeats_equals_the_bounded_run(
    window, every, forget_after, clock, seed
):
    random, delay = np.random.default_rng(seed), [1, 10, 45, 300][seed]
    config = settings(window, every, forget_after=forget_after, clock=clock, max_delay=f"{delay}s")
    made = ragged(random)
    rows = np.append(np.arange(made.size), random.integers(made.size, size=20))
    arrivals = made.times[rows] + random.integers(delay * S, size=len(rows))
    order, key = np.argsort(arrivals), Key(config)
    for some in np.split(order, np.unique(random.integers(1, len(order), 50))):
        key.add(made.take(rows[some]))
        if clock == "watermark":
            key.watermark(int(arrivals[some[-1]]))
    # The data clock follows the third newest of the last five.
    newest = (np.sort(made.times[rows[order[-5:]]])[2] if clock == "data" else made.times.max()) / S
    expected = bounded([made], config)
    key.pause()
    if config.config.micros:
        passed = [s for s in expected if seconds(s["window_end"]) + delay <= newest]
    else:
        early = made.take(np.flatnonzero(made.times / S + delay < newest))
        passed = bounded([early], config)[:-1]
    assert key.summaries[: len(passed)] == passed, "a summary came later than its time"
    assert as_bounded(key.end().summaries) == expected
    assert key.counts == {"points": made.size, "duplicates": 20}
    assert not any(key.cells)


@pytest.mark.parametrize("shape", [("40s", "25s"), ("9000pts", "5000pts")])
def test_slices_of_full_size_are_cut_by_the_data_alone(shape):
    config, made = settings(*shape), points(np.arange(30_000) // 300, np.arange(30_000))
    key = Key(config)
    for start in range(0, made.size, 777):
        key.add(made.take(slice(start, start + 777)))
    assert as_bounded(key.end().summaries) == bounded([made], config)


@pytest.mark.parametrize(
    ("keywords", "event_time", "silence"),
    [
        ({}, FOREVER, 600),
        ({"idle": "1m"}, FOREVER, 295),
        ({"clock": "watermark", "max_delay": "5s"}, 305 * S, None),
        ({"clock": "watermark", "idle": "1m"}, 300 * S, 350),
        ({"window": "5pts", "every": "5pts"}, FOREVER, None),
    ],
)
def test_the_timers_of_a_key_with_one_point(keywords, event_time, silence):
    key = Key(settings(**keywords)).send(10)
    assert key.operator.timers() == (event_time, silence and (NOW + silence) * S)
    assert key.end().operator.timers() == (None, None)


def test_under_the_data_clock_a_watermark_moves_nothing():
    assert not list(Key(settings()).send(10).operator.on_watermark(YEAR * S))


def test_an_emptied_key_keeps_only_its_key_state_and_then_nothing():
    key = Key(settings(clock="watermark", forget_after="1000s")).send(10).watermark(300 * S)
    assert [bool(cell) for cell in key.cells] == [True] + [False] * 7
    key.watermark(1309 * S).send(20)
    assert key.counts == {"points": 1, "late": 1}
    assert not any(key.watermark(1310 * S).cells)
    assert ends(key.summaries) == [(300, 1)]


@pytest.mark.parametrize(
    ("forget_after", "summaries"), [(None, [(2, 2)]), ("1h", [(2, 2), (3, 3)])]
)
def test_a_silent_count_window_is_kept_unless_told(forget_after, summaries):
    key = Key(settings("5pts", "2pts", forget_after=forget_after)).send(1, 2, 3).wait(YEAR)
    assert ends(key.summaries) == summaries
    assert any(key.cells) == (forget_after is None)


def test_a_silent_key_moves_on_with_the_wall_clock_and_is_forgotten():
    key = Key(settings("600s", idle="1m", max_delay="0s", forget_after="600s")).send(290)
    assert not key.wait(59).summaries
    assert ends(key.wait(1).summaries) == [(300, 1)]
    assert ends(key.wait(249).summaries) == [(300, 1)]
    assert ends(key.wait(1).summaries) == [(300, 1), (600, 1)]
    assert not any(key.wait(890).cells)


def test_a_job_that_was_down_reads_its_backlog_before_it_calls_a_key_silent():
    key = Key(settings()).send(10).wait(7200, down=True).send(20, 305, 306, 307).pause()
    assert (ends(key.summaries), key.dead_letters) == ([(300, 2)], [])


def test_timers_that_are_always_overdue_still_move_the_key():
    key = Key(settings()).send(10).wait(700, down=True).wait(700, down=True)
    assert ends(key.summaries) == [(300, 1)]


def test_idle_bounds_how_far_a_stuck_watermark_holds_a_key_back():
    assert not Key(settings(clock="watermark")).send(10, 5000).wait(YEAR).summaries
    key = Key(settings(clock="watermark", idle="100s")).send(10, 399, 400, 401).pause()
    assert not key.summaries
    assert ends(key.send(402).pause().summaries) == [(300, 1)]
    assert ends(key.wait(300).summaries) == [(300, 1), (600, 4)]


class MeteredBag(MemoryBag):
    traffic = 0

    def read(self):
        self.traffic += 1
        return super().read()[::-1]  # a runner's bag keeps no order

    def add(self, value):
        self.traffic += len(value)
        super().add(value)


def metered(config):
    bags = [MeteredBag() for _ in range(store.LEVELS)]
    return Key(config, Store(store.MemoryValue(), MeteredBag(), bags, MemoryBag()))


@pytest.mark.parametrize(("window", "every"), [("300s", "300s"), ("100pts", "100pts")])
def test_a_block_that_brings_nothing_due_leaves_the_sketch_and_later_levels_alone(window, every):
    key = metered(settings(window, every)).add(points(np.arange(5000) / 50)).send(*range(101, 180))
    untouched = [key.store.window_state, *key.store.levels[1:]]
    before = [bag.traffic for bag in untouched]
    key.send(*range(180, 200))
    assert before[0] > 0
    assert [bag.traffic for bag in untouched] == before


def test_a_backlog_is_not_rewritten_at_every_summary():
    backlog = points(np.arange(100_000) / 500, np.arange(100_000))
    key = metered(settings("1s", "1s", clock="watermark", polish=False)).add(backlog)
    assert len(key.watermark(200 * S).summaries) == 200
    written = sum(bag.traffic for bag in key.store.levels)
    assert written < 20 * len(backlog.to_bytes())  # one bag would take 100 times


@pytest.mark.usefixtures("small")
def test_a_large_sketch_is_stored_in_pieces():
    config, made = settings("900s"), points(range(600))
    key = metered(config).add(made)
    assert len(key.cells[1]) > 3
    assert max(len(value) for cell in key.cells[1:] for value in cell) <= store.VALUE_BYTES
    assert as_bounded(key.end().summaries) == bounded([made], config)


def test_gauges_come_from_the_key_state_alone():
    key = metered(settings("600s", max_delay="5s"))
    assert key.operator.gauges(key.now) == (0, 0, 0, None)
    stored = (
        sum(map(len, key.send(10, 20, 306, 307, 308).pause().cells[1])) - 4
    )  # less the piece's number
    before = [bag.traffic for bag in (key.store.window_state, *key.store.levels)]
    assert key.operator.gauges(key.now) == (2, stored + 3 * 36, 3, key.now - 306 * S)
    assert [bag.traffic for bag in (key.store.window_state, *key.store.levels)] == before
    assert key.end().operator.gauges(key.now) == (0, 0, 0, None)


def test_under_the_watermark_the_lag_is_that_of_the_last_timer():
    key = Key(settings("600s", clock="watermark")).send(10)
    assert key.operator.gauges(key.now).lag is None
    assert key.watermark(400 * S).operator.gauges(key.now).lag == key.now - 300 * S
