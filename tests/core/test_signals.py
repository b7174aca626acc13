"""A signal gives its usual exception, and leaves a sketch that is whole and still works."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.core.interrupted import WORK

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("work", WORK)
def test_forty_interrupts_at_random_moments(work):
    """The first ones of an update come while its kernels are loaded or compiled."""
    command = [sys.executable, "-m", "tests.core.interrupted", work]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


SIGNAL_IN_THE_SEARCH = """
import contextlib, os, signal, time
from numba.core import entrypoints
from beam_fkc import solve

def ring(*_):
    raise TimeoutError

def search():
    entrypoints.init_all = lambda: None
    with contextlib.suppress(Exception):
        os.kill(os.getpid(), signal.SIGALRM)
        time.sleep(0.2)

signal.signal(signal.SIGALRM, ring)
entrypoints.init_all = search
try:
    solve([[0.0], [1.0]], ["a", "a"], {"a": 1})
except TimeoutError:
    print("raised", flush=True)
os._exit(0)
"""


def test_a_signal_is_not_lost_while_numba_looks_for_its_extensions():
    """It does so before the first kernel, through importlib, which swallows every Exception."""
    command = [sys.executable, "-c", SIGNAL_IN_THE_SEARCH]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout == "raised\n"
