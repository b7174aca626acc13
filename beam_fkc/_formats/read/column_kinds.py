"""The types that a job's columns have in its files."""

import pyarrow as pa

from beam_fkc._formats.read.formats import RecordFile, open_records, reader_of
from beam_fkc._formats.read.inference import Survey
from beam_fkc._formats.rows.kinds import Kind, Untyped, restorable
from beam_fkc._records.fields import Fields
from beam_fkc._records.source_info import JSON_COLUMN


def column_kinds(found: Survey, fields: Fields) -> dict[str, Kind]:
    """Where the files disagree on a column, it gets a type that holds the values of all."""
    kinds: dict[str, Kind] = {}
    for path, source in found.files.items():
        with open_records(path, found.dialect) as file:
            own = {name: _kind_in(file, name) for name in fields.columns}
        if fields.id in source.ids:
            own[fields.id] = pa.int64() if source.ids[fields.id] == "integer" else pa.string()
        kinds = {name: _either(kind, kinds.get(name, kind)) for name, kind in own.items()}
    return kinds


def _kind_in(file: RecordFile, name: str) -> Kind:
    from_folder = name in file.schema.names and name not in reader_of(file).schema.names
    if from_folder or not file.typed:
        return Untyped.CELL
    index = file.schema.get_field_index(name)
    if index < 0 or file.schema.field(index).metadata == JSON_COLUMN:
        return Untyped.VALUE
    return restorable(file.schema.field(index).type)


def _either(one: Kind, other: Kind) -> Kind:
    if one == other:
        return one
    if isinstance(one, Untyped) or isinstance(other, Untyped):
        return Untyped.CELL if Untyped.CELL in (one, other) else Untyped.VALUE
    schemas = [pa.schema([("column", kind)]) for kind in (one, other)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return Untyped.VALUE
