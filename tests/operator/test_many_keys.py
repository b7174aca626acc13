"""A live run's shortcuts for many keys change none of its outputs."""

import numpy as np
import pytest

from beam_fkc._hosts.live import keys as live_keys
from beam_fkc._hosts.live.keys import LiveKeys
from beam_fkc._operator import solving
from beam_fkc._records.mapping import map_records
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
