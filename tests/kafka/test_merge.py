"""The order in which partitions are merged. tests/cluster has it on a broker."""

import numpy as np
import pytest

from beam_fkc._hosts.live.kafka.partitions import NEIGHBORS, UNTIMED, Lane, merge_order


def merged(logs, slack=0, random=None):
    """(partition, offset) in order. With `random`, each step sees only some of what waits."""
    padded = [np.array([UNTIMED] * NEIGHBORS + list(log), np.int64) for log in logs]
    taken, found = [0] * len(logs), []
    while len(found) < sum(map(len, logs)):
        lanes = []
        for times, start in zip(padded, taken, strict=True):
            stop = start + NEIGHBORS + (random.integers(2 * NEIGHBORS) if random else len(times))
            before, waiting = np.split(times[start:stop], [NEIGHBORS])
            lanes.append(Lane(before, waiting, stop >= len(times)))
        counts, order, _ = merge_order(lanes, slack)
        names = [(n, taken[n] + row) for n, count in enumerate(counts) for row in range(count)]
        for index in order[: random.integers(20) if random else None]:  # as a kill would cut it
            found.append(names[index])
            taken[names[index][0]] += 1
    return found


def times(logs, **more):
    return [logs[partition][offset] for partition, offset in merged(logs, **more)]


def test_sorted_partitions_merge_into_one_order_with_ties_to_the_lowest():
    assert merged([[2, 5], [], [1, 2, 9]]) == [(2, 0), (0, 0), (2, 1), (0, 1), (2, 2)]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_the_order_follows_from_the_log_alone(seed):
    random = np.random.default_rng(seed)
    odd = [0, 500, -500, UNTIMED]
    logs = [
        np.maximum(
            np.sort(random.integers(300, size=size))
            + random.integers(4, size=size)
            + random.choice(odd, size, p=[0.7, 0.1, 0.1, 0.1]),
            UNTIMED,
        )
        for size in random.integers(3 * NEIGHBORS, size=4)
    ]
    logs = [np.where(log < -1000, UNTIMED, log) for log in logs]
    whole = merged(logs, slack=2)
    assert merged(logs, slack=2, random=random) == whole
    for number, log in enumerate(logs):
        assert [offset for n, offset in whole if n == number] == list(range(len(log)))


def test_a_partition_with_a_backlog_is_waited_for():
    nothing = np.full(NEIGHBORS, UNTIMED)
    lanes = [Lane(nothing, np.arange(100), True), Lane(nothing, np.arange(0), False)]
    assert merge_order(lanes, 0)[0].tolist() == [0, 0]
    lanes[1] = Lane(nothing, np.arange(10 + NEIGHBORS), False)
    assert merge_order(lanes, 0)[0].tolist() == [10, 10]


@pytest.mark.parametrize(
    "odd", [[9999], [9999, 9998], [*range(9000, 9060)], [UNTIMED] * 7, [-5], [-5] * 7]
)
@pytest.mark.parametrize("at", [0, 100])
def test_records_out_of_place_leave_the_others_in_order(odd, at):
    sparse = list(range(0, 4000, 20))
    found = times([sparse[:at] + odd + sparse[at:], list(range(4000))])
    usual = [time for time in found if time not in odd]
    assert usual == sorted(usual)


@pytest.mark.parametrize("run", [1, 8, 40])
@pytest.mark.parametrize("lead", [600, 10**6])
def test_a_clock_that_runs_ahead_holds_no_good_record_back(run, lead):
    """Of each partition's messages 2% are ahead, and one partition has most of them."""
    random, logs, ahead = np.random.default_rng(run), [], set()
    for number, size in enumerate([20_000, 4000, 4000]):
        log = np.sort(random.integers(10_000, size=size)) + random.integers(3, size=size)
        for start in random.choice(range(0, size - 200, 100), size // 50 // run, replace=run == 1):
            rows = set(range(start, start + run)) - {row for n, row in ahead if n == number}
            log[list(rows)] += lead
            ahead |= {(number, row) for row in rows}
        logs.append(log)
    good = np.array([logs[n][row] for n, row in merged(logs, slack=5) if (n, row) not in ahead])
    assert (np.maximum.accumulate(good) - good).max() <= 5


def test_a_partition_at_its_end_holds_the_others_and_is_named():
    nothing = np.full(NEIGHBORS, UNTIMED)
    busy, stalled = Lane(nothing, np.arange(100), True, 99), Lane(nothing, np.arange(0), True, 9)
    counts, _, holder = merge_order([busy, stalled], 0)
    assert (counts.tolist(), holder) == ([10, 0], 1)
    counts, _, holder = merge_order([busy, stalled._replace(waiting=np.arange(5, 20))], 0)
    assert (counts.tolist(), holder) == ([10, 5], 1)
    alone = [busy._replace(holds_at=50), stalled._replace(holds_at=None)]
    counts, _, holder = merge_order(alone, 0)
    assert (counts.tolist(), holder) == ([100, 0], None)
