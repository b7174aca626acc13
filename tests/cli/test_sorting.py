"""Sorting in bounded memory gives the order of sorting everything at once."""

import os
import random
import tracemalloc
from collections import defaultdict
from contextlib import closing

import numpy as np
import pytest

from beam_fkc._core.points import Points, objects
from beam_fkc._formats import sorting as spill
from beam_fkc._hosts.files import sorting
from beam_fkc._hosts.files.sorting import OutOfOrderError, PointSorter
from beam_fkc._operator.blocks import first_rank, in_order, last_rank, rank_of
from beam_fkc._operator.settings import NO_TIME
from tests.transforms.support import points


class Files(spill.SpillFiles):
    written = 0

    def write(self, records):
        self.written += 1
        return super().write(records)


@pytest.fixture
def files(monkeypatch):
    monkeypatch.setattr(sorting, "STEP_BYTES", 12_000)
    monkeypatch.setattr(sorting, "_LARGE_BLOCK", 40)
    monkeypatch.setattr(spill, "HELD_BYTES", 2000)
    monkeypatch.setattr(spill, "RECORD_BYTES", 1000)
    monkeypatch.setattr(spill, "FAN_IN", 3)
    with closing(Files()) as made:
        yield made


def tangled(seed, size=1500):
    """Points that tie in every way, with repeats."""
    rng = np.random.default_rng(seed)
    ids = [
        None,
        rng.integers(9, size=size),
        objects(rng.choice(objects([None, 3, "3", "b"]), size)),
    ]
    return Points(
        rng.choice([-1.5, -0.0, 0.0, 0.1], (size, 2)),
        rng.integers(3, size=size, dtype=np.int32),
        ("c", "a", "b"),
        np.full(size, NO_TIME) if seed % 2 else rng.integers(-3, 3, size),
        ids[seed % 3],
        objects(rng.choice(objects(["{}", '{"a":1}']), size)) if seed > 2 else None,
    )


def blocks_of(some, size=100, key=""):
    return [(key, some.take(slice(n, n + size))) for n in range(0, some.size, size)]


def ranks(some):
    return [rank_of(some, row) for row in range(some.size)]


def sort(blocks, files, flow=True):
    """Each key's ranks, how many points left before the end, and the number of repeats."""
    sorter, by_key = PointSorter(files, flow), defaultdict(list)
    early = [stretch for block in blocks for stretch in sorter.add([block])]
    for stretch in [*early, *sorter.finish()]:
        by_key[stretch.key].append(stretch)
    for stretches in by_key.values():
        others = [False] * (len(stretches) - 1)
        assert [each.last for each in stretches] == [*others, True]
    found = {key: [r for s in each for r in ranks(s.points)] for key, each in by_key.items()}
    return found, sum(each.points.size for each in early), sorter.duplicates


@pytest.mark.parametrize("seed", range(6))
def test_ties_and_repeats_across_runs(files, seed):
    some = tangled(seed)
    whole = in_order(some)
    assert ranks(whole) == sorted(ranks(whole))
    assert [first_rank(some), last_rank(some)] == [rank_of(whole, 0), rank_of(whole, -1)]
    found, _, repeats = sort(blocks_of(some), files, flow=False)
    assert (found, repeats) == ({"": ranks(whole)}, some.size - whole.size)
    assert files.written > 1
    assert sort(blocks_of(whole, 50), files)[0] == found


def test_nearly_sorted_keys_flow_and_use_no_disk(files):
    seconds = np.arange(2000) + np.random.default_rng(0).integers(20, size=2000)
    some = points(seconds, range(2000))
    pairs = zip(blocks_of(some, key="a"), blocks_of(some, key="b"), strict=True)
    rare = ("rare", points([5, 5, 4]))
    found, early, repeats = sort([rare, *(block for pair in pairs for block in pair)], files)
    whole = ranks(in_order(some))
    assert found == {"a": whole, "b": whole, "rare": ranks(points([4, 5]))}
    assert (files.written, repeats) == (0, 1)
    assert early > 3000


def test_shuffled_input_and_many_keys_go_to_disk_at_once(files, monkeypatch):
    shuffled = points([0, *1 + np.random.default_rng(0).permutation(1999)])
    assert sort(blocks_of(shuffled), files)[:2] == ({"": ranks(points(range(2000)))}, 0)
    monkeypatch.setattr(sorting, "MOST_FLOWING_KEYS", 3)
    blocks = [(str(n % 5), points(range(20 * n, 20 * n + 20))) for n in range(60)]
    found, early, _ = sort(blocks, files)
    assert (sorted(map(len, found.values())), early) == ([240] * 5, 0)


@pytest.mark.parametrize("straggler", [points([0.5], [-1]), points([0])])
def test_a_point_or_a_repeat_behind_what_has_left_is_never_taken(files, straggler):
    with pytest.raises(OutOfOrderError):
        sort([*blocks_of(points(range(2000))), ("", straggler)], files)


@pytest.mark.parametrize("shuffled", [False, True])
def test_memory_does_not_grow_with_the_points(files, monkeypatch, shuffled):
    monkeypatch.setattr(sorting, "STEP_BYTES", 1 << 19)
    monkeypatch.setattr(spill, "RECORD_BYTES", 1 << 16)

    def peak(blocks):
        rng, sorter = np.random.default_rng(0), PointSorter(files, flow=True)
        tracemalloc.start()
        try:
            for n in range(blocks):
                times = rng.integers(10**9, size=8000) if shuffled else 8000 * n + np.arange(8000)
                sum(1 for _ in sorter.add([("", points(times))]))
            sum(1 for _ in sorter.finish())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(50) < 1.3 * peak(10)


def test_rows_of_an_output_are_merged_and_their_files_freed(files):
    opened = len(os.listdir("/dev/fd"))
    given = [(f"é\0{n % 40:02}", b"%d" % n * (n % 9)) for n in range(300)]
    random.Random(0).shuffle(given)
    sorter = spill.RowSorter(files)
    for row in given:
        sorter.add(row)
    assert list(sorter.finish()) == [data for _, data in sorted(given)]
    assert files.written > 20
    assert len(os.listdir("/dev/fd")) == opened
