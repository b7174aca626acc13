"""Surveys files before a run, to find what holds for all of their rows, and then reads them.

A record's values must not depend on the batch that it comes in. So whatever a single value leaves
open (is 01/02 in January? are the ids numbers? how long is the array?) is settled here, once for
each file, and travels with the file's tables as a `SourceInfo`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.column_types import Kind, Untyped, restorable
from beam_fkc._formats.read.listing import Paths, list_files, notes_by_file
from beam_fkc._formats.read.opening import distinct_names, open_records, read_tables
from beam_fkc._formats.record_file import FileSplit, RecordFile
from beam_fkc._formats.storage import is_local
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._limits import MAX_GROUPS, MAX_K
from beam_fkc._records.column_names import (
    FAULT,
    RESERVED,
    column_fault,
    find_column,
    fold_name,
    listed,
)
from beam_fkc._records.fields import ALL, Fields, coordinate_names
from beam_fkc._records.fitting import (
    commonest_length,
    index_columns,
    left_out_notes,
    matched_columns,
    unfit_columns,
    with_values,
)
from beam_fkc._records.geometry import may_hold_shapes
from beam_fkc._records.mapping import map_table, table_batch
from beam_fkc._records.origins import JSON_COLUMN, PARTITION_COLUMN, SourceInfo
from beam_fkc._records.paths import (
    first_shapes,
    holder,
    leaves,
    point_columns,
    table_column,
    with_axes,
)
from beam_fkc._records.scaling import FeatureStats
from beam_fkc._records.times import TimeFormatDetector
from beam_fkc._records.validation import VectorValidator, validate
from beam_fkc._records.values import IdTypeDetector
from beam_fkc._records.vectors import is_array_type, is_spark_vector

#: The ids of the n-th file start at n times this.
_ROWS_PER_FILE = 10**10
#: About how many bytes of a file go into one table.
CHUNK_BYTES = 4 << 20

#: About how many bytes are read at a time where the first rows may be enough.
_SAMPLE_BYTES = 1 << 20
#: The same where one value is enough.
_GLANCE_BYTES = 1 << 14
_TEXT = pa.string(), pa.large_string()
_NOT_OF_PLACES: dict[str, Any] = dict.fromkeys(
    ("group", "time", "key", "id", "eligible", "keep", "time_unit", "time_format", "timezone")
)


@dataclass(frozen=True)
class Survey:
    """Holds what `survey` found. `ReadRecords` takes it, and then does not look again."""

    files: dict[str, SourceInfo]  #: by path, in the order of their ids
    rows: int | None  #: None where counting them would have taken a pass of its own
    group_sizes: dict[str, int]  #: how many valid, eligible rows each group has, if asked for
    notes: list[str]  #: the formats that were detected, as lines to print
    fields: Fields | None = None  #: as given, but with patterns expanded
    dialect: Dialect | None = None
    columns: tuple[str, ...] = ()  #: those that are read, in the first file's order
    #: The fitted scale, if asked for. None stands for a constant feature.
    factors: dict[str, float | None] = field(default_factory=dict)

    def tables(
        self, names: Sequence[str] | None = None, chunk_bytes: int | None = None
    ) -> Iterator[pa.Table]:
        """Read all the files in order, in this process, as the tables that `ReadRecords` gives.

        Args:
            names: The columns to read. By default they are those of `fields`, or else all.
            chunk_bytes: About how many bytes of a file go into one table. The default is 4 MB.
        """
        for path in self.files:
            yield from self.tables_of(path, None, names, chunk_bytes)

    def tables_of(
        self,
        path: str,
        split: FileSplit | None = None,
        names: Sequence[str] | None = None,
        chunk_bytes: int | None = None,
    ) -> Iterator[pa.Table]:
        """Read one of the files, or one split of it. The other arguments are those of `tables`."""
        numeric = self.fields.features if self.fields else ()
        names = names or (self.fields.columns if self.fields else None)
        source, size = self.files[path], chunk_bytes or CHUNK_BYTES
        return read_tables(path, source, names, size, self.dialect, numeric, split)


def survey(
    paths: Paths,
    fields: Fields | None = None,
    count_groups: bool = False,
    metric: VectorValidator | None = None,
    dialect: Dialect | None = None,
    fit: str | None = None,
) -> Survey:
    """Look through files before a run: check their columns, and find how their values are written.

    It finds the format of times, the type of ids, and what patterns match. Rows are read only where
    a file's own schema does not tell, and only as far as needed::

        found = survey("trips/*.csv", Fields(["lat", "lon"], group="base", time="ts"))
        print(*found.notes, sep="\\n")
        pipeline | ReadRecords("trips/*.csv", survey=found)

    Args:
        paths: A file, folder or glob pattern, or several, on any file system that Beam knows.
        fields: The columns to read. Without it any may be the time or the id, so all are examined.
        count_groups: Whether to count the valid, eligible rows of each group.
        metric: What says which vectors are valid. Counting and fitting need it, and `fields`.
        dialect: How text files are written, where that cannot be detected.
        fit: "standard" or "minmax", to fit a scale. It shares one whole pass with the counting.
    """
    listing = list_files(paths)
    unfit, shapes = _first_rows(listing.files[0], fields, dialect) if fields else ({}, [])
    found = {path: _survey_file(path, fields, dialect, unfit, shapes) for path in listing.files}
    first = _first_if_same_features(found)
    text_ids = {n: k for f in found.values() for n, k in f.source.ids.items() if k == "text"}
    files = {
        path: replace(f.source, first_id=number * _ROWS_PER_FILE, ids=f.source.ids | text_ids)
        for number, (path, f) in enumerate(found.items())
    }
    counts = [inferred.rows for inferred in found.values() if inferred.rows is not None]
    rows = sum(counts) if len(counts) == len(files) else None
    detected = notes_by_file({path: each.notes for path, each in found.items()})
    notes = listing.notes + detected + left_out_notes(unfit)
    result = Survey(files, rows, {}, notes, first.fields, dialect, first.columns)
    if fields is not None and first.fields is not None:
        may_be_array = any(each.may_be_array for each in found.values())
        fields = _completed(first.fields, fields, result, may_be_array)
        result = replace(result, fields=fields)
    if not (count_groups or fit):
        return result
    if fields is None or metric is None:
        raise TypeError("counting groups or fitting a scale needs the fields and the metric")
    tables = result.tables()
    stats = _scan_stats(tables, fields, metric, count_groups, fit)
    return replace(result, rows=stats.rows, group_sizes=stats.group_sizes, factors=stats.factors)


def with_columns_of(found: Survey, fields: Fields) -> tuple[Fields, list[str]]:
    """Expand patterns against files that were surveyed without fields.

    Return the expanded fields, and notes on the columns that were left out.
    """
    unfit = _unfit(next(iter(found.files)), fields, found.dialect)
    return fields.expanded(found.columns, unfit), left_out_notes(unfit)


def with_points_of(found: Survey, fields: Fields) -> Fields:
    """Return the fields with `lat` and `lon` in place of each feature that holds shapes."""
    shapes = _shapes(next(iter(found.files)), fields, found.dialect)
    return replace(fields, features=with_axes(fields.features, shapes), shapes=(*shapes,))


def expanded_by_file(path: str, fields: Fields) -> tuple[Fields, list[str]]:
    """Do as `with_columns_of` does, by the first rows of one file, and check nothing else."""
    unfit, shapes = _first_rows(path, fields, None)
    with open_records(path) as file:
        return _expanded(fields, file.schema, unfit, shapes), left_out_notes(unfit)


def column_kinds(found: Survey, fields: Fields) -> dict[str, Kind]:
    """Return the type that each of a job's columns has in its files.

    Where the files disagree on a column, it gets a type that holds the values of all.
    """
    kinds: dict[str, Kind] = {}
    for path, source in found.files.items():
        with open_records(path, found.dialect) as file:
            own = {name: _kind_in(file, name) for name in fields.columns}
        if fields.id in source.ids:
            own[fields.id] = pa.int64() if source.ids[fields.id] == "integer" else pa.string()
        kinds = {name: _common_kind(kind, kinds.get(name, kind)) for name, kind in own.items()}
    return kinds


def read_places(path: str, points: Fields, metric: VectorValidator) -> list[list[float]]:
    """Read a table of fixed places, and return each row's values of the features of `points`.

    `points` must have no pattern left. A bad row is an error, since leaving a place out would
    change every summary.
    """
    found = survey(path, replace(points, **_NOT_OF_PLACES))
    assert found.fields is not None
    places: list[list[float]] = []
    for table in found.tables(chunk_bytes=_SAMPLE_BYTES):
        mapped = map_table(table, found.fields, metric)
        if mapped.rejected:
            raise DataError(mapped.rejected[0]["reason"])
        places += [row for _, block in mapped.blocks for row in block.vectors.tolist()]
        if len(places) > MAX_K:
            raise UsageError(f"{path} has over {MAX_K:,} places, which is the limit")
    return places


# One file.


@dataclass(frozen=True)
class _FileSurvey:
    source: SourceInfo
    rows: int | None
    notes: dict[object, str]  #: by subject, so that files can share a line
    fields: Fields | None
    columns: tuple[str, ...]
    may_be_array: bool  #: whether the only feature may be an array


def _survey_file(
    path: str,
    given: Fields | None,
    dialect: Dialect | None,
    unfit: dict[str, str],
    shapes: list[str],
) -> _FileSurvey:
    with open_records(path, dialect) as file:
        fields = given and _expanded(given, file.schema, unfit, shapes)
        schema = _requested_schema(file, fields)
        times, ids = _detectors(schema, file.typed, fields)
        if times or ids:
            rows = _run_detectors(file, times, ids, exhaustive=fields is not None)
        else:
            rows = file.count_rows() if is_local(path) else None
        notes: dict[object, str] = {note: note for note in file.notes()}
        if fields is not None and given is not None and given.features != fields.features:
            notes["features"] = f"the {len(fields.features)} features are {listed(fields.features)}"
        if fields is not None and fields.time in times:
            if fault := times[fields.time].fault():
                raise UsageError(f"the time column {fields.time!r} {fault}")
            if note := times[fields.time].note(fields.timezone):
                notes["time", times[fields.time].detected] = f"{fields.time} {note}"
    kinds = {each.name: "text" for each in schema if _is_text(each)}
    kinds |= {name: detector.kind for name, detector in ids.items()}
    source = SourceInfo(
        path,
        times={name: detected for name, each in times.items() if (detected := each.detected)},
        ids={name: kind for name, kind in kinds.items() if fields is None or name == fields.id},
    )
    columns = tuple(leaves(schema) if fields is None else schema.names)
    return _FileSurvey(source, rows, notes, fields, columns, _may_be_array(schema, fields))


def _with_whole_names(fields: Fields, schema: pa.Schema) -> Fields:
    """Take a group's or a key's columns as one name, if the file has a column of that name."""
    for part, columns in {"group": fields.groups, "key": fields.key_columns}.items():
        for joined in (",".join(columns), ", ".join(columns)) if len(columns) > 1 else ():
            if joined in schema.names:
                whole: dict[str, Any] = {part: joined}
                fields = replace(fields, **whole)
    return fields


def _expanded(
    fields: Fields, schema: pa.Schema, unfit: dict[str, str], shapes: list[str]
) -> Fields:
    """Return the fields with a file's columns for patterns, and `lat` and `lon` for its shapes."""
    fields, unfit = _with_whole_names(fields, schema), unfit | index_columns(schema)
    if shapes:  # They are kept whole, so the features have names of their own to match.
        names = with_axes((_outermost(name, shapes) for name in leaves(schema)), shapes)
        named = replace(fields, features=with_axes(fields.features, shapes), keep=())
        fields = replace(fields, features=named.expanded(names, unfit).features, shapes=(*shapes,))
    return fields.expanded(leaves(schema), unfit) if fields.patterns else fields


