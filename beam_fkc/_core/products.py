"""Squared distances from float32 matrix products, with a bound on their error.

They only rule pairs out. The exact distance decides, so no answer depends on the BLAS library.
"""

from typing import NamedTuple

import numpy as np

from beam_fkc._core.jit.decorators import jit_entry, jit_fastmath

_SAMPLE = 256


class Float32Rows(NamedTuple):
    """Rows moved near the origin and scaled, so that float32 loses little of their differences.

    With `p = rows[i] @ rows[j]` summed in float32 in any order, the squared distance of the
    original rows, times `scale ** 2`, is from `low[i] + low[j] - 2p` to `high[i] + high[j] - 2p`.
    That holds if those sums are done in float32 too.
    """

    rows: np.ndarray  #: float32
    low: np.ndarray  #: float32: each row's squared length, less its share of the error
    high: np.ndarray  #: float32: the same, plus that share
    scale: float

    @staticmethod
    def of(coords: np.ndarray) -> "Float32Rows":
        sample = coords[:: len(coords) // _SAMPLE + 1]
        origin = sample.mean(axis=0)
        rows, squares = np.empty(coords.shape, np.float32), np.empty(len(coords))
        extent = max(float(np.abs(sample - origin).max()), 1e-150)
        if not _narrow(coords, origin, 1 / extent, rows, squares) < 1e30:  # The sample misled.
            extent = float(np.abs(coords - origin).max())
            _narrow(coords, origin, 1 / extent, rows, squares)
        # Rounding the rows, their product and the sums; and what underflows.
        error = squares * ((coords.shape[1] + 16) * 2.0**-23) + 1e-30
        low, high = (squares - error).astype(np.float32), (squares + error).astype(np.float32)
        return Float32Rows(rows, low, high, 1 / extent)


@jit_fastmath
def _squared_length(vector: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(vector)):
        total += np.float64(vector[axis]) * np.float64(vector[axis])
    return total


@jit_entry
def _narrow(
    coords: np.ndarray, origin: np.ndarray, scale: float, rows: np.ndarray, squares: np.ndarray
) -> float:
    """Write the rows and their squared lengths, and return the largest of those."""
    largest = 0.0
    for row in range(len(coords)):
        for axis in range(coords.shape[1]):
            rows[row, axis] = (coords[row, axis] - origin[axis]) * scale
        squares[row] = _squared_length(rows[row])
        largest = max(largest, squares[row])
    return largest
