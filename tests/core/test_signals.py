"""A signal gives its usual exception, and leaves a sketch that is whole and still works."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.core.interrupted import WORK


@pytest.mark.parametrize("work", WORK)
def test_forty_interrupts_at_random_moments(work):
    """The first ones of an update come while its kernels are loaded or compiled."""
    command = [sys.executable, "-m", "tests.core.interrupted", work]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
