"""A look at the files before the pipeline starts, to settle what must hold for all their rows."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from beam_fkc._errors import UsageError
from beam_fkc.io._read.formats import (
    RecordFile,
    distinct_names,
    open_records,
    read_tables,
)
from beam_fkc.io._read.listing import Paths, is_local, list_files
from beam_fkc.io._read.stats import array_length, scan_stats
from beam_fkc.io._read.text.csv_file import CsvFile
from beam_fkc.io._read.text.json_file import JsonFile
from beam_fkc.io.dialect import Dialect
from beam_fkc.records._arrays import is_array_type
from beam_fkc.records._detection import IdTypeDetector, TimeFormatDetector
from beam_fkc.records._mapping import table_column
from beam_fkc.records._naming import column_fault, listed
from beam_fkc.records._nesting import leaves
from beam_fkc.records._source_info import (
    FAULT,
    JSON_COLUMN,
    RESERVED,
    SourceInfo,
    find_column,
    fold_name,
)
from beam_fkc.records._validation import VectorValidator
from beam_fkc.records.fields import Fields

#: The ids of the n-th file start at n times this.
ROWS_PER_FILE = 10**10

_GLANCE_BYTES, _COUNT_BYTES = 1 << 20, 4 << 20


@dataclass(frozen=True)
class Survey:
    files: dict[str, SourceInfo]  #: by path, in the order of their ids
    rows: int | None  #: None where counting them would have taken a pass of its own
    group_sizes: dict[str, int]  #: of the valid rows, if asked for
    notes: list[str]  #: the readings that were chosen, as lines to print
    fields: Fields | None = None  #: with patterns expanded
    dialect: Dialect | None = None
    columns: tuple[str, ...] = ()  #: those that are read, in the first file's order
    #: The fitted scale, if asked for. None stands for a constant feature.
    factors: dict[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class _Findings:
    origin: SourceInfo
    rows: int | None
    notes: dict[object, str]  #: by what they tell of, so that files can share a line
    fields: Fields | None
    columns: tuple[str, ...]
    arrays: bool  #: whether the only feature may be an array


def infer_schema(
    paths: Paths,
    fields: Fields | None = None,
    count_groups: bool = False,
    metric: VectorValidator | None = None,
    dialect: Dialect | None = None,
    fit: str | None = None,
) -> Survey:
    """Check the paths and column names, and settle how times and ids are read.

    Rows are read only as far as the schema leaves a question open. Without `fields`, any column
    may turn out to be the time or the id, so all are settled that can be. Counting the groups and
    fitting a scale ("standard" or "minmax") share one whole pass.
    """
    listing = list_files(paths)
    found = {path: _survey_file(path, fields, dialect) for path in listing.files}
    first = _first_if_alike(found)
    text_ids = {n: k for f in found.values() for n, k in f.origin.ids.items() if k == "text"}
    files = {
        path: replace(f.origin, first_id=number * ROWS_PER_FILE, ids=f.origin.ids | text_ids)
        for number, (path, f) in enumerate(found.items())
    }
    counts = [findings.rows for findings in found.values() if findings.rows is not None]
    rows = sum(counts) if len(counts) == len(files) else None
    notes = listing.notes + _notes(found)
    result = Survey(files, rows, {}, notes, first.fields, dialect, first.columns)
    fields = first.fields
    if fields is not None and not fields.dimensions and any(f.arrays for f in found.values()):
        length = array_length(_tables(result, fields.features, _GLANCE_BYTES), *fields.features)
        result = replace(result, fields=(fields := replace(fields, dimensions=length)))
    if not (count_groups or fit):
        return result
    if fields is None or metric is None:
        raise TypeError("counting groups or fitting a scale needs the fields and the metric")
    tables = _tables(result, fields.columns, _COUNT_BYTES)
    census = scan_stats(tables, fields, metric, count_groups, fit)
    return replace(result, rows=census.rows, group_sizes=census.group_sizes, factors=census.factors)


def _survey_file(path: str, given: Fields | None, dialect: Dialect | None) -> _Findings:
    with open_records(path, dialect) as file:
        fields = given and _resolved(given, file.schema)
        schema = _asked_schema(file, fields)
        times, ids = _open_questions(schema, file.typed, fields)
        if times or ids:
            rows = _gather(file, times, ids, patient=fields is not None)
        else:
            rows = file.count_rows() if is_local(path) and not path.endswith(".gz") else None
        notes: dict[object, str] = {note: note for note in getattr(file, "notes", ())}
        if fields is not None and given is not None and set(given.patterns) - set(fields.features):
            notes["features"] = f"the {len(fields.features)} features are {listed(fields.features)}"
        if fields is not None and fields.time in times:
            if fault := times[fields.time].fault():
                raise UsageError(f"the time column {fields.time!r} {fault}")
            if reading := times[fields.time].note(fields.timezone):
                notes["time", times[fields.time].settled] = f"{fields.time} {reading}"
    kinds = {each.name: "text" for each in schema if _is_text(each)}
    kinds |= {name: evidence.kind for name, evidence in ids.items()}
    origin = SourceInfo(
        path,
        times={name: settled for name, e in times.items() if (settled := e.settled)},
        ids={name: kind for name, kind in kinds.items() if fields is None or name == fields.id},
    )
    columns = tuple(leaves(schema) if fields is None else schema.names)
    return _Findings(origin, rows, notes, fields, columns, _may_be_array(schema, fields))


def _resolved(fields: Fields, schema: pa.Schema) -> Fields:
    """A column of the very name wins over a pattern, and over a list of group columns."""
    if len(fields.groups) > 1:
        for joined in (",".join(fields.groups), ", ".join(fields.groups)):
            if joined in schema.names:
                fields = replace(fields, group=joined)
    return fields.expanded(leaves(schema)) if fields.patterns else fields


def _asked_schema(file: RecordFile, fields: Fields | None) -> pa.Schema:
    """The columns that will be read, in the file's order, under the names that were asked for."""
    names = file.schema.names
    for name in RESERVED:
        if name in (fields.columns if fields else names):
            raise UsageError(f"the column name {name!r} is reserved")
    asked = {name: name for name in (fields.columns if fields else names) if name}
    if isinstance(file, CsvFile | JsonFile):  # their names may have been typed by hand
        asked |= {name: find_column(name, names) or name for name in asked.keys() - set(names)}
    if fault := column_fault(list(asked.values()), names):
        raise UsageError(fault + (_advice(names) if isinstance(file, CsvFile) else ""))
    if fields is None:
        return file.schema
    places = sorted((file.schema.get_field_index(real), name) for name, real in asked.items())
    return pa.schema([file.schema.field(place).with_name(name) for place, name in places])


