"""The rule of a stream, against brute force on generated streams with every kind of accident.

Every record that is read counts in each of its windows that has not been emitted. One that counts
in none is kept whole as a dead letter.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc._hosts.live.keys import LiveKeys, decode_key, encode_key
from beam_fkc._operator import blocks as reorder
from beam_fkc._operator import operator, sketch, windows
from beam_fkc._operator.blocks import Block
from beam_fkc._operator.shards import LocalShards
from beam_fkc._records.mapping import map_records
from beam_fkc._records.origins import CAUGHT_UP, NOT_KNOWN
from tests.core.brute import optimum
from tests.transforms.support import NOW, Key, S, seconds, settings

START, YEAR_2100 = 1_700_000_040, 4_102_444_000
QUOTAS = {"a": 1, "b": 1}
SHAPES = [(60, 60), (90, 30), (50, 20), (15, 40), (240, 20)]
QUESTIONS = [
    {},
    {"sticky": 0.3},
    {"cluster_sizes": True},
    {"quotas": None, "k_per_window": 2},
    {"max_points": 40},
]


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Limits so low that a short stream meets them all."""
    monkeypatch.setattr(windows, "BLOCK", 7)
    monkeypatch.setattr(operator, "_CROWD", 12)
    monkeypatch.setattr(sketch, "_MOST_LOOSE", 4)
    monkeypatch.setattr(reorder, "_LEVEL_RANKS", (0, 3, 9, 27))


class Seen(NamedTuple):
    """An output, and how many records had been read when it came."""

    read: int
    name: str
    entry: dict


