"""The columns of a PCollection, where they are known before the pipeline runs."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.typehints.schemas import named_fields_from_element_type


def source_columns(records: beam.PCollection) -> Sequence[str] | None:
    """Those of its Beam schema, or of the files if it comes straight from `ReadRecords`."""
    step = records.producer
    while step is not None:
        survey = getattr(step.transform, "_survey", None)
        if survey is not None and records in step.outputs.values():
            return survey.columns
        step = step.parent
    return list(_leaves(records.element_type)) or None


def _leaves(kind: Any) -> Iterator[str]:
    try:
        fields = named_fields_from_element_type(kind)
    except (TypeError, ValueError):  # the type has no schema
        return
    for name, inner in fields:
        yield from [f"{name}.{path}" for path in _leaves(inner)] or [name]
