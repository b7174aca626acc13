"""Keeps the paths loading that released pickles and job graphs name.

This is stored data, so no entry may go. New pickles name only `public` classes, so none need come.
"""

import functools
import pkgutil
import sys
from types import ModuleType
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

_TUPLE, _METRIC = "_library.released:StoredTuple", "_library.released:StoredMetric"

#: For each module that is gone, where its names lead. All paths are within this package.
_MOVED = {
    "core.sketch": {"FairCenterSketch": "_library.sketch:FairCenterSketch"},
    "core.summary": {"Summary": "_library.summary:Summary", "Center": "_library.summary:Center"},
    "core.coreset": {"Coreset": _TUPLE},
    "core.points": {"Points": _TUPLE, "Ineligible": _TUPLE},
    "core.distance": {"Gauge": _TUPLE},
    "core.metrics": dict.fromkeys(
        ["Metric", "Scaled", "_Angular", "_Haversine", "metric_named"], _METRIC
    ),
    "core.own_metric": {"OwnMetric": _METRIC, "CallableMetric": _METRIC},
    "core._arrays.names": {"ColumnNames": _TUPLE},
    "records.fields": {"Fields": "_records.fields:Fields"},
    "_tables.reading": {"FeatureReader": _TUPLE},
    "transforms.solving": {"BatchCoder": "_hosts.beam.batches:BatchCoder"},
}


def install() -> None:
    """Add a stand-in for each module that is gone, and for its parents. It imports nothing yet."""
    for module in _MOVED:
        while module:
            stand_in = ModuleType(f"{__package__}.{module}")
            vars(stand_in).update(__path__=[], __getattr__=functools.partial(_load, module))
            sys.modules[stand_in.__name__] = stand_in
            module = module.rpartition(".")[0]


def public(cls: _Class) -> _Class:
    """Make pickles name a class as `beam_fkc.Name`, which stays when its file moves."""
    cls.__module__ = "beam_fkc"
    return cls


def _load(module: str, name: str) -> Any:
    if name not in _MOVED.get(module, ()):
        raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__package__}.{_MOVED[module][name]}")
