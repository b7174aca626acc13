"""`python -m tests.core.interrupted WORK` is interrupted at random moments, and checks the result.

It is a process of its own, so that a crash fails one test.
"""

import os
import random
import signal
import sys
import threading
import time
import warnings

import numpy as np

from beam_fkc import FairCenterSketch, solve

QUOTAS, WINDOW = {0: 3, 1: 2}, 3000
X = np.random.default_rng(0).normal(size=(50_000, 8))
GROUPS = np.arange(len(X)) % 3


class AlarmError(Exception):
    pass


def ring(*_):
    raise AlarmError


class InPython:
    """A metric that numba cannot compile."""

    def __call__(self, a, b):
        return abs(a[0] - b[0])


def interrupt(work, longest, number):
    """Do `work` again and again, until the signal's own exception ends it."""
    signum, usual = [(signal.SIGINT, KeyboardInterrupt), (signal.SIGALRM, AlarmError)][number % 2]
    timer = threading.Timer(random.uniform(0, longest), os.kill, (os.getpid(), signum))
    deadline = time.monotonic() + 120
    try:
        timer.start()
        while time.monotonic() < deadline:
            work()
    except usual:
        timer.join()
    else:
        sys.exit("a signal was lost")


def updates(size, times=40, **options):
    """Afterwards the sketch is one that took whole batches and was never interrupted."""
    sketch, calm = (FairCenterSketch(QUOTAS, WINDOW, **options) for _ in range(2))

    def feed(one):
        start = one.num_seen % len(X)
        if size == 1:
            one.update(X[start], int(GROUPS[start]))
        else:
            one.update_many(X[start : start + size], GROUPS[start : start + size])

    for number in range(times):
        interrupt(lambda: feed(sketch), 0.03, number)
        assert sketch.num_seen % size == 0
        while calm.num_seen < sketch.num_seen:
            feed(calm)
        assert sketch.to_bytes() == calm.to_bytes()
    for one in (sketch, calm):
        feed(one)
    assert sketch.query() == calm.query()


def answers(work):
    expected = work()
    for number in range(40):
        interrupt(work, 0.02, number)
        assert work() == expected


def queries():
    sketch = FairCenterSketch(QUOTAS, WINDOW, outliers=2, metric="angular")
    sketch.update_many(X[:4000], GROUPS[:4000])
    previous = sketch.query()
    sketch.update_many(X[4000:5000], GROUPS[4000:5000])
    answers(lambda: sketch.query(previous=previous, sticky=0.05))


WORK = {
    "update_many": lambda: updates(5000),
    "update": lambda: updates(1),
    "python-metric": lambda: updates(5, metric=InPython()),
    "capped": lambda: updates(1000, max_points=150),
    "query": queries,
    "many-centers": lambda: answers(lambda: solve(X[:1500, :3], GROUPS[:1500], {0: 30, 1: 20})),
    "long-vectors": lambda: answers(lambda: solve(X.reshape(-1, 64), k=100, polish=False)),
    "solve": lambda: answers(lambda: solve(X[:5000], GROUPS[:5000], QUOTAS)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGALRM, ring)
    WORK[sys.argv[1]]()
