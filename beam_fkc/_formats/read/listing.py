"""Finds the files that paths, folders and glob patterns stand for.

What lies beside data and is not data is skipped, unless it is named, and that is told. The files of
a table such as Delta Lake's are refused: only its log says which of their rows still count.
"""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from beam_fkc._errors import UsageError
from beam_fkc._formats.read.content import HIDDEN_PREFIXES, is_hidden, is_stranger, open_content
from beam_fkc._formats.storage import is_local, matching_files

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_MAX_LISTED = 5
#: A file that is no larger, compressed or not, is opened to see if it holds anything.
_TINY_BYTES = 128
#: What writers make of no rows and no columns.
_NOTHING = re.compile(rb'(\xef\xbb\xbf)?\s*(""|\[\s*\])?\s*')
#: Why a file may be skipped.
_HIDDEN, _STRANGER, _EMPTY = "hidden or not data", "not data", "empty"
#: In an object store each look is a request, so only this many folders get one, from the top.
_MAX_REMOTE_FOLDERS = 16


class Listing(NamedTuple):
    """Holds the files to read, and those that were skipped."""

    files: list[str]  #: each once, sorted, so that ids do not depend on how they were named
    skipped: list[str]
    notes: list[str]  #: what was skipped, as lines to print


def list_files(paths: Paths) -> Listing:
    """List the data files that paths stand for, or raise `UsageError` if a path has none."""
    items = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not (given := [os.fspath(item) for item in items]):
        raise UsageError("no input file was given")
    entries = [entry for pattern in given for entry in _expand(pattern)]
    found = {_identity(each.path): each for each in entries if not each.skipped_as}
    skipped = {each.path: each.skipped_as for each in entries if _identity(each.path) not in found}
    files = [found[identity].path for identity in sorted(found)]
    _check_not_logged(files, list(skipped))
    empty = {each.path for each in found.values() if _is_empty(each)}
    if len(empty) < len(files):  # If all are empty, the reader says so.
        files = [path for path in files if path not in empty]
        skipped |= dict.fromkeys(empty, _EMPTY)
    notes = [
        f"skipped as {cause}: {_brief_list(alike)}"
        for cause in (_HIDDEN, _STRANGER, _EMPTY)
        if (alike := [path for path in skipped if skipped[path] == cause])
    ]
    return Listing(files, sorted(skipped), notes)


def find_files(paths: Paths) -> list[str]:
    """Return only the files of `list_files`."""
    return list_files(paths).files


def notes_by_file(notes: Mapping[str, Mapping[Any, str]]) -> list[str]:
    """Return a line for each subject of the files' notes, however many files share it."""
    paths_by_subject: dict[Any, list[str]] = {}
    for path, own in notes.items():
        for subject in own:
            paths_by_subject.setdefault(subject, []).append(path)
    lines = []
    for subject, (first, *others) in paths_by_subject.items():
        more = f" and {len(others)} more" if others else ""
        lines.append(f"{os.path.basename(first)}{more}: {notes[first][subject]}")
    return lines


class _Entry(NamedTuple):
    path: str
    size: int
    skipped_as: str | None = None


def _expand(pattern: str) -> list[_Entry]:
    """List what one path or pattern stands for, skipped files too."""
    try:
        if is_local(pattern) and os.path.exists(pattern):
            if not (entries := list(_walk(pattern, frozenset()))):
                raise UsageError(f"{pattern} is a directory with no files")
        else:
            entries = _match(pattern)
    except UsageError:
        raise
    except (OSError, ValueError) as error:
        raise UsageError(f"{pattern} cannot be listed: {error}") from None
    if all(each.skipped_as for each in entries):
        skipped = [each.path for each in entries]
        but = f", but for these, which are skipped unless named: {_brief_list(skipped)}"
        raise UsageError(f"{pattern}: no such file{but if skipped else ''}")
    return entries


def _walk(path: str, ancestors: frozenset[str]) -> Iterator[_Entry]:
    """List each file under a local path. `ancestors` keeps a link from leading in a circle."""
    if os.path.isfile(path):
        stranger = ancestors and is_stranger(os.path.basename(path))
        yield _Entry(path, os.path.getsize(path), _STRANGER if stranger else None)
    elif not os.path.exists(path):
        raise UsageError(f"{path} is a link to nothing")
    elif not os.path.isdir(path):
        raise UsageError(f"{path} is a pipe or a device: save its content to a file first")
    elif (real := os.path.realpath(path)) not in ancestors:
        for name in os.listdir(path):
            if is_hidden(name):
                yield _Entry(os.path.join(path, name), 0, _HIDDEN)
            else:
                yield from _walk(os.path.join(path, name), ancestors | {real})


