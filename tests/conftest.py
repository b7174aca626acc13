import gc
import os
from pathlib import Path

import pytest

# Google's libraries would otherwise look for credentials on the network.
os.environ["NO_GCE_CHECK"] = "true"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays to the end, so no search for cycles need visit it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds more real data. A plain clone has none."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("it needs data sets that are not shipped, in ../shared/data")
    return folder