def _outermost(name: str, shapes: list[str]) -> str:
    """Return the column of shapes in which a field lies, or else the field."""
    return next((shape for shape in shapes if name.startswith(f"{shape}.")), name)


def _requested_schema(file: RecordFile, fields: Fields | None) -> pa.Schema:
    """Return the columns to read, in the file's order, under the names that were asked for."""
    names = file.schema.names
    for name in RESERVED:
        if name in (fields.columns if fields else names):
            raise UsageError(f"the column name {name!r} is reserved")
    wanted = [holder(name, file.schema) for name in fields.columns] if fields else names
    requested = {name: name for name in wanted if name}
    if file.loose_names:
        requested |= {
            name: find_column(name, names) or name for name in requested.keys() - set(names)
        }
    if fault := column_fault(list(requested.values()), names):
        raise UsageError(fault + file.column_advice())
    if fields is None:
        return file.schema
    indices = sorted(
        (file.schema.get_field_index(actual), name) for name, actual in requested.items()
    )
    return pa.schema([file.schema.field(index).with_name(name) for index, name in indices])


def _detectors(
    schema: pa.Schema, typed: bool, fields: Fields | None
) -> tuple[dict[str, TimeFormatDetector], dict[str, IdTypeDetector]]:
    """Return a detector for each column whose format of times, or type of ids, is still open."""
    if fields is None:
        times = ids = distinct_names(schema)
    else:
        explicit = fields.time_unit or fields.time_format
        times = [fields.time] if fields.time and not explicit else []
        ids = [fields.id] if fields.id else []
    untyped = (pa.string(), pa.int32(), pa.int64(), pa.float64())
    return (
        {name: TimeFormatDetector() for name in times if schema.field(name).type in untyped},
        {name: IdTypeDetector() for name in ids if not typed},
    )


