"""A fair summary of a live stream: fair k-center over sliding windows."""

from typing import TYPE_CHECKING, Any

from beam_fkc.core.sketch import FairCenterSketch
from beam_fkc.core.solve import solve
from beam_fkc.core.summary import Center, Summary

if TYPE_CHECKING:
    from beam_fkc.transforms.fair_centers import FairCenters

__all__ = ["Center", "FairCenterSketch", "FairCenters", "Summary", "solve"]


def __getattr__(name: str) -> Any:
    # Beam takes seconds to import, and the library does not need it.
    if name == "FairCenters":
        from beam_fkc.transforms.fair_centers import FairCenters

        return FairCenters
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