def _advice(names: list[str]) -> str:
    for mark, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars"), (",", "commas")):
        if any(mark in name for name in names):
            return f". If the values are separated by {word}, say so with --delimiter"
    if 1 <= sum(map(bool, names)) <= 2:  # A title seldom has more cells.
        return ". If that is not the header, give --header-line or --delimiter"
    return ""


def _may_be_array(schema: pa.Schema, fields: Fields | None) -> bool:
    if fields is None or len(fields.features) > 1:
        return False
    feature = schema.field(fields.features[0])
    return is_array_type(feature.type) or feature.metadata == JSON_COLUMN


def _first_if_alike(found: dict[str, _Findings]) -> _Findings:
    """A pattern must mean the same columns in every file. The first file gives their order."""
    features = {
        path: {fold_name(name): name for name in f.fields.features} if f.fields else {}
        for path, f in found.items()
    }
    first = next(iter(found))
    for path, names in features.items():
        for one, other in ((first, path), (path, first)):
            if extra := features[one].keys() - features[other].keys():
                name = (features[first] | names)[min(extra)]
                raise UsageError(f"a pattern matches {name!r} in {one}, but {other} lacks it")
    return found[first]


def _is_text(column: pa.Field) -> bool:
    return column.type == pa.string() and not column.metadata


def _open_questions(
    schema: pa.Schema, typed: bool, fields: Fields | None
) -> tuple[dict[str, TimeFormatDetector], dict[str, IdTypeDetector]]:
    if fields is None:
        times = ids = distinct_names(schema)
    else:
        told = fields.time_unit or fields.time_format
        times = [fields.time] if fields.time and not told else []
        ids = [fields.id] if fields.id else []
    untyped = (pa.string(), pa.int32(), pa.int64(), pa.float64())
    return (
        {name: TimeFormatDetector() for name in times if schema.field(name).type in untyped},
        {name: IdTypeDetector() for name in ids if not typed},
    )


def _gather(
    file: RecordFile,
    times: dict[str, TimeFormatDetector],
    ids: dict[str, IdTypeDetector],
    patient: bool,
) -> int | None:
    """Read until all is settled. Gives the number of rows, if that took the whole file.

    Unless `patient`, a column whose first rows show no dates is taken to hold none.
    """
    rows = 0
    for table in file.tables(list(times | ids), _GLANCE_BYTES):
        rows += table.num_rows
        if FAULT in table.column_names:
            table = table.filter(table[FAULT].is_null())
        for name, evidence in times.items():
            evidence.add(table_column(table, name))
        for name, id_evidence in ids.items():
            id_evidence.add(table_column(table, name))
        times = {n: e for n, e in times.items() if e.year_last or (patient and not e.enough)}
        ids = {name: evidence for name, evidence in ids.items() if not evidence.enough}
        if not times and not ids:
            return None
    return rows


def _tables(found: Survey, names: Sequence[str], chunk_bytes: int) -> Iterator[pa.Table]:
    numeric = found.fields.features if found.fields else ()
    for path, origin in found.files.items():
        yield from read_tables(path, origin, names, chunk_bytes, found.dialect, numeric)


def _notes(found: dict[str, _Findings]) -> list[str]:
    """One line for each reading, however many files share it."""
    alike: dict[object, list[str]] = {}
    for path, findings in found.items():
        for subject in findings.notes:
            alike.setdefault(subject, []).append(path)
    return [f"{_some(paths)}: {found[paths[0]].notes[of]}" for of, paths in alike.items()]


def _some(paths: Sequence[str]) -> str:
    first = os.path.basename(paths[0])
    return first if len(paths) == 1 else f"{first} and {len(paths) - 1} more"
