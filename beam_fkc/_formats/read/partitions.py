"""Columns that the names of a file's folders give, as in `region=EU/year=2024/part-0.parquet`."""

import os
from collections.abc import Iterable
from urllib.parse import unquote

from beam_fkc._formats.paths import is_local
from beam_fkc._records.source_info import RESERVED, fold_name

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(path: str, own_columns: Iterable[str]) -> dict[str, str | None]:
    """A column that the file has itself wins, and so does the inner of two folders."""
    names = os.path.normpath(path).split(os.sep) if is_local(path) else path.split("/")
    values: dict[str, str | None] = {}
    for folder in names[:-1]:
        name, equals, value = folder.partition("=")
        if name and equals:
            values[_text(name)] = None if value == _NULL else _text(value)
    taken = {*map(fold_name, own_columns), *RESERVED} if values else ()
    return {name: value for name, value in values.items() if fold_name(name) not in taken}


def _text(escaped: str) -> str:
    return unquote(os.fsencode(escaped).decode(errors="replace"))
