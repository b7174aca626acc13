"""Finds out from a job's summary how that job read its records and measured their distances.

Summaries record all of that from version 5 of their schema. Those of version 4 have only the names
of a vector's numbers and of the metric, and older ones have nothing. What is not recorded must be
given, and is never guessed, since a wrong guess would give wrong distances.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from beam_fkc._core.geometry.metrics import METRICS, Metric, metric_of
from beam_fkc._errors import UsageError
from beam_fkc._options import checks
from beam_fkc._options.catalog import ColumnOptions
from beam_fkc._options.declare import declared
from beam_fkc._records.column_names import fold_name
from beam_fkc._records.fields import Fields, indicator_count, scale_of, vector_names

_GIVEN = ("features", "categorical", "metric", "scale")
#: The options of columns that mean nothing to `Summary.assign`.
_NOT_OF_TABLES: dict[str, Any] = dict.fromkeys(
    ("time", "key", "id", "time_unit", "time_format", "timezone")
)


def recorded_options(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of `FairCenters` that a summary records, or none if it is older."""
    options = summary.get("options") or {}
    options = json.loads(options) if isinstance(options, str) else options  # as Avro holds them
    if not options:
        return {}
    categorical, names = options.get("categorical", {}), summary["features"]
    features = names[: len(names) - sum(map(len, categorical.values()))]
    own = {"features": features, "metric": summary["metric"], "scale": summary["scale"] or None}
    return options | own | {"categorical": categorical}


def named_columns(names: Sequence[str], categorical: Iterable[str]) -> dict[str, Any]:
    """Return the keywords `features` and `categorical` that gave a vector's numbers these names."""
    values = {
        column: [name[len(column) + 1 :] for name in names if name.startswith(f"{column}=")]
        for column in categorical
    }
    if absent := [column for column in values if not values[column]]:
        raise UsageError(f"the job had no categorical column {absent[0]!r}")
    features = names[: len(names) - sum(map(len, values.values()))]
    in_order = sorted(values, key=lambda column: names.index(f"{column}={values[column][0]}"))
    return {"features": features, "categorical": {column: values[column] for column in in_order}}


def fields_for(options: Mapping[str, Any], length: int | None = None) -> Fields:
    """Return the fields that these keywords name, for vectors of this length if it is known."""
    fields = Fields(**{name: options[name] for name in declared(ColumnOptions) if name in options})
    if length is None or len(fields.features) != 1:
        return fields
    return replace(fields, dimensions=length - indicator_count(fields))


def contradicted(recorded: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    """Return the first of the `given` options that the job had otherwise, if there is one."""
    differing = (n for n in given if _compared(n, given[n]) != _compared(n, recorded.get(n)))
    return next(differing, None)


def job_measure(summary: Mapping[str, Any], given: Mapping[str, Any]) -> tuple[Metric, Fields]:
    """Return the metric and the fields of a summary's job.

    `given` has the job's keywords that the summary does not record. Raise UsageError if one is
    lacking, or if one contradicts the summary.
    """
    if unknown := [name for name in given if name not in _GIVEN]:
        raise TypeError(f"from_dict takes only {', '.join(_GIVEN)}, and not {unknown[0]}")
    points = [*summary["centers"], *summary.get("outliers", ()), *summary.get("fixed", ())]
    length = len(points[0]["vector"]) if points else None
    if length == 0 or (summary.get("metric") and not summary.get("features")):
        raise UsageError("the summary has no vectors to measure from: its job had vectors=False")
    options = recorded_options(summary) or _of_older(summary, given)
    if name := contradicted(options, given):
        raise UsageError(f"{name}= is not the job's, which was {options[name]!r:.200}")
    metric = given.get("metric") or options["metric"]
    if not callable(metric) and metric not in METRICS:
        raise UsageError(f"the job's metric was {metric}: give the function itself as metric=")

    fields = replace(fields_for(options, length), **_NOT_OF_TABLES)
    if length and len(fields.features) > 1 and len(vector_names(fields)) != length:
        raise UsageError(
            f"the summary's vectors have {length} numbers, and these features and categories "
            f"make {len(vector_names(fields))}"
        )
    factors = scale_of(options["scale"], fields, metric)
    return metric_of(metric, factors and checks.factors("scale", factors)), fields


def _of_older(summary: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of an older summary's job: what it records, and the rest as given."""
    names, metric = summary.get("features"), summary.get("metric") or given.get("metric")
    needed = {
        "features": not names,
        "categorical": any("=" in name for name in names or ()),
        "metric": metric is None,
        "scale": metric not in ("haversine", "angular", "jaccard"),  # Those take none.
    }
    if lacking := [f"{name}=" for name in _GIVEN if needed[name] and name not in given]:
        raise UsageError(
            "the summary is of an older version, which does not record all of its job: give "
            f"{' and '.join(lacking)} as the job had, or as None where it had none"
        )
    categorical = checks.categories("categorical", given.get("categorical") or ())
    columns = {"features": given.get("features"), "categorical": categorical}
    columns = named_columns(names, dict(categorical)) if names else columns
    return columns | {"metric": metric or "euclidean", "scale": given.get("scale")}


def _compared(name: str, value: Any) -> Any:
    """Return an option's value in a form that all of its spellings share."""
    if name == "scale":
        factors = checks.factors_by_name(name, value or {})
        return {fold_name(feature): factor for feature, factor in factors.items() if factor != 1}
    if name == "categorical":
        return {fold_name(column) for column, _ in checks.categories(name, value or ())}
    if name == "metric":
        return metric_of(value, None).name if callable(value) else value or "euclidean"
    return [fold_name(column) for column in checks.columns(name, value or ())]
