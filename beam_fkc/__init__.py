"""A fair summary of a live stream: fair k-center over sliding windows."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_fkc.core.sketch import FairCenterSketch, merge
    from beam_fkc.core.solve import solve
    from beam_fkc.core.summary import Center, Summary
    from beam_fkc.transforms.fair_centers import FairCenters

__all__ = ["Center", "FairCenterSketch", "FairCenters", "Summary", "merge", "solve"]

# Loaded on first use: the library does not need Beam, and `--help` needs neither Beam nor numba.
_HOMES = {
    "Center": "core.summary",
    "FairCenterSketch": "core.sketch",
    "FairCenters": "transforms.fair_centers",
    "Summary": "core.summary",
    "merge": "core.sketch",
    "solve": "core.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
