"""The options of `select`: those of `solve`, and those that say how to read a column."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from beam_fkc._options import checks
from beam_fkc._options.catalog import ColumnOptions, MetricLike, SolveOptions, SolverKeywords
from beam_fkc._options.declare import option

Scale = str | Mapping[Any, float] | Sequence[float]


def _scale(name: str, value: Any) -> Scale:
    if isinstance(value, str):
        return checks.OneOf(checks.FITS)(name, value)
    if hasattr(value, "keys"):  # a mapping, or a pandas Series such as `1 / table.std()`
        return {str(label): factor for label, factor in value.items()}
    return checks.factors(name, value)


def _as_for_records(name: str) -> Any:
    [declared] = (each for each in dataclasses.fields(ColumnOptions) if each.name == name)
    return declared.metadata


@dataclass(frozen=True, kw_only=True)
class SelectOptions(SolveOptions):
    scale: Any = field(
        default=None,
        metadata=option(
            "'standard' or 'minmax', to fit a factor for each feature to the table; or factors, "
            "by name as in {'a': 10} or in order. Bounds are in scaled units.",
            _scale,
        ),
    )
    fixed: Any = field(
        default=None,
        metadata=option(
            "Places that already serve: a table with the features' columns, or rows of numbers. "
            "They cover rows and use no quota.",
            lambda name, value: value,  # It is checked once it has been read.
        ),
    )
    missing: Sequence[Any] = field(default=(), metadata=_as_for_records("missing"))
    exact_names: bool = field(default=False, metadata=_as_for_records("exact_names"))


class SelectKeywords(SolverKeywords, total=False):
    metric: MetricLike
    solver: str
    outliers: int
    k: int | None
    fixed: Any
    typical: float | None
    cluster_sizes: bool
    scale: Scale | None
    missing: Sequence[Any]
    exact_names: bool
