"""Kernels are compiled once, whatever arrays users pass, and cached wherever there is room."""

import sys

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

from beam_fkc import FairCenterSketch, solve
from beam_fkc.core import compiled


def test_no_array_layout_compiles_a_kernel_again():
    compiled.warm_up()
    modules = [module for name, module in sys.modules.items() if name.startswith("beam_fkc.core.")]
    kernels = [
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, Dispatcher) and "no_cpython_wrapper" not in value.targetoptions
    ]
    X = np.random.default_rng(0).normal(size=(40, 4))
    frozen = X.copy()
    frozen.flags.writeable = False
    for points in (
        X[:, :1],
        X[::-1],
        np.asfortranarray(X),
        frozen,
        X.astype("f4"),
        X.astype(">f8"),
    ):
        sketch = FairCenterSketch({0: 2, 1: 1}, 30)
        sketch.update_many(points, (np.arange(80) % 3)[::2])
        assert len(FairCenterSketch.from_bytes(sketch.to_bytes()).query().centers) == 3
        assert len(solve(points, np.broadcast_to(0, 40), {0: 2}).centers) == 2
    assert kernels
    assert {kernel.__name__ for kernel in kernels if len(kernel.signatures) > 1} == set()


@pytest.mark.parametrize("usable", [True, False])
def test_the_cache_passes_over_places_that_cannot_be_written(tmp_path, monkeypatch, usable):
    (tmp_path / "file").touch()
    places = [tmp_path / "file" / "cache", *[tmp_path / "home"] * usable]
    monkeypatch.setattr(compiled, "_places", lambda: places)
    folder = compiled._cache_folder.__wrapped__()
    assert (folder and folder.parent) == (tmp_path / "home" if usable else None)
