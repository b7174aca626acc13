"""Find out what is known of the input of `FairCenters` before the pipeline runs.

Its columns come from its Beam schema, or from the survey of the `ReadRecords` that gave it. They
serve to expand patterns, to refuse a wrong name early, and to type the Rows of `result.centers`.
"""

import dataclasses
import functools
import keyword
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import UnionType
from typing import Any, Optional, Union, get_args

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.portability.api import schema_pb2
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.util import ReshufflePerKey
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import schema_from_element_type, typing_to_runner_api
from apache_beam.utils.timestamp import Timestamp

from beam_fkc._errors import UsageError
from beam_fkc._formats.column_types import Kind, Untyped, portable, settled
from beam_fkc._formats.read.survey import Survey, column_kinds, with_columns_of, with_points_of
from beam_fkc._formats.write.center_rows import RowLayout, free_names, row_restorer
from beam_fkc._hosts.patterns import expanded_by_types
from beam_fkc._operator.settings import Settings
from beam_fkc._records.column_names import column_fault, fold_name
from beam_fkc._records.columns import TIMESTAMP
from beam_fkc._records.fields import Fields
from beam_fkc.io.files import ROW_LAYOUT

_NO_RECORD_HINTS = (typehints.TupleConstraint, typehints.ListConstraint)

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


# The input


def expanded_fields(fields: Fields, records: beam.PCollection) -> Fields:
    """Return the fields with their patterns expanded against the input's columns.

    The records themselves are never used for this, since two of them could disagree.
    """
    if (survey := _survey(records)) is not None:
        fields, notes = with_columns_of(survey, fields)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return fields
    if not (kinds := _declared(records)):
        raise UsageError(
            f"the pattern {fields.patterns[0]!r} needs the names of the columns, and this input "
            "has no schema: give them as columns=, or list them"
        )
    typed = {name: pa.null() if isinstance(k, Untyped) else k for name, k in kinds.items()}
    fields, notes = expanded_by_types(fields, pa.schema(typed))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return fields


def with_points(fields: Fields, records: beam.PCollection) -> Fields:
    """Return the fields with `lat` and `lon` for a lone feature that files show to hold points."""
    survey = _survey(records) if len(fields.features) == 1 else None
    return fields if survey is None else with_points_of(survey, fields)


def check_columns(fields: Fields, records: beam.PCollection) -> None:
    """Raise UsageError if the input's type or schema shows that every record would be rejected."""
    kind = records.element_type
    if isinstance(kind, _NO_RECORD_HINTS) or kind in (str, int, float, bool):
        paired = isinstance(kind, typehints.TupleConstraint) and len(kind.tuple_types) == 2
        advice = ": for (key, record) pairs, take beam.Values() and name the key's field as key="
        raise UsageError(
            "FairCenters takes dicts, Rows, named tuples or Arrow tables, and its input is of "
            f"{getattr(kind, '__name__', kind)}{advice if paired else ''}"
        )
    spelled: Callable[[str], str]
    names: Sequence[str]
    if (survey := _survey(records)) is not None:
        # A later file may have a kept column that the first lacks, and case does not count.
        names, spelled = survey.columns, fold_name
        wanted = dataclasses.replace(fields, keep=()).columns
    else:
        names, spelled, wanted = list(_declared(records)), str, fields.columns
    # A field may be a row of declared ones, or lie inside a dict, of which no schema tells.
    known = {f"{spelled(name)}." for name in names}
    for name in wanted if names else ():
        path = f"{spelled(name)}."
        if path not in known and not any(k.startswith(path) or path.startswith(k) for k in known):
            raise UsageError(f"in the input of FairCenters, {column_fault([name], names)}")


def has_unused_trigger(records: beam.PCollection) -> bool:
    """Say whether the records have a trigger of the user's that no GroupByKey has acted on yet."""
    if isinstance(records.windowing.triggerfn, DefaultTrigger):
        return False
    step = _outside_reshuffle(records.producer)
    while step is not None and not isinstance(step.transform, beam.WindowInto | beam.GroupByKey):
        step = getattr(step.inputs[0], "producer", None) if step.inputs else None
        step = _outside_reshuffle(step)
    return step is not None and isinstance(step.transform, beam.WindowInto)


def _outside_reshuffle(step: Any) -> Any:
    """Return the Reshuffle that this step is part of, whose own trigger is not the user's."""
    outer = step
    while outer is not None:
        if isinstance(outer.transform, ReshufflePerKey):
            return outer
        outer = outer.parent
    return step


def _source_kinds(records: beam.PCollection, fields: Fields) -> dict[str, Kind]:
    """Return the type of each of the input's columns, as far as it is known."""
    if (survey := _survey(records)) is None:
        return _declared(records)
    return column_kinds(survey, fields)


