"""Chooses k real records that stand for a table or a stream, with a quota for each group.

`select` takes a table, `solve` an array, `FairCenterSketch` a stream in this process, and
`FairCenters` a Beam collection. `FairCenterCombineFn` is for Beam's own windows. The other public
names are in `io`, `sklearn` and `yaml`. docs/contributing.md maps the private packages.
"""

from typing import TYPE_CHECKING

from beam_fkc import _moved
from beam_fkc._package import lazy_exports
from beam_fkc._version import __version__ as __version__

_moved.install()

# Loaded on first use: the library does not need Beam, and `--help` needs no Beam, Arrow or numba.
if TYPE_CHECKING:
    from beam_fkc._errors import DataError as DataError
    from beam_fkc._errors import SketchSizeWarning as SketchSizeWarning
    from beam_fkc._errors import UsageError as UsageError
    from beam_fkc._hosts.beam.combine import FairCenterCombineFn as FairCenterCombineFn
    from beam_fkc._hosts.beam.fair_centers import FairCenters as FairCenters
    from beam_fkc._hosts.beam.fair_centers import FairCentersResult as FairCentersResult
    from beam_fkc._library.evaluate import evaluate as evaluate
    from beam_fkc._library.select import select as select
    from beam_fkc._library.sketch import FairCenterSketch as FairCenterSketch
    from beam_fkc._library.sketch import merge as merge
    from beam_fkc._library.solve import solve as solve
    from beam_fkc._library.summary import Center as Center
    from beam_fkc._library.summary import Summary as Summary
    from beam_fkc._library.warm_up import warm_up as warm_up
    from beam_fkc._records.fields import Fields as Fields
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "_errors": "DataError SketchSizeWarning UsageError",
            "_library.evaluate": "evaluate",
            "_library.select": "select",
            "_library.warm_up": "warm_up",
            "_library.sketch": "FairCenterSketch merge",
            "_library.solve": "solve",
            "_library.summary": "Center Summary",
            "_records.fields": "Fields",
            "_hosts.beam.combine": "FairCenterCombineFn",
            "_hosts.beam.fair_centers": "FairCenters FairCentersResult",
        },
    )
