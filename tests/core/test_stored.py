"""The stored form: old files keep opening, and damaged bytes never reach a kernel."""

from pathlib import Path

import numpy as np
import pytest

from beam_fkc import FairCenterSketch
from beam_fkc.core import wire
from tests.core.brute import assert_promises

GOLDEN = Path(__file__).parents[1] / "golden"
QUOTAS = {"a": 2, "b": 1}


def spiral(size):
    """The stream of the golden sketch: 300 rows by `update_many`, then 5 by `update`; window 24."""
    turn = np.arange(size)
    X = np.column_stack([turn * 7 % 31, turn * turn % 17]) * 1.5 ** (turn % 5)[:, None]
    return X, np.array(list("aabac"))[turn * 3 % 7 % 5]


def test_version_1_opens_whole_and_goes_on():
    sketch = FairCenterSketch.from_bytes((GOLDEN / "sketch-v1.bin").read_bytes())
    X, groups = spiral(330)
    for end in range(305, 330):
        summary = sketch.query()
        assert_promises(summary, X, groups, np.arange(end - 24, end), QUOTAS, 13.5)
        assert all(center.timestamp == center.id / 4 for center in summary.centers)
        sketch.update(X[end], groups[end], end / 4)


def test_every_cut_and_every_flipped_byte_is_refused():
    data = (GOLDEN / "sketch-v1.bin").read_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(ValueError, match="stored sketch"):
                FairCenterSketch.from_bytes(damaged)


def test_a_newer_version_says_to_upgrade():
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        FairCenterSketch.from_bytes(wire.seal(b"FKCS", 99, []))
