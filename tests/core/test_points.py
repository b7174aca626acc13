"""Vectors are stored as float32 when that loses nothing."""

from pathlib import Path

import numpy as np
import pytest

from beam_fkc._core import envelope
from beam_fkc._core.points import Points

GOLDEN = Path(__file__).parents[1] / "golden" / "points-v2.bin"
VECTORS = np.array([[0.1, -0.0], [3e38, 1e-45], [-7, 2**24]], np.float32).astype(float)
POINTS = Points(VECTORS, np.array([0, 1, 0], np.int32), ("a", 7), np.arange(3), np.arange(5, 8))


def test_version_2_opens_whole_and_is_what_we_write():
    read = Points.from_bytes(GOLDEN.read_bytes())
    assert read.vectors.tobytes() == VECTORS.tobytes()
    assert [list(column) for column in read[1:5]] == [[0, 1, 0], ["a", 7], [0, 1, 2], [5, 6, 7]]
    assert POINTS.to_bytes() == GOLDEN.read_bytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("number", [0.1, 2.0**24 + 1, 1e39, 1e-46])
def test_one_number_that_float32_lacks_keeps_all_in_float64(row, number):
    vectors = VECTORS.copy()
    vectors[row, 1] = number
    data = POINTS._replace(vectors=vectors).to_bytes()
    assert len(data) == len(POINTS.to_bytes()) + 4 * vectors.size
    assert Points.from_bytes(data).vectors.tobytes() == vectors.tobytes()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("last", ["0000807f", "0000c07f", "0100807f", "", "00", "00" * 8])
def test_vectors_that_are_not_finite_or_of_the_wrong_length_are_refused(last):
    parts = list(map(bytes, envelope.decode(b"FKCP", 2, GOLDEN.read_bytes(), "value")[1]))
    parts[1] = parts[1][:-4] + bytes.fromhex(last)
    with pytest.raises(ValueError, match="damaged"):
        Points.from_bytes(envelope.encode(b"FKCP", 2, parts))
