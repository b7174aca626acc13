import gc
import os
from collections import defaultdict

import pytest

# Google's libraries would otherwise look for credentials on the network.
os.environ["NO_GCE_CHECK"] = "true"
# The test workers fill the cores, and threads of BLAS would spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays to the end, so no search for cycles need visit it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    sweeps = defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep"):
            sweeps[item.function].append(item)
    for cases in sweeps.values():
        count = cases[0].get_closest_marker("sweep").kwargs.get("quick", 1)
        quick = {len(cases) * step // count for step in range(count)}
        for position, case in enumerate(cases):
            if position not in quick:
                case.add_marker("slow")


@pytest.fixture
def sketched(monkeypatch):
    """A job's every window goes through the paper's sketch, however few points it has."""
    monkeypatch.setattr("beam_fkc._operator.sketch.FEW_POINTS", 0)
