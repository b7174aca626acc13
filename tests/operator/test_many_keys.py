"""The shortcuts for many keys change none of a job's outputs."""

import numpy as np
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Timestamp

from beam_fkc._hosts.beam.dofns import ToBlocks
from beam_fkc._hosts.live import keys as live_keys
from beam_fkc._hosts.live.keys import LiveKeys
from beam_fkc._operator import solving
from beam_fkc._operator.blocks import Block
from beam_fkc._records.column_names import OFFSET, PARTITION
from beam_fkc._records.mapping import map_records
from beam_fkc._records.origins import SourceInfo
from tests.transforms.support import NOW, S, settings

JOBS = [
    {"window": "60s", "every": "20s", "quotas": None, "k": 3},
    {"window": "30pts", "every": "7pts"},
    {"window": "60s", "every": "20s", "quotas_by_key": {"1": {"a": 40}, "2": {"b": 1}}},
    {"window": "60s", "every": "20s", "sticky": 0.2},
]


def outputs_of(job, durable=False):
    """Six keys, whose vectors have two lengths, and some of whose records are late."""
    random, config = np.random.default_rng(0), settings(**job, fields={"key": "k", "features": "v"})
    times = np.arange(900) / 3 - random.choice([0, 2, 90], 900, p=[0.8, 0.17, 0.03])
    records = [
        {"id": n, "t": 10**9 + t, "v": random.random(2 + k % 2).tolist(), "g": "ab"[n % 2], "k": k}
        for n, (t, k) in enumerate(zip(times, random.integers(6, size=900).tolist(), strict=True))
    ]
    keys, outputs, now = LiveKeys(config, durable), [], NOW * S
    for batch in np.split(np.array(records), [500, *range(510, 700, 10)]):
        mapped = map_records(batch.tolist(), config.fields, config.config.metric, stream=True)
        outputs += keys.add(mapped, now, now)
    open_keys = sum(held.operator is not None for held in keys.held.values())
    return [*outputs, *keys.finish(now)], open_keys


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.sweep(quick=1)
def test_keys_that_are_open_stored_or_both_give_the_same(job, monkeypatch):
    expected, open_keys = outputs_of(job)
    assert open_keys == 6
    assert outputs_of(job, durable=True) == (expected, 6)
    monkeypatch.setattr(live_keys, "_MOST_OPEN_BYTES", 0)
    assert outputs_of(job) == (expected, 0)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.sweep(quick=1)
def test_windows_that_are_solved_alone_together_or_ahead_give_the_same(job, monkeypatch):
    expected = outputs_of(job)
    monkeypatch.setattr(solving, "_MOST_COORDINATES", 60)
    assert outputs_of(job) == expected
    monkeypatch.setattr(solving, "is_plain", lambda *_: False)
    assert outputs_of(job) == expected


def pack(first, keys, frontier, **more):
    """A decoded pack of the packed Kafka reader, with a message for each of these keys."""
    numbers = list(range(first, first + len(keys)))
    columns = {"t": numbers, "id": numbers, "x": numbers, "y": numbers, "g": ["a"] * len(keys)}
    columns |= {"k": list(keys), OFFSET: numbers, PARTITION: [0] * len(keys)} | more
    return SourceInfo(topic="trips", frontier=frontier).attach(pa.table(columns))


def test_a_bundles_packs_give_each_key_one_block_with_its_own_stamp_and_whole_records():
    step = ToBlocks(settings(fields={"key": "k"}), stream=True, in_order=True)
    packs = [pack(0, "abc", 1), pack(3, "ba", 2), pack(5, "a", 3, more=["new"]), pack(6, "b", 4)]
    step.start_bundle()
    for second, table in enumerate(packs, 10):
        assert not list(step.process(table, Timestamp(second)))
    given = list(step.finish_bundle())
    blocks = {each.value[0]: Block.from_bytes(each.value[1]) for each in given}
    assert [each.timestamp for each in given] == [Timestamp(10)] * 3
    assert {key: (block.stamp // S, block.frontier) for key, block in blocks.items()} == {
        "a": (12, 4),
        "b": (13, 4),
        "c": (10, 4),
    }
    entries = blocks["a"].originals.entries()
    assert blocks["a"].points.ids.tolist() == [e["source"]["offset"] for e in entries] == [0, 4, 5]
    assert [entry["record"].get("more") for entry in entries] == [None, None, "new"]