def _match(pattern: str) -> list[_Entry]:
    if is_local(pattern) and not os.path.dirname(pattern):
        pattern = os.path.join(".", pattern)
    sizes = _matches(pattern)
    if not sizes and not is_local(pattern):  # in an object store, a directory is only a prefix
        sizes = _matches(pattern := pattern.rstrip("/") + "/**")
    return [_Entry(path, size, _why_skipped(path, pattern)) for path, size in sizes.items()]


def _matches(pattern: str) -> dict[str, int]:
    if pattern.endswith("/") and not is_local(pattern):
        return {}
    return {path: size for path, size in matching_files(pattern).items() if not path.endswith("/")}


def _why_skipped(path: str, pattern: str) -> str | None:
    """Say why a match is skipped, if a wildcard matched a kind of file that was not asked for."""
    wildcard = re.search(r"[^/]*[*?\[]", pattern)
    if wildcard is None:
        return None
    asked = pattern[wildcard.start() :].split("/")
    prefixes = tuple(p for p in HIDDEN_PREFIXES if not any(part.startswith(p) for part in asked))
    names = path[wildcard.start() :].split("/")
    if any(is_hidden(name, prefixes) or name.endswith("_$folder$") for name in names):
        return _HIDDEN
    return _STRANGER if is_stranger(names[-1]) and not is_stranger(asked[-1]) else None


def _is_empty(entry: _Entry) -> bool:
    if not 0 < entry.size <= _TINY_BYTES:
        return not entry.size
    try:
        with ExitStack() as stack:
            start = open_content(entry.path, stack).stream.read(_TINY_BYTES)
    except (OSError, ValueError):  # The reader names the fault.
        return False
    return len(start) < _TINY_BYTES and bool(_NOTHING.fullmatch(start))


def _identity(path: str) -> str:
    return os.path.abspath(path) if is_local(path) else path


def _brief_list(paths: list[str]) -> str:
    more = f" and {len(paths) - _MAX_LISTED:,} more" if len(paths) > _MAX_LISTED else ""
    return ", ".join(sorted(paths)[:_MAX_LISTED]) + more


# Tables whose log, and not their folder, says which rows they hold.


class _TableFormat(NamedTuple):
    name: str
    marker: str  #: a pattern for the files of its log, from the table's folder
    data: str  #: a regular expression for the names of its files of rows
    export: str  #: writes the current rows as plain files


def _by_spark(source: str) -> str:
    return f"spark.read.format('{source}').load(TABLE).write.parquet('rows')"


_TYPED = r".*\.(parquet|avro|orc)"
_TABLE_FORMATS = (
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


def _check_not_logged(files: Sequence[str], listed: Sequence[str]) -> None:
    """Refuse any file of rows of a logged table. `listed` is what else was seen beside them."""
    by_folder: dict[str, list[str]] = {}
    for path in files:
        target = os.path.realpath(path) if is_local(path) and os.path.islink(path) else path
        by_folder.setdefault(os.path.dirname(target), []).append(os.path.basename(target))
    below: dict[str, list[str]] = {}
    for folder, names in by_folder.items():
        for above in _upwards(folder):
            below.setdefault(above, []).extend(names)
    remote = sorted((f for f in below if not is_local(f)), key=lambda f: (f.count("/"), "=" in f))
    unasked = set(remote[_MAX_REMOTE_FOLDERS:])
    for kind in _TABLE_FORMATS:
        log = f"/{kind.marker.partition('/')[0]}/"
        hinted = {path.partition(log)[0] for path in (*files, *listed) if log in path}
        is_rows = re.compile(kind.data).fullmatch
        for folder, names in below.items():
            if folder in unasked and folder not in hinted:
                continue
            if any(map(is_rows, names)) and _has_log(folder, kind.marker):
                raise UsageError(
                    f"{folder} is {kind.name}: only its log tells which of the rows in its files "
                    f"count, and the log is not read. Export the current rows to another folder, "
                    f"as with {kind.export}, and give those"
                )


def _upwards(folder: str) -> Iterator[str]:
    """Give the folder, and then each one above it."""
    folder = os.path.realpath(folder) if is_local(folder) else folder
    while True:
        yield folder
        if (parent := os.path.dirname(folder)) == folder or parent.endswith(":"):
            return
        folder = parent


def _has_log(folder: str, marker: str) -> bool:
    if is_local(folder):
        return any(glob.iglob(marker, root_dir=folder))
    try:
        return bool(matching_files(f"{folder}/{marker}", limit=1))
    except (OSError, ValueError):  # An account may not see above its own prefix.
        return False
