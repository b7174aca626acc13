"""A fair summary of a live stream: fair k-center over sliding windows.

The public names are those of this package and of `beam_fkc.io`.
"""

from typing import TYPE_CHECKING

from beam_fkc._lazy import lazy_exports
from beam_fkc._version import __version__ as __version__

# Loaded on first use: the library does not need Beam, and `--help` needs no Beam, Arrow or numba.
if TYPE_CHECKING:
    from beam_fkc._errors import DataError as DataError
    from beam_fkc._errors import SketchSizeWarning as SketchSizeWarning
    from beam_fkc._errors import UsageError as UsageError
    from beam_fkc._tables.select import select as select
    from beam_fkc.core.compiled import warm_up as warm_up
    from beam_fkc.core.sketch import FairCenterSketch as FairCenterSketch
    from beam_fkc.core.sketch import merge as merge
    from beam_fkc.core.solve import solve as solve
    from beam_fkc.core.summary import Center as Center
    from beam_fkc.core.summary import Summary as Summary
    from beam_fkc.records.fields import Fields as Fields
    from beam_fkc.transforms.fair_centers import FairCenters as FairCenters
    from beam_fkc.transforms.fair_centers import FairCentersResult as FairCentersResult
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "_errors": "DataError SketchSizeWarning UsageError",
            "_tables.select": "select",
            "core.compiled": "warm_up",
            "core.sketch": "FairCenterSketch merge",
            "core.solve": "solve",
            "core.summary": "Center Summary",
            "records.fields": "Fields",
            "transforms.fair_centers": "FairCenters FairCentersResult",
        },
    )
