"""Reads back the summaries that any version has written, in either format."""

import copy
import functools
import json
import os
from collections.abc import Iterator
from typing import Any, BinaryIO, get_origin

import fastavro

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.avro.container import read_blocks, read_header
from beam_fkc._formats.avro.summary import summary_from_avro, summary_schema
from beam_fkc._operator.record import (
    Default,
    IsoTime,
    SummaryRecord,
    alternatives,
    fields_of,
    item_record,
)

_AVRO_MAGIC, _PARQUET_MAGIC, _CSV_START = b"Obj\x01", b"PAR1", b"key,window_start,"


def read_summaries(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The summaries of one Avro or JSON Lines file, as `FairCenters` gave them.

    Older files get the fields that were added since: empty, False or None. A file
    that cannot be opened, or that holds anything but summaries, raises ValueError.
    """
    path = os.fspath(path)
    with _open(path) as file:
        start = file.read(len(_CSV_START))
        if start.startswith((_PARQUET_MAGIC, _CSV_START)):
            raise UsageError(
                f"{path} is a table, and not summaries: those are in the file of a run whose "
                "--output ends in .jsonl or .avro"
            )
        is_avro = start.startswith(_AVRO_MAGIC)
        file.seek(0)
        yield from _from_avro(file, path) if is_avro else _from_lines(file, path)


def _open(path: str) -> BinaryIO:
    try:
        if "://" not in path:
            return open(path, "rb")
        from apache_beam.io.filesystems import FileSystems  # Slow, and local files do without.

        return FileSystems.open(path)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"cannot read {path}: {cause}") from None


def _from_lines(file: BinaryIO, path: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(file, 1):
        if not line.strip():
            continue
        try:
            summary = json.loads(line)  # Unlike orjson, it keeps integers past 64 bits.
            _check(summary, SummaryRecord)
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path}, line {number} is not a summary: {error}") from None
        yield summary


def _check(value: Any, record: Any) -> None:
    """Raises ValueError unless `value` is such a record. Fills in the fields added since."""
    if not isinstance(value, dict):
        raise ValueError("an object was expected")
    for name, default, types, inner in _rules(record):
        if name not in value:
            if default is None:
                raise ValueError(f"{name} is missing")
            value[name] = copy.copy(default.value)
        if not isinstance(value[name], types):
            raise ValueError(f"{name} has the wrong type")
        if inner is not None:
            for item in value[name]:
                _check(item, inner)


@functools.cache
def _rules(record: Any) -> list[tuple[str, Default | None, tuple[Any, ...], Any]]:
    """For each field: its name, its default, the classes that JSON may give, its items' record."""
    return [
        (name, default, tuple(map(_json_class, alternatives(hint))), item_record(hint))
        for name, hint, _, default in fields_of(record)
    ]


def _json_class(hint: Any) -> Any:
    return {float: float | int, IsoTime: str}.get(hint) or get_origin(hint) or hint


def _from_avro(file: BinaryIO, path: str) -> Iterator[dict[str, Any]]:
    try:
        for datum in fastavro.reader(file, summary_schema()):
            yield summary_from_avro(datum)
    except fastavro.read.SchemaResolutionError:
        raise DataError(f"{path} holds Avro records that are not summaries") from None
    except MemoryError:
        _check_block_sizes(file, path)
        raise
    except Exception as error:  # The decoder and each codec have errors of their own.
        raise DataError(f"{path} is damaged or cut short: {error}") from None


def _check_block_sizes(file: BinaryIO, path: str) -> None:
    """fastavro asks for as much memory as a damaged size says."""
    file.seek(0)
    try:
        for _ in read_blocks(file, read_header(file)):
            pass
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