def packed_reader(records: beam.PCollection) -> Any:
    """Return the packed `ReadKafka` whose messages these are, if no step can reorder them."""
    step: Any = records.producer
    while step is not None:
        outer = step
        while outer is not None and not getattr(outer.transform, "gives_packs", False):
            outer = outer.parent
        if outer is not None:
            return outer.transform
        step = step.inputs[0].producer if isinstance(step.transform, beam.ParDo) else None
    return None


def _survey(records: beam.PCollection) -> Survey | None:
    """Return the survey of the `ReadRecords` that these records come straight from, if any."""
    step = records.producer
    while step is not None:
        survey = getattr(step.transform, "survey", None)
        if isinstance(survey, Survey) and records in step.outputs.values():
            return survey
        step = step.parent
    return None


def _declared(records: beam.PCollection) -> dict[str, Kind]:
    """Return the type of each leaf of the records' Beam schema, by its dotted name."""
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


# The Rows of centers

#: The modules of `WriteToParquet`, of `WriteToAvro`, and of `WriteToCsv` and `WriteToJson`.
_FILE_WRITERS = ("apache_beam.io.parquetio", "apache_beam.io.avroio", "apache_beam.dataframe.io")

_HINTS = {
    pa.bool_(): bool,
    pa.int8(): np.int8,
    pa.int16(): np.int16,
    pa.int32(): np.int32,
    pa.int64(): int,
    pa.float32(): np.float32,
    pa.float64(): float,
    pa.string(): str,
    TIMESTAMP: Timestamp,
}


def row_layout(records: beam.PCollection, settings: Settings) -> RowLayout:
    """Return the columns of the centers' rows, with the types that the summarised records have."""
    return RowLayout(settings, _source_kinds(records, settings.fields))


def center_rows(summaries: beam.PCollection, label: str, timed: bool) -> beam.PCollection:
    """Add the step that turns summaries into one Row for each center.

    Times are Beam's timestamps if `timed`, and otherwise text.
    """
    to_rows = _ToRows(vars(summaries)[ROW_LAYOUT](), timed)
    rows = summaries | label >> beam.ParDo(to_rows).with_output_types(to_rows.row_type())
    if timed:
        rows.__class__ = _TimedRows  # Beam makes every collection itself.
        rows.as_text = functools.cache(lambda: center_rows(summaries, f"{label}AsText", False))
    return rows


class _TimedRows(beam.PCollection):
    """Holds Rows with timestamps, and gives Beam's writers of files the same with text for them.

    No type of time suits those writers. Parquet's and Avro's refuse every logical type, and those
    of CSV and JSON print the Python object.
    """

    as_text: Callable[[], beam.PCollection]

    def __or__(self, step: Any) -> Any:
        unlabelled = getattr(step, "transform", step)
        is_writer = type(unlabelled).__module__ in _FILE_WRITERS
        return self.pipeline.apply(step, self.as_text() if is_writer else self)


class _ToRows(beam.DoFn):
    def __init__(self, layout: RowLayout, timed: bool) -> None:
        self._layout = layout
        self._names = free_names([column.name for column in layout.columns], spell=_identifier)
        kinds = [settled(column.kind) for column in layout.columns]
        self._types = [
            TIMESTAMP if timed and pa.types.is_timestamp(k) else portable(k) for k in kinds
        ]

    def row_type(self) -> RowTypeConstraint:
        hints = map(_hint, self._types)
        return RowTypeConstraint.from_fields(list(zip(self._names, hints, strict=True)))

    def setup(self) -> None:
        self._restore = row_restorer(self._names, self._types)

    def process(self, summary: dict[str, Any]) -> Iterator[Any]:
        for row in self._layout.rows(summary):
            values = zip(self._names, self._types, self._restore(row), strict=True)
            yield beam.Row(**{name: _in_row(value, kind) for name, kind, value in values})


def _in_row(value: Any, kind: pa.DataType) -> Any:
    return Timestamp(micros=value) if value is not None and kind == TIMESTAMP else value


def _hint(kind: pa.DataType) -> Any:
    sequence: Any = Sequence
    hint = sequence[_hint(kind.value_type)] if pa.types.is_list(kind) else _HINTS[kind]
    return Optional[hint]  # noqa: UP045


def _identifier(name: str) -> str:
    """Respell a name as a public one of Python, since Beam makes a named tuple of each schema."""
    name = unicodedata.normalize("NFKC", name)
    name = "".join(char if f"_{char}".isidentifier() else "_" for char in name)
    if name.startswith("_") or not name.isidentifier():
        name = f"f{name}"
    return f"{name}_" if keyword.iskeyword(name) or name in ("self", "as_dict") else name
