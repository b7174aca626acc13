"""Reads files into one table in memory, and writes some of its rows out again as they came.

This serves `beam-fkc select`, which must start fast. So the library of a format is imported only
when a file of that format turns up.
"""

import bisect
import contextlib
import itertools
import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time
from pathlib import PurePath
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.column_types import as_text
from beam_fkc._formats.read.listing import list_files, notes_by_file
from beam_fkc._formats.read.opening import open_records
from beam_fkc._formats.record_file import WholeFile
from beam_fkc._formats.storage import STDOUT, replacing
from beam_fkc._formats.text.dialect import Dialect
from beam_fkc._formats.workbook import load_openpyxl, write_workbook
from beam_fkc._formats.write.csv_text import CsvText, guard_notes
from beam_fkc._records.column_names import FAULT, RESERVED, find_column, fold_name, matches
from beam_fkc._records.columns import to_list
from beam_fkc._records.frames import number_column
from beam_fkc._records.json_text import jsonable
from beam_fkc._records.origins import JSON_COLUMN, SourceInfo
from beam_fkc._records.paths import table_column

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_WORKBOOK = ".xlsx"
_JSON_LINES = (".jsonl", ".ndjson")
#: The cells that lose nothing in each type, as `007` and `+39` would as numbers.
_LOSSLESS = {
    pa.int64(): r"^(0|-?[1-9][0-9]{0,17})$",
    pa.float64(): r"^-?((0|[1-9][0-9]{0,14})(\.[0-9]+)?|\.[0-9]+)([eE][+-]?[0-9]{1,2})?$",
    pa.date32(): r"^[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}$",
    pa.timestamp("us"): r"^[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}(T[0-9:]{8}(\.[0-9]{6})?)?$",
}


@dataclass(frozen=True)
class WholeTable:
    """Holds all the rows of some files, in the order of their paths."""

    table: pa.Table  #: every top-level column, as `select` takes it
    notes: list[str]  #: what was detected or skipped, as lines to print
    files: dict[str, WholeFile]  #: each file's own rows, by its path

    def location(self, row: int) -> str:
        """Name the file and the row for a message."""
        path, own = self.place(row)
        return SourceInfo(path).location(own).removesuffix(": ")

    def place(self, row: int) -> tuple[str, int]:
        """Return the path of a row's file, and the row's number within it."""
        sizes = (file.table.num_rows for file in self.files.values())
        starts = [0, *itertools.accumulate(sizes)]
        number = bisect.bisect_right(starts, row) - 1
        return list(self.files)[number], row - starts[number]


def read_table(
    paths: Sequence[str],
    dialect: Dialect,
    features: Sequence[str] = ("*",),
    names: Collection[str] = (),
) -> WholeTable:
    """Read every row and column of some files. Raise `DataError` for the first unreadable row.

    The cells of a CSV stay text, but numbers such as 1.234,5 are respelled as 1234.5.

    Args:
        paths: Files, folders or glob patterns.
        dialect: How the files are written, where that cannot be detected.
        features: The names or patterns of the columns that may be measured. Only those are
            respelled, and every file must have them.
        names: Columns whose values are names, such as a group's, and so are never respelled.
    """

    def may_be_feature(column: str) -> bool:
        name = fold_name(column)
        wanted = any(matches(fold_name(each), name) for each in features)
        return wanted and name not in map(fold_name, names)

    listing, files, notes = list_files(paths), {}, {}
    for path in listing.files:
        with open_records(path, dialect) as file:
            if reserved := set(RESERVED).intersection(file.schema.names):
                raise UsageError(f"the column name {min(reserved)!r} is reserved")
            if {*features, *names} == {"*"}:
                file.check_names()
            files[path] = file.whole(may_be_feature)
            notes[path] = {note: note for note in file.notes()}
        _check_rows(path, files[path].table)
    tables = {path: _without_json(file.table) for path, file in files.items()}
    if len(tables) > 1:
        _check_columns(tables, may_be_feature)
    return WholeTable(_joined([*tables.values()]), listing.notes + notes_by_file(notes), files)


