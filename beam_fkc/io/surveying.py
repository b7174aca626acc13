"""A look at the files before the pipeline starts, to settle what must hold for all their rows."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from beam_fkc.io.dialect import Dialect
from beam_fkc.io.formats import (
    Paths,
    RecordFile,
    distinct_names,
    find_files,
    is_local,
    open_records,
    read_tables,
)
from beam_fkc.records.errors import UsageError
from beam_fkc.records.evidence import IdEvidence, TimeEvidence
from beam_fkc.records.fields import Fields
from beam_fkc.records.mapping import column_fault, count_groups, table_column
from beam_fkc.records.origin import FAULT, RESERVED, Origin
from beam_fkc.records.validation import Metric

#: The ids of the n-th file start at n times this.
ROWS_PER_FILE = 10**10

_GLANCE_BYTES, _COUNT_BYTES = 1 << 20, 4 << 20


@dataclass(frozen=True)
class Survey:
    files: dict[str, Origin]  #: by path, in the order of their ids
    rows: int | None  #: None where counting them would have taken a pass of its own
    group_sizes: dict[str, int]  #: of the valid rows, if asked for
    notes: list[str]  #: the readings that were chosen, as lines to print
    fields: Fields | None = None  #: with patterns expanded
    dialect: Dialect | None = None


@dataclass(frozen=True)
class _Findings:
    origin: Origin
    rows: int | None
    note: str | None


def survey(
    paths: Paths,
    fields: Fields | None = None,
    count_groups: bool = False,
    metric: Metric | None = None,
    dialect: Dialect | None = None,
) -> Survey:
    """Check the paths and column names, and settle how times and ids are read.

    Rows are read only as far as the schema leaves a question open. Without `fields`, any column
    may turn out to be the time or the id, so all are settled that can be.
    """
    found = {path: _survey_file(path, fields) for path in find_files(paths)}
    text_ids = {n: k for f in found.values() for n, k in f.origin.ids.items() if k == "text"}
    files = {
        path: replace(f.origin, first_id=number * ROWS_PER_FILE, ids=f.origin.ids | text_ids)
        for number, (path, f) in enumerate(found.items())
    }
    counts = [findings.rows for findings in found.values() if findings.rows is not None]
    rows = sum(counts) if len(counts) == len(files) else None
    result = Survey(files, rows, {}, _notes(found), fields, dialect)
    if not count_groups:
        return result
    if fields is None or metric is None:
        raise TypeError("counting groups needs the fields and the metric")
    return _with_group_sizes(result, fields, metric)


def _survey_file(path: str, fields: Fields | None) -> _Findings:
    with open_records(path) as file:
        _check_columns(file.schema.names, fields)
        times, ids = _open_questions(file, fields)
        if times or ids:
            rows = _gather(file, times, ids, patient=fields is not None)
        else:
            rows = file.count_rows() if is_local(path) and not path.endswith(".gz") else None
        note = None
        if fields is not None and fields.time in times:
            if fault := times[fields.time].fault():
                raise UsageError(f"the time column {fields.time!r} {fault}")
            if reading := times[fields.time].note():
                note = f"{fields.time} {reading}"
    kinds = {field.name: "text" for field in file.schema if _is_text(field)}
    kinds |= {name: evidence.kind for name, evidence in ids.items()}
    origin = Origin(
        path,
        times={name: settled for name, e in times.items() if (settled := e.settled)},
        ids={name: kind for name, kind in kinds.items() if fields is None or name == fields.id},
    )
    return _Findings(origin, rows, note)


def _check_columns(names: list[str], fields: Fields | None) -> None:
    for name in RESERVED:
        if name in (fields.columns if fields else names):
            raise UsageError(f"the column name {name!r} is reserved")
    fault = column_fault(fields.columns if fields else [name for name in names if name], names)
    if fault is None:
        return
    for mark, word in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars")):
        if any(mark in name for name in names):
            raise UsageError(f"{fault}. Values must be separated by commas, not by {word}")
    if sum(map(bool, names)) == 1:
        raise UsageError(f"{fault}. The first line must be the header, with nothing above it")
    raise UsageError(fault)


def _is_text(field: pa.Field) -> bool:
    return field.type == pa.string() and not field.metadata


def _open_questions(
    file: RecordFile, fields: Fields | None
) -> tuple[dict[str, TimeEvidence], dict[str, IdEvidence]]:
    if fields is None:
        times = ids = distinct_names(file.schema)
    else:
        told = fields.time_unit or fields.time_format
        times = [fields.time] if fields.time and not told else []
        ids = [fields.id] if fields.id else []
    untyped = (pa.string(), pa.int32(), pa.int64(), pa.float64())
    return (
        {name: TimeEvidence() for name in times if file.schema.field(name).type in untyped},
        {name: IdEvidence() for name in ids if not file.typed},
    )


def _gather(
    file: RecordFile, times: dict[str, TimeEvidence], ids: dict[str, IdEvidence], patient: bool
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


def _with_group_sizes(result: Survey, fields: Fields, metric: Metric) -> Survey:
    sizes: Counter[str] = Counter()
    rows = 0
    for path, origin in result.files.items():
        for table in read_tables(path, origin, fields.columns, _COUNT_BYTES):
            sizes.update(count_groups(table, fields, metric))
            rows += table.num_rows
    return replace(result, rows=rows, group_sizes=dict(sorted(sizes.items())))


def _notes(found: dict[str, _Findings]) -> list[str]:
    """One line for each reading, however many files share it."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for path, findings in found.items():
        if findings.note:
            alike.setdefault(tuple(findings.origin.times.values()), []).append(path)
    return [f"{_some(paths)}: {found[paths[0]].note}" for paths in alike.values()]


def _some(paths: Sequence[str]) -> str:
    first = os.path.basename(paths[0])
    return first if len(paths) == 1 else f"{first} and {len(paths) - 1} more"
