"""Expand the patterns of a stream, such as `--features '*'`, once and before it starts.

Its records may differ, so a schema or the first lines speak for all of them. As on files, a pattern
leaves out the columns that are not numbers.
"""

import os
import select
import stat
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._hosts.places import STANDARD
from beam_fkc._records.fields import Fields
from beam_fkc._records.fitting import SAMPLE_ROWS, left_out_notes, unfit_columns
from beam_fkc._records.paths import leaves

_READ_BYTES, _MOST_BYTES = 1 << 16, 64 << 20
#: How long more lines are waited for, once the first has come.
_WAIT_SECONDS = 0.25


def expanded_by_types(fields: Fields, schema: pa.Schema) -> tuple[Fields, list[str]]:
    """Return the fields with their patterns expanded, and notes on what was left out.

    Text is left out, unless a pattern matches nothing else: then the numbers are sent as text.
    """
    names = leaves(schema)
    unfit = unfit_columns(fields, schema.empty_table(), names)
    texts = {each.name for each in schema if each.type == pa.string() and not each.metadata}
    for pattern in fields.features:
        taken = replace(fields, features=(pattern,)).expanded(names, unfit).features
        if not texts.issuperset(taken):
            unfit |= {n: "not numeric" for n in taken if n in texts and n not in fields.features}
    return fields.expanded(names, unfit), left_out_notes(unfit)


def expanded_by_lines(fields: Fields, data: bytes) -> tuple[Fields, list[str]]:
    """Do the same by a stream's first JSON lines, which are judged as a file of them would be."""
    from beam_fkc._formats.read.survey import expanded_by_file

    if not data.strip():
        raise UsageError(
            f"the pattern {fields.patterns[0]!r} needs the names of the columns, and the input "
            "has no line to take them from: list the columns"
        )
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder, "first.jsonl")
        whole, _, unfinished = data.lstrip().rpartition(b"\n")
        sample.write_bytes((whole or unfinished) + b"\n")
        try:
            return expanded_by_file(str(sample), fields)
        except (DataError, UsageError) as error:
            raise type(error)(str(error).replace(str(sample), "the first lines")) from None


def first_lines(source: str) -> bytes:
    """Read the first lines of a file, or wait for those of standard input."""
    if source == STANDARD:
        return _read_lines(sys.stdin.fileno())
    try:
        with open(source, "rb") as file:
            return _read_lines(file.fileno())
    except OSError as error:
        raise UsageError(f"cannot read {source}: {error.strerror}") from None


def _read_lines(descriptor: int) -> bytes:
    """Read one whole line, and as many more, up to a sample's, as come at once."""
    data, deadline = bytearray(), None
    is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
    while len(data) < _MOST_BYTES and (more := os.read(descriptor, _READ_BYTES)):
        data += more
        if b"\n" not in data.lstrip():
            continue
        deadline = deadline or time.monotonic() + _WAIT_SECONDS
        wait = max(0, deadline - time.monotonic())
        has_more = is_file or (os.name == "posix" and select.select([descriptor], [], [], wait)[0])
        if data.count(b"\n") >= SAMPLE_ROWS or not has_more:
            break
    return bytes(data)