def _run_detectors(
    file: RecordFile,
    times: dict[str, TimeFormatDetector],
    ids: dict[str, IdTypeDetector],
    exhaustive: bool,
) -> int | None:
    """Read until every detector is done. Return the number of rows, if that took the whole file.

    Unless `exhaustive`, a column whose first rows show no dates is taken to hold none.
    """
    rows = 0
    for table in file.tables(list(times | ids), _SAMPLE_BYTES):
        rows += table.num_rows
        if FAULT in table.column_names:
            table = table.filter(table[FAULT].is_null())
        for name, detector in times.items():
            detector.add(table_column(table, name))
        for name, id_detector in ids.items():
            id_detector.add(table_column(table, name))
        times = {n: d for n, d in times.items() if d.year_last or (exhaustive and not d.done)}
        ids = {name: detector for name, detector in ids.items() if not detector.done}
        if not times and not ids:
            return None
    return rows


def _is_text(column: pa.Field) -> bool:
    return column.type == pa.string() and column.metadata != JSON_COLUMN


def _may_be_array(schema: pa.Schema, fields: Fields | None) -> bool:
    if fields is None or len(fields.features) > 1 or fields.features[0] not in schema.names:
        return False
    feature = schema.field(fields.features[0])
    return is_array_type(feature.type) or is_spark_vector(feature.type) or feature.type in _TEXT


