"""Threads that share a sketch lose no point, and each query sees a whole state."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from beam_fkc import FairCenterSketch


@pytest.fixture
def pool():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(5) as threads:
        yield threads
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("stored", [False, True])
def test_threads_that_update_one_sketch_take_turns(pool, stored):
    sketch = FairCenterSketch(k=3, window=None, cluster_sizes=True)
    sketch = FairCenterSketch.from_bytes(sketch.to_bytes()) if stored else sketch
    X = np.random.default_rng(0).normal(size=(1000, 2))

    def singly():
        for x in X:
            sketch.update(x)

    def in_blocks():
        for block in np.split(X, 10):
            sketch.update_many(block)

    updates = [pool.submit(work) for work in (singly, in_blocks) * 2]
    while not all(update.done() for update in updates):
        summary = sketch.query(polish=False)
        assert sum(center.cluster_size for center in summary.centers) == summary.count
    assert [update.result() for update in updates] == [None] * 4
    assert sketch.num_seen == sketch.query().count == 4000
