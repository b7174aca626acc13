import os
from pathlib import Path

import pytest

# Google's libraries would otherwise look for credentials on the network.
os.environ["NO_GCE_CHECK"] = "true"


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds real data and a brute-force oracle."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return folder