def check_output(path: str) -> None:
    """Raise `UsageError` unless `write_rows` can write a file of this name."""
    if _ending(path) not in (*_DELIMITERS, *_JSON_LINES, _WORKBOOK, *_TYPED_WRITERS):
        raise UsageError(
            f"the output {path} must end in .csv, .tsv, .jsonl, .xlsx, .parquet or .feather"
        )
    if _ending(path) == _WORKBOOK:
        load_openpyxl()


def write_rows(
    whole: WholeTable,
    rows: Sequence[int],
    added: Mapping[str, Sequence[float]],
    path: str,
    raw: bool = False,
) -> list[str]:
    """Write these rows as they came, whole or not at all, and return any notes to print.

    Args:
        whole: The table that the rows are of.
        rows: Their positions in it.
        added: More columns. A name that the table has already gets underscores after it.
        path: A file whose ending gives the format, or `-` for CSV on standard output.
        raw: Whether CSV goes without the guard against formulas.
    """
    check_output(path)
    ending, text = _ending(path), CsvText(raw)
    table = _chosen(whole, rows, ending)
    for name, values in added.items():
        while name in table.column_names:
            name += "_"
        table = table.append_column(name, pa.array(number_column(values)))
    if ending not in (*_DELIMITERS, _WORKBOOK) and len(set(table.column_names)) < table.num_columns:
        twice = max(table.column_names, key=table.column_names.count)
        raise UsageError(f"several columns are named {twice!r}: rename them, or write .csv")
    with replacing(path) as file:
        if ending in _DELIMITERS:
            for row in (table.column_names, *_rows(table)):
                file.write(f"{_DELIMITERS[ending].join(map(text.copied_cell, row))}\n".encode())
        elif ending in _JSON_LINES:
            for row in _rows(table):
                record = dict(zip(table.column_names, row, strict=True))
                file.write(f"{json.dumps(record, ensure_ascii=False)}\n".encode())
        elif ending == _WORKBOOK:
            write_workbook([table.column_names, *_rows(table, keep_times=True)], file)
        else:
            _TYPED_WRITERS[ending](table, file)
    return guard_notes(text.guarded)


# Reading


def _check_rows(path: str, table: pa.Table) -> None:
    if FAULT in table.column_names:
        row = pc.index(table[FAULT].is_valid(), True).as_py()
        raise DataError(f"{SourceInfo(path).location(row)}{table[FAULT][row]}")


def _check_columns(tables: dict[str, pa.Table], may_be_feature: Callable[[str], bool]) -> None:
    """Refuse a feature that some file lacks, since all of its rows would pass for gaps."""
    owners = {name: path for path, table in tables.items() for name in table.column_names}
    for path, table in tables.items():
        own = set(map(fold_name, table.column_names))
        for name in filter(may_be_feature, owners):
            if fold_name(name) not in own:
                raise UsageError(
                    f"{owners[name]} has the column {name!r}, but {path} lacks it: "
                    "name the columns to measure with --features"
                )


def _without_json(table: pa.Table) -> pa.Table:
    """Give each column of JSON text the one type of its values, or else make them plain text."""
    for at, field in enumerate(table.schema):
        if field.metadata == JSON_COLUMN:
            values = table_column(table, at)
            try:
                column = pa.array(values)
            except (ValueError, TypeError, OverflowError):
                column = _texts(values)
            table = table.set_column(at, field.name, column)
    return table


def _joined(tables: list[pa.Table]) -> pa.Table:
    """Stack tables by their columns' names. A column whose types do not agree becomes text."""
    if all(table.schema == tables[0].schema for table in tables):
        return pa.concat_tables(tables)
    fields: dict[str, list[pa.Field]] = {}
    for number, table in enumerate(tables):
        own, known = table.column_names, [n for n in fields if n not in table.column_names]
        own = [name if name in fields else find_column(name, known) or name for name in own]
        tables[number] = table.rename_columns(own)
        for field in tables[number].schema:
            fields.setdefault(field.name, []).append(field)
    for name in (name for name, each in fields.items() if not _can_unify(each)):
        for number, table in enumerate(tables):
            if (at := table.schema.get_field_index(name)) >= 0:
                tables[number] = table.set_column(at, name, _texts(_values(table, at)))
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowInvalid as error:
        raise UsageError(f"the files cannot be read as one table: {error}") from None