def _kind_in(file: RecordFile, name: str) -> Kind:
    index = file.schema.get_field_index(name)
    column = file.schema.field(index) if index >= 0 else None
    if not file.typed or (column is not None and column.metadata == PARTITION_COLUMN):
        return Untyped.CELL
    if column is None or column.metadata == JSON_COLUMN:
        return Untyped.VALUE
    return restorable(column.type)


# All the files together.


def _first_rows(
    path: str, fields: Fields, dialect: Dialect | None
) -> tuple[dict[str, str], list[str]]:
    """Return the columns that patterns leave out, and those of shapes among the features."""
    shapes = _shapes(path, fields, dialect)
    unfit = _unfit(path, fields, dialect) if fields.patterns else {}
    return {n: why for n, why in unfit.items() if _outermost(n, shapes) not in shapes}, shapes


def _shapes(path: str, fields: Fields, dialect: Dialect | None) -> list[str]:
    """Return the features that hold shapes, and the columns of points that a pattern takes."""
    if fields.dimensions == len(fields.features) and not fields.patterns:
        return []  # Each is one number.
    with open_records(path, dialect) as file:
        schema = file.schema
        fit = [n for n in distinct_names(schema) if may_hold_shapes(schema.field(n).type)]
        known = set(map(fold_name, fit))
        named = [
            n for n in fields.features if n in fit or (file.loose_names and fold_name(n) in known)
        ]
        matched = set(matched_columns(fields, [f"{name}.lat" for name in fit]))
        others = [name for name in fit if f"{name}.lat" in matched and name not in fields.used]
        if not (named or others):
            return []
        sample = next(iter(file.tables([*named, *others], _GLANCE_BYTES)), None)
    return [] if sample is None else [*first_shapes(sample, named), *point_columns(sample, others)]


