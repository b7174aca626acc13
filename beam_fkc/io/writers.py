"""The transforms that write what `FairCenters` puts out."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import apache_beam as beam

from beam_fkc._formats.rows.layout import RowLayout
from beam_fkc._formats.write.formats import reject_format, row_format, summary_format
from beam_fkc.io.whole_file import WriteWholeFile

_NUMBER = re.compile(r"[0-9]+")


class WriteSummaries(WriteWholeFile):
    """Writes bounded summaries to one `.jsonl` or `.avro` file, in order of (key, window).

    The file appears whole or not at all, on any file system that Beam knows, and only once each
    collection in `after` is complete. The result holds its path.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, after: Sequence[beam.PCollection] = ()
    ) -> None:
        super().__init__(path, _summary_order, *summary_format(path), after)


class _WriteRows(WriteWholeFile):
    """The command's `.csv` or `.parquet` file."""

    def __init__(self, path: str, layout: RowLayout, after: Sequence[beam.PCollection]) -> None:
        super().__init__(path, _summary_order, *row_format(path, layout, whole=True), after)


class WriteRejects(WriteWholeFile):
    """Writes bounded `rejected` or `late` records to one file, as `WriteSummaries` does.

    They are sorted by reason, with numbers compared as numbers: so by file and row, where known.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, _reject_order, *reject_format(path))


def _summary_order(summary: Mapping[str, Any]) -> str:
    # Without its "Z", a whole second sorts before that second's fractions.
    end = (summary["window_end"] or "").removesuffix("Z")
    key = (summary["key"] or "").replace("\0", "\0\1")  # So that no key holds the separator.
    time = (summary.get("position_time") or "").removesuffix("Z")  # A count may start afresh.
    return f"{key}\0\0{end}\0{time}\0{summary['position'] or 0:020}"


def _reject_order(reject: Mapping[str, Any]) -> str:
    return _NUMBER.sub(lambda number: number[0].zfill(20), reject["reason"])
