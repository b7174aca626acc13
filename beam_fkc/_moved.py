"""Keeps the paths loading that released pickles and job graphs name.

This is stored data, so no entry may go. New pickles name only public classes, so none need come.
"""

import functools
import pkgutil
import sys
from types import ModuleType
from typing import Any

#: For each module that is gone, where its names now are. All paths are within this package.
_MOVED = {
    "core.sketch": {"FairCenterSketch": "_library.sketch:FairCenterSketch"},
    "core.summary": {"Summary": "_library.summary:Summary", "Center": "_library.summary:Center"},
    "core.coreset": {"Coreset": "_library.released:StoredCoreset"},
    "core.points": {
        "Points": "_library.released:StoredPoints",
        "Ineligible": "_library.released:StoredIneligible",
    },
    "core.distance": {"Gauge": "_library.released:StoredTuple"},
    "core.metrics": {
        "Metric": "_library.released:StoredMetric",
        "_Angular": "_library.released:StoredMetric",
        "_Haversine": "_library.released:StoredMetric",
        "metric_named": "_library.released:StoredMetric",
        "Scaled": "_library.released:StoredMetric",
    },
    "core.own_metric": {
        "OwnMetric": "_library.released:StoredMetric",
        "CallableMetric": "_library.released:StoredMetric",
    },
    "core._arrays.names": {"ColumnNames": "_library.released:StoredTuple"},
    "records.fields": {"Fields": "_records.fields:Fields"},
    "_tables.reading": {"FeatureReader": "_library.released:StoredTuple"},
    "transforms.solving": {"BatchCoder": "_hosts.beam.dofns:BatchCoder"},
}


def install() -> None:
    """Add a stand-in for each module that is gone, and for its parents. It imports nothing yet."""
    for module in _MOVED:
        while module:
            stand_in = ModuleType(f"{__package__}.{module}")
            vars(stand_in).update(__path__=[], __getattr__=functools.partial(_load, module))
            sys.modules[stand_in.__name__] = stand_in
            module = module.rpartition(".")[0]


def _load(module: str, name: str) -> Any:
    if name not in _MOVED.get(module, ()):
        raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__package__}.{_MOVED[module][name]}")