def _unfit(path: str, fields: Fields, dialect: Dialect | None) -> dict[str, str]:
    """Return the columns that patterns leave out and why, judged by a file's first rows."""
    with open_records(path, dialect) as file:
        if set(fields.columns) == {ALL}:
            file.check_names()
        schema = file.schema
        fields = _with_whole_names(fields, schema)
        distinct = set(distinct_names(schema))
        names = [name for name in matched_columns(fields, leaves(schema)) if name in distinct]
        if not names:
            return {}
        sample = next(iter(file.tables(names, _SAMPLE_BYTES, names)), None)
    if sample is None:
        sample = pa.schema(map(schema.field, names)).empty_table()
    indices = {name: why for name, why in index_columns(schema).items() if name in names}
    others = [name for name in names if name not in indices]
    return indices | unfit_columns(fields, sample, others)


def _first_if_same_features(found: dict[str, _FileSurvey]) -> _FileSurvey:
    """Check that a pattern matches the same columns in every file. The first gives their order."""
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


def _completed(fields: Fields, given: Fields, found: Survey, may_be_array: bool) -> Fields:
    """Add to the fields what only rows can tell: an array's length, and the categories' values."""
    if may_be_array and not fields.dimensions:
        length = commonest_length(found.tables(fields.features, _SAMPLE_BYTES), *fields.features)
        fields = replace(fields, dimensions=length)
    if ALL in given.keep and len(fields.features) == 1 and (fields.dimensions or 1) > 1:
        # An array is whole in each center's vector, and is slow to write as JSON for every row.
        within = (name for name in fields.keep if name not in given.keep)
        spare = {name for name in within if f"{name}.".startswith(f"{fields.features[0]}.")}
        fields = replace(fields, keep=tuple(name for name in fields.keep if name not in spare))
    unlisted = [name for name, values in fields.categorical if not values]
    return with_values(fields, found.tables(unlisted)) if unlisted else fields


class _ScanStats(NamedTuple):
    rows: int
    group_sizes: dict[str, int]
    factors: dict[str, float | None]  #: None for a constant feature


def _scan_stats(
    tables: Iterable[pa.Table],
    fields: Fields,
    metric: VectorValidator,
    count_groups: bool,
    fit: str | None,
) -> _ScanStats:
    """Count the groups and fit the scale, in one pass.

    Only valid rows count towards the factors, and only eligible ones of those towards the sizes.
    """
    names = coordinate_names(fields)
    stats = FeatureStats(len(names))
    sizes: Counter[str] = Counter()
    rows = 0
    for table in tables:
        rows += table.num_rows
        validated = validate(table_batch(table, fields), fields, metric, keep=False)
        for subset in validated.good:
            if fit:
                stats.add(subset.vectors)
            if count_groups:
                groups = subset.pick(validated.groups)
                if validated.eligible is not None:
                    groups = groups.filter(subset.pick(validated.eligible))
                counts = groups.value_counts()[: MAX_GROUPS + 1].to_pylist()
                sizes.update({item["values"]: item["counts"] for item in counts})
        if len(sizes) > MAX_GROUPS:
            raise UsageError(
                f"--group {','.join(fields.groups)} has over {MAX_GROUPS:,} groups, the limit for "
                "--k: check that it is the right column, or name the groups with --quota"
            )
    factors = dict(zip(names, stats.factors(fit), strict=True)) if fit else {}
    return _ScanStats(rows, dict(sorted(sizes.items())), factors)


def _common_kind(one: Kind, other: Kind) -> Kind:
    if one == other:
        return one
    if isinstance(one, Untyped) or isinstance(other, Untyped):
        return Untyped.CELL if Untyped.CELL in (one, other) else Untyped.VALUE
    schemas = [pa.schema([("column", kind)]) for kind in (one, other)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return Untyped.VALUE
