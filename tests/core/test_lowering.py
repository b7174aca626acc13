"""The short pipeline gives the results of numba's own, and frees what kernels allocate."""

import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba import int32, uint64
from numba.core.runtime import _nrt_python, rtsys

from beam_fkc._core.geometry import jit
from beam_fkc._core.geometry.jit import jit_alloc, jit_entry

ENVIRONMENT = dict(os.environ)  # with the usual cache


class Held(NamedTuple):
    table: np.ndarray
    flags: np.ndarray
    step: int


def loops(held, start, stop):
    total = last = 0
    for last in range(start, stop, held.step):
        total = 3 * total + last
    for number in range(int32(start), int32(stop)):
        total += number
    for number in range(uint64(abs(stop))):
        total += held.flags[number % uint64(2)]
    return total, last


def elements(held, start, stop):
    table, row = held.table, held.table[start]
    table[stop % 4, -1] = 2.9
    row[uint64(1)] += table.shape[-1] + len(row)
    held.flags[-1] = not held.flags[0]
    return table[-1, start] + table[start:][0, 0], max(start, 0.5, stop), min(np.nan, 1.0) != 1.0


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    yield
    assert [r for r in caplog.get_records("call") if r.levelname == "WARNING"] == []


@pytest.mark.slow
@pytest.mark.parametrize("function", [loops, elements])
def test_results_are_those_of_numbas_own_pipeline(function):
    kernels = jit_entry(function), numba.njit(function)
    for start, stop, step in [(0, 5, 1), (3, -4, -2), (-3, 7, 3), (2, 2, 1), (-1, 4, -1)]:
        results = []
        for kernel in kernels:
            held = Held(np.arange(20, dtype=np.int32).reshape(4, 5), np.array([False, True]), step)
            results.append((kernel(held, start, stop), held.table.tolist(), held.flags.tolist()))
        assert results[0] == results[1]


@jit_alloc
def new_held(flags, size):
    spare = np.zeros(size)
    return Held(np.zeros((size, 2), np.int32)[1:], flags, len(spare))


def allocates(flags, size):
    if size == 0:
        return 0
    held = new_held(flags, size)
    return held.table[size - 2, 1] + held.step


def allocates_in_a_loop(flags, size):
    old = new = np.zeros(1)
    for number in range(size):
        old, new = new, np.zeros(1)
        new[0] = old[0] + new_held(flags, 2 + number).table[0, 0] + 1
    return int(new[0])


@pytest.mark.slow
@pytest.mark.parametrize("function", [allocates, allocates_in_a_loop])
def test_a_kernel_frees_each_array_once(function):
    kernel = jit_entry(function)
    assert kernel(np.ones(2, bool), 0) == 0
    _nrt_python.memsys_enable_stats()
    before = rtsys.get_allocation_stats()
    assert kernel(np.ones(2, bool), 5) == 5
    after = rtsys.get_allocation_stats()
    _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0


@jit_entry
def entry():
    return 1


def test_a_kernel_may_not_call_one_that_is_for_python():
    with pytest.raises(TypeError, match="calls entry, which only Python may call"):
        jit_entry(lambda: entry() + 1)()


@pytest.mark.slow
def test_other_code_is_not_linked_to_a_kernels_own_copy_of_numbas_runtime():
    """A kernel's copy of `NRT_decref` may lack the test for null, which this metric needs."""
    program = """
import numpy as np, beam_fkc
X = np.random.default_rng(0).normal(size=(100, 2))
beam_fkc.solve(X, k=40)
beam_fkc.solve(X, k=40, metric=lambda a, b: np.abs(a - b).sum())
"""
    subprocess.run([sys.executable, "-c", program], check=True, env=ENVIRONMENT)


def test_the_pinned_numba_has_the_short_pipeline():
    """After an upgrade, list the new release, and see that the other tests still pass."""
    assert numba.version_info.short in jit.SHORT_PIPELINE_RELEASES
