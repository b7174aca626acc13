"""The order in which partitions are merged. tests/cluster has it on a broker."""

import numpy as np
import pytest

from beam_fkc._local.kafka.merge import NEIGHBORS, UNTIMED, Lane, merge_order


def merged(logs, slack=0, random=None):
    """(partition, offset) in order. With `random`, each step sees only some of what waits."""
    padded = [np.array([UNTIMED] * NEIGHBORS + list(log), np.int64) for log in logs]
    taken, found = [0] * len(logs), []
    while len(found) < sum(map(len, logs)):
        lanes = []
        for times, start in zip(padded, taken, strict=True):
            stop = start + NEIGHBORS + (random.integers(12) if random else len(times))
            before, waiting = np.split(times[start:stop], [NEIGHBORS])
            lanes.append(Lane(before, waiting, stop >= len(times)))
        counts, order = merge_order(lanes, slack)
        names = [(n, taken[n] + row) for n, count in enumerate(counts) for row in range(count)]
        for index in order[: random.integers(20) if random else None]:  # as a kill would cut it
            found.append(names[index])
            taken[names[index][0]] += 1
    return found


def times(logs, **more):
    return [logs[partition][offset] for partition, offset in merged(logs, **more)]


def test_sorted_partitions_merge_into_one_order_with_ties_to_the_lowest():
    assert merged([[2, 5], [], [1, 2, 9]]) == [(2, 0), (0, 0), (2, 1), (0, 1), (2, 2)]


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_the_order_follows_from_the_log_alone(seed):
    random = np.random.default_rng(seed)
    odd = [0, 500, -500, UNTIMED]
    logs = [
        np.maximum(
            np.sort(random.integers(50, size=size))
            + random.integers(4, size=size)
            + random.choice(odd, size, p=[0.7, 0.1, 0.1, 0.1]),
            UNTIMED,
        )
        for size in random.integers(60, size=4)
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


@pytest.mark.parametrize("odd", [[9999], [9999, 9998], [UNTIMED] * 7, [-5], [-5] * 7])
@pytest.mark.parametrize("at", [0, 10])
def test_records_out_of_place_leave_the_others_in_order(odd, at):
    sparse = list(range(0, 400, 20))
    found = times([sparse[:at] + odd + sparse[at:], list(range(400))])
    usual = [time for time in found if time not in odd]
    assert usual == sorted(usual)
