"""What is known of a PCollection before the pipeline runs: its columns, and its reader."""

import warnings
from collections.abc import Iterator
from types import UnionType
from typing import Any, Union, get_args

import apache_beam as beam
import pyarrow as pa
from apache_beam.portability.api import schema_pb2
from apache_beam.typehints.schemas import schema_from_element_type, typing_to_runner_api

from beam_fkc._engine.rows.kinds import Kind, Untyped
from beam_fkc._errors import UsageError
from beam_fkc.records.fields import Fields

_ATOMS = {
    schema_pb2.BOOLEAN: pa.bool_(),
    schema_pb2.BYTE: pa.int8(),
    schema_pb2.INT16: pa.int16(),
    schema_pb2.INT32: pa.int32(),
    schema_pb2.INT64: pa.int64(),
    schema_pb2.FLOAT: pa.float32(),
    schema_pb2.DOUBLE: pa.float64(),
    schema_pb2.STRING: pa.string(),
}


def expanded_fields(fields: Fields, records: beam.PCollection) -> Fields:
    """Against the input's Beam schema, or the files if it comes straight from `ReadRecords`.

    Never against the records themselves: two of them could then disagree on what is meant.
    """
    if (survey := _survey(records)) is not None:
        from beam_fkc.io._read.inference import with_columns_of  # Other jobs need no reader.

        fields, notes = with_columns_of(survey, fields)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return fields
    if not (columns := list(_declared(records))):
        raise UsageError(
            f"the pattern {fields.patterns[0]!r} needs the names of the columns, and this input "
            "has no schema: give them as columns=, or list them"
        )
    return fields.expanded(columns)


def source_kinds(records: beam.PCollection, fields: Fields) -> dict[str, Kind]:
    """Their types, from the same places."""
    if (survey := _survey(records)) is None:
        return _declared(records)
    from beam_fkc.io._read.column_kinds import column_kinds  # Other jobs need no reader.

    return column_kinds(survey, fields)


def packed_reader(records: beam.PCollection) -> Any:
    """Return the packed `ReadKafka` whose messages these are, if no step can reorder them."""
    step: Any = records.producer
    while step is not None:
        outer = step
        while outer is not None and not getattr(outer.transform, "_packed", False):
            outer = outer.parent
        if outer is not None:
            return outer.transform
        step = step.inputs[0].producer if isinstance(step.transform, beam.ParDo) else None
    return None


def _survey(records: beam.PCollection) -> Any:
    step = records.producer
    while step is not None:
        survey = getattr(step.transform, "_survey", None)
        if survey is not None and records in step.outputs.values():
            return survey
        step = step.parent
    return None


def _declared(records: beam.PCollection) -> dict[str, Kind]:
    row: Any = records.element_type
    try:
        kinds = dict(_leaves(schema_from_element_type(row)))
    except (TypeError, ValueError):  # the type has no schema
        return {}
    for name, hint in getattr(row, "__annotations__", {}).items():
        if isinstance(hint, UnionType):  # Beam takes `int | None` for any object.
            union: Any = Union[get_args(hint)]  # noqa: UP007
            kinds[name] = _kind(typing_to_runner_api(union))
    return kinds


def _leaves(schema: schema_pb2.Schema) -> Iterator[tuple[str, Kind]]:
    for field in schema.fields:
        inner = _leaves(field.type.row_type.schema)
        yield from [(f"{field.name}.{path}", kind) for path, kind in inner] or [
            (field.name, _kind(field.type))
        ]


def _kind(declared: schema_pb2.FieldType) -> Kind:
    which = declared.WhichOneof("type_info")
    if which in ("array_type", "iterable_type"):
        item = _kind(getattr(declared, which).element_type)
        return item if isinstance(item, Untyped) else pa.list_(item)
    return _ATOMS.get(declared.atomic_type, Untyped.VALUE)