def generated(random, every, stragglers, size=420):
    """Return records in their order of arrival. Only `stragglers` may come too late."""
    steps = random.choice([0, 0.4, 1.3, 4 * every], size, p=[0.2, 0.5, 0.29, 0.01])
    times = START + steps.cumsum()
    if random.random() < 0.4:
        times = times[np.lexsort((random.random(size), times // every))]
    else:
        times += random.uniform(-1, 1, size)
    if random.random() < 0.6:
        times[random.random(size) < 0.02] += random.choice([2 * every, 40 * every])
        times[(first := random.integers(size - 9)) : first + 9] += 10 * every
    times[random.integers(size, size=random.integers(4))] = YEAR_2100
    behind = random.random(size) < stragglers
    times[behind] -= random.exponential(3 * every, behind.sum())
    columns = times.round(3).tolist(), random.normal(size=(size, 2)).tolist()
    return [
        {"id": n, "t": t, "x": x, "y": y, "g": "ab"[n % 3 % 2], "k": "k", "unused": [n, "text"]}
        for n, (t, (x, y)) in enumerate(zip(*columns, strict=True))
    ]


def job(random, **more):
    window, every = SHAPES[random.integers(len(SHAPES))]
    question = {"quotas": QUOTAS} | QUESTIONS[random.integers(len(QUESTIONS))] | more
    return settings(f"{window}s", f"{every}s", fields={"key": "k"}, **question), every


def mapped(records, config):
    return map_records(records, config.fields, config.config.metric, stream=True)


def in_one_process(config, events, one_by_one):
    """`events` are lists of records, seconds of silence, and None for a restart."""
    keys, now, read, seen, counts = LiveKeys(config, durable=True), NOW * S, 0, [], Counter()
    for event in events:
        if event is None:
            stored, keys = keys, LiveKeys(config, durable=True)
            counts += stored.counts
            now += 3600 * S
            for key, held in stored.held.items():
                keys.restore(key, decode_key(encode_key(key, held)), now, 3600 * S)
        elif isinstance(event, list):
            for batch in [[record] for record in event] if one_by_one else [event]:
                read += len(batch)
                seen += [
                    Seen(read, *output) for output in keys.add(mapped(batch, config), now, now)
                ]
        else:
            now += event * S
            seen += [Seen(read, *output) for output in keys.fire(now, now, now)]
        waiting = sum(held.gauges.points_waiting for held in keys.held.values())
        dead = sum(each.name != "summaries" for each in seen)
        assert read == (counts + keys.counts)["points"] + dead + waiting
    seen += [Seen(read, *output) for output in keys.finish(now)]
    assert not keys.held
    return seen, counts + keys.counts


def check(config, records, seen, counts):
    """Hold each output to the records that had arrived. Returns how many missed a window."""
    length, every = config.config.micros // S, config.every // S
    times = np.array([round(record["t"] * 1000) for record in records])
    arrived, possible = np.arange(len(records)), times < 1000 * (NOW + 86_400)
    summaries = [each for each in seen if each.name == "summaries"]
    ends = [seconds(each.entry["window_end"]) for each in summaries]
    assert ends == sorted(set(ends))

    # The end of the last window that had been emitted when each record came.
    passed = np.array([-np.inf, *ends])[np.searchsorted([s.read for s in summaries], arrived + 1)]
    first, last = (times // 1000 // every + 1) * every, (times // 1000 + length) // every * every
    missed, dead = (first <= passed) & (first <= last), (first <= last) & (last <= passed)
    expected = {
        end
        for row in np.flatnonzero(possible).tolist()
        for end in range(first[row], last[row] + 1, every)
        if end > passed[row]
    }
    assert set(ends) == expected

    before = 0
    for (read, _, summary), end in zip(summaries, ends, strict=True):
        inside = (1000 * (end - length) <= times) & (times < 1000 * end) & (arrived < read)
        check_summary(summary, [records[row] for row in np.flatnonzero(inside)])
        assert summary["late"] == missed[before:read].sum()
        before = read

    for name, rows in ("late", dead), ("rejected", ~possible):
        letters = [each.entry["record"] for each in seen if each.name == name]
        assert letters == [records[row] for row in np.flatnonzero(rows)]
    assert counts["points"] == (possible & ~dead).sum()
    assert counts["partly_late"] == (missed & ~dead).sum()
    return missed.sum()


def check_summary(summary, inside):
    assert summary["count"] == len(inside)
    by_id, sizes = {record["id"]: record for record in inside}, Counter(r["g"] for r in inside)
    for center in summary["centers"]:
        record = by_id[center["id"]]
        assert center["vector"] == [record["x"], record["y"]]
        assert (center["group"], center["record"]) == (record["g"], {})
        assert seconds(center["timestamp"]) == pytest.approx(record["t"], abs=1e-5)
    chosen = Counter(center["group"] for center in summary["centers"])
    assert chosen == Counter(summary["quotas"]) & sizes
    assert summary["shortfall"] == Counter(summary["quotas"]) - sizes
    if (error := summary["cluster_size_error"]) is not None:
        assert abs(sum(c["cluster_size"] for c in summary["centers"]) - len(inside)) <= 2 * error
    X, groups = np.array([[r["x"], r["y"]] for r in inside]), np.array([r["g"] for r in inside])
    radius = cdist(X, [center["vector"] for center in summary["centers"]]).min(axis=1).max()
    assert radius <= summary["radius_bound"] * (1 + 1e-9)
    if len(inside) < 200:
        radius = optimum(cdist(X, X), groups, summary["quotas"])
    assert summary["optimum_bound"] <= radius * (1 + 1e-9)


def outline(seen):
    shown = ("window_end", "count", "late", "partial", "record")
    outputs = [(name, [entry.get(field) for field in shown]) for _, name, entry in seen]
    return sorted(outputs, key=lambda output: output[0])


@pytest.mark.parametrize("seed", range(36))
@pytest.mark.sweep(quick=6)
def test_in_one_process(seed):
    random = np.random.default_rng(seed)
    config, every = job(random)
    troubled = seed % 3 > 0
    records = generated(random, every, stragglers=0.1 * troubled)
    cuts = np.unique(random.integers(1, len(records), random.choice([3, 40])))
    events = []
    for batch in np.split(np.array(records), cuts):
        pause = random.choice([0, 1, 6, 700], p=[0.7, 0.1, 0.15, 0.05]) if troubled else 0
        events += [batch.tolist(), int(pause), *[None] * (random.random() < 0.2)]

    alone, counts = in_one_process(config, events, one_by_one=True)
    assert bool(check(config, records, alone, counts)) == troubled
    together, _ = in_one_process(config, events, one_by_one=False)
    assert outline(together) == outline(alone)
    reads = iter(each.read for each in alone if each.name == "summaries")
    check(
        config,
        records,
        [s._replace(read=next(reads)) if s.name == "summaries" else s for s in together],
        counts,
    )


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.parametrize("holder", ["frontier", "watermark"])
@pytest.mark.sweep(quick=7)
def test_on_a_runner_whose_partitions_are_read_out_of_step(seed, holder):
    random = np.random.default_rng(seed)
    config, every = job(random, **{"shards": 2} if seed % 4 == 0 else {})
    troubled = seed % 3 == 0
    written = generated(random, every, stragglers=0.1 * troubled)
    frontiers = np.minimum.accumulate([record["t"] for record in written][::-1])[::-1] * S
    owners = random.choice(3, len(written), p=[0.8, 0.15, 0.05])
    partitions = [np.flatnonzero(owners == number).tolist() for number in range(3)]

    key, records, seen = Key(config, open_sketch=LocalShards if seed % 4 == 0 else None), [], []
    while waiting := [rows for rows in partitions if rows]:
        rows, size = waiting[random.integers(len(waiting))], random.integers(12, 90)
        taken, rows[:] = rows[:size], rows[size:]
        records += (batch := [written[row] for row in taken])
        head = min((rows[0] for rows in partitions if rows), default=None)
        [(_, block)] = Block.all_of(mapped(batch, config), own_times=True)
        if holder == "frontier":
            frontier = CAUGHT_UP if head is None else int(frontiers[head])
            # It follows most records, and so may pass stragglers.
            frontier = NOT_KNOWN if random.random() < 0.2 else frontier + troubled * 5 * every * S
            block = block._replace(stamp=key.now, frontier=frontier)
        else:
            block = block._replace(stamp=1000 * taken[-1])  # when it was written
        for data in block.encode():
            key.add_block(Block.from_bytes(data))
        if holder == "watermark":
            key.watermark(1000 * (len(written) if head is None else head) - 1)
        key.now += S // 100
        seen += outputs_of(key, len(records))
    early = sum(each.name == "summaries" for each in seen)
    seen += outputs_of(key.end(), len(records))
    missed = check(config, records, seen, key.counts)
    assert troubled or not missed
    assert early
    assert not any(key.cells)


def outputs_of(key, read):
    """Return what the key has put out since the last call."""
    seen = [Seen(read, "summaries", summary) for summary in key.summaries]
    for dead in key.dead_letters:
        seen += [Seen(read, dead.output, entry) for entry in dead.entries("k", key.config.fields)]
    key.summaries, key.dead_letters = [], []
    return seen


@pytest.mark.parametrize("behind", [False, True])
def test_a_run_that_is_slow_does_not_take_its_keys_for_sparse(behind):
    config = settings("1m", "1m", fields={"key": "k"})
    keys, outputs = LiveKeys(config), []
    for step, time in enumerate([*range(40), 600, 601, 602, 603]):
        now = (NOW + 10 * step) * S
        batch = mapped([{"id": step, "t": time, "x": 0, "y": 0, "g": "a", "k": "k"}], config)
        outputs += keys.add(batch, now, NOW * S if behind else now)
    assert len(outputs) == (not behind)
