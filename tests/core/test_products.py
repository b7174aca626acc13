import numpy as np
import pytest
from scipy.spatial.distance import cdist

from beam_fkc._core.geometry.distance import Float32Rows


@pytest.mark.parametrize("dimensions", [1, 40, 3000])
@pytest.mark.parametrize(
    ("offset", "unit", "glitch"), [(0, 1, 1), (1e9, 1e-3, 1), (0, 1e-120, 1), (0, 1, 1e140)]
)
@pytest.mark.sweep(quick=4)
def test_float32_products_bracket_the_exact_distance(dimensions, offset, unit, glitch):
    X = offset + unit * np.random.default_rng(0).normal(size=(600, dimensions))
    X[5], X[7] = X[4], X[7] * glitch
    rows, low, high, scale = Float32Rows.of(X)
    exact, doubled = cdist(X, X, "sqeuclidean") * scale**2, 2 * (rows @ rows.T)
    assert (low[:, None] + low - doubled <= exact).all()
    assert (exact <= high[:, None] + high - doubled).all()
    assert glitch > 1 or (high - low).max() < 1e-3 * exact.max()