def _can_unify(fields: list[pa.Field]) -> bool:
    try:
        pa.unify_schemas([pa.schema([each]) for each in fields], promote_options="permissive")
    except (pa.ArrowTypeError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return False
    return True


def _texts(values: list[Any]) -> pa.Array:
    return pa.array([None if each is None else as_text(each) for each in values], pa.string())


# Writing


def _ending(path: str) -> str:
    return ".csv" if path == STDOUT else PurePath(path).suffix.lower()


def _chosen(whole: WholeTable, rows: Sequence[int], ending: str) -> pa.Table:
    """Return the rows in the form that suits the output's format."""
    tables = {}
    for path, file in whole.files.items():
        table = file.spelled
        if file.stored is None and ending not in _DELIMITERS:
            table = _with_types(table)
        elif file.stored is not None and ending in _TYPED_WRITERS:
            table = file.stored
        as_they_are = ending not in _TYPED_WRITERS and len(whole.files) == 1
        tables[path] = table if as_they_are else _without_json(table)
    # Arrow's `take` joins all of a column's chunks first, and refuses some types.
    slices = [tables[path].slice(row, 1) for path, row in map(whole.place, rows)]
    return _joined([*(table[:0] for table in tables.values()), *slices]).combine_chunks()


def _with_types(cells: pa.Table) -> pa.Table:
    """Give a type to each column of a CSV whose filled cells are all plainly numbers, or times."""
    for at, (name, column) in enumerate(zip(cells.column_names, cells.columns, strict=True)):
        filled = pc.if_else(pc.equal(column, ""), None, column)
        if filled.null_count == len(filled):
            continue
        for kind, pattern in _LOSSLESS.items():
            # The first cells rule out most types at no cost.
            fit = (pc.match_substring_regex(part, pattern) for part in (filled[:100], filled))
            if all(pc.all(each, min_count=0).as_py() for each in fit):
                with contextlib.suppress(pa.ArrowInvalid):  # as for the 30th of February
                    cells = cells.set_column(at, name, filled.cast(kind))
                break
    return cells


def _rows(table: pa.Table, keep_times: bool = False) -> Iterator[Sequence[Any]]:
    return zip(*(_values(table, at, keep_times) for at in range(table.num_columns)), strict=True)


def _values(table: pa.Table, at: int, keep_times: bool = False) -> list[Any]:
    """Return a column's values in the types of JSON, with all their digits and no more."""
    column = table_column(table, at)
    kind = pa.null() if isinstance(column, list) else column.type
    if kind == pa.float32():
        column = pc.cast(column, pa.string()).cast(pa.float64())
    elif pa.types.is_timestamp(kind) and kind.unit == "ns":
        try:
            column = pc.cast(column, pa.timestamp("us", kind.tz))
        except pa.ArrowInvalid:  # Python's times have no nanoseconds.
            column = pc.cast(column, pa.string())
    return [_value(each, keep_times) for each in to_list(column)]


def _value(value: Any, keep_times: bool) -> Any:
    """Spell what `jsonable` would change: it gives a zone to every time, and drops infinity."""
    if isinstance(value, date | time):
        return value if keep_times else value.isoformat()
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    if isinstance(value, bytes) and not value.decode("latin-1").isprintable():
        return value.hex()  # as databases write a geometry
    return jsonable(value)


def _write_parquet(table: pa.Table, file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    for at, field in enumerate(table.schema):
        if not pa.types.is_dictionary(field.type):
            continue
        # Arrow writes no dictionary of string views, as polars has, or of bins, as `pd.cut` makes.
        column, values = table.column(at).combine_chunks(), field.type.value_type
        if values == pa.string_view():
            column = column.cast(
                pa.dictionary(field.type.index_type, pa.string(), field.type.ordered)
            )
        elif pa.types.is_nested(values) or isinstance(values, pa.BaseExtensionType):
            column = column.dictionary.take(column.indices)
        table = table.set_column(at, field.with_type(column.type), column)
    try:
        pq.write_table(table, file)
    except pa.ArrowNotImplementedError as error:
        raise UsageError(f"Parquet cannot hold these rows ({error}): write .jsonl") from None


def _write_feather(table: pa.Table, file: BinaryIO) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


_TYPED_WRITERS: dict[str, Callable[[pa.Table, BinaryIO], None]] = {
    ".parquet": _write_parquet,
    ".feather": _write_feather,
    ".arrow": _write_feather,
}
