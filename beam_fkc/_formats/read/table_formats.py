"""Recognises the files of a table whose log, and not its folder, says which rows it holds."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from apache_beam.io.filesystem import BeamIOError
from apache_beam.io.filesystems import FileSystems

from beam_fkc._errors import UsageError
from beam_fkc._formats.paths import is_local

#: In an object store each look is a request, so only this many folders get one, from the top.
_MAX_REMOTE_FOLDERS = 16


class _TableFormat(NamedTuple):
    name: str
    marker: str  #: a pattern for the files of its log, from the table's folder
    data: str  #: a regular expression for the names of its files of rows
    export: str  #: writes the current rows as plain files


def _by_spark(source: str) -> str:
    return f"spark.read.format('{source}').load(TABLE).write.parquet('rows')"


_TYPED = r".*\.(parquet|avro|orc)"
_FORMATS = (
    _TableFormat(
        "a Delta Lake table",
        "_delta_log/*",
        r".*\.parquet",
        "polars.scan_delta(TABLE).sink_parquet('rows.parquet')",
    ),
    _TableFormat("an Iceberg table", "metadata/*.metadata.json*", _TYPED, _by_spark("iceberg")),
    _TableFormat("a Hudi table", ".hoodie/hoodie.properties*", _TYPED, _by_spark("hudi")),
    _TableFormat("a Paimon table", "snapshot/snapshot-[0-9]*", _TYPED, _by_spark("paimon")),
    _TableFormat(
        "the output of a Spark stream",
        "_spark_metadata/*",
        "part-.*",
        "spark.read.load(TABLE, format=...).write.parquet('rows')",
    ),
)


class LoggedTable(NamedTuple):
    folder: str
    format: _TableFormat
    files: list[str]  #: those of its files that were asked about

    def holds(self, path: str) -> bool:
        return bool(re.fullmatch(self.format.data, os.path.basename(path)))

    def is_log(self, path: str) -> bool:
        """Iceberg and Paimon keep Avro files of their own."""
        return os.path.relpath(path, self.folder).startswith(("metadata/", "manifest/"))

    def refusal(self) -> UsageError:
        return UsageError(
            f"{self.folder} is {self.format.name}: only its log tells which of the rows in its "
            "files count, and the log is not read. Export the current rows, as with "
            f"{self.format.export}, and give those"
        )

    def warning(self) -> str:
        return (
            f"warning: {self.folder} is {self.format.name}, and its log is not read: "
            "rows that it has deleted or replaced may be in the files that were named"
        )


def logged_tables(files: Sequence[str], listed: Sequence[str] = ()) -> Iterator[LoggedTable]:
    """The tables that any of `files` belong to. `listed` is what else was seen beside them."""
    by_folder: dict[str, list[str]] = {}
    for path in files:
        by_folder.setdefault(os.path.dirname(path), []).append(path)
    below: dict[str, list[str]] = {}
    for folder, paths in by_folder.items():
        for above in _upwards(folder):
            below.setdefault(above, []).extend(paths)
    remote = sorted((f for f in below if not is_local(f)), key=lambda f: (f.count("/"), "=" in f))
    unasked = set(remote[_MAX_REMOTE_FOLDERS:])
    for kind in _FORMATS:
        log = f"/{kind.marker.partition('/')[0]}/"
        hinted = {path.partition(log)[0] for path in (*files, *listed) if log in path}
        for folder, paths in below.items():
            table = LoggedTable(folder, kind, [])
            if folder in unasked and folder not in hinted:
                continue
            if any(map(table.holds, paths)) and _has(folder, kind.marker):
                yield table._replace(files=list(filter(table.holds, paths)))


def _upwards(folder: str) -> Iterator[str]:
    """The folder, and each one above it."""
    folder = os.path.realpath(folder) if is_local(folder) else folder
    while True:
        yield folder
        if (parent := os.path.dirname(folder)) == folder or parent.endswith(":"):
            return
        folder = parent


def _has(folder: str, marker: str) -> bool:
    if is_local(folder):
        return any(glob.iglob(marker, root_dir=folder))
    try:
        [result] = FileSystems.match([f"{folder}/{marker}"], [1])
    except (BeamIOError, OSError, ValueError):  # An account may not see above its own prefix.
        return False
    return bool(result.metadata_list)
