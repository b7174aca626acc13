"""Output of a stream as many files, each of which appears whole. It needs no shuffle or timer.

A bundle's rows are written before the bundle ends, so a checkpoint never covers a row that is not
yet in a file. A bundle that is retried writes its rows again.
"""

import os
from typing import Any

import apache_beam as beam

from beam_fkc._formats.write.atomic import Assemble, Encode, write_part
from beam_fkc._formats.write.formats import reject_format, summary_format

_FILE_BYTES = 64 << 20


class _WriteRolling(beam.PTransform):
    def __init__(self, path: str | os.PathLike[str], encode: Encode, assemble: Assemble) -> None:
        super().__init__()
        self._write = _WriteParts(os.fspath(path), encode, assemble)

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        return elements | "Write" >> beam.ParDo(self._write).with_output_types(bytes)


class WriteRollingSummaries(_WriteRolling):
    """Writes summaries, bounded or not, to `.jsonl` or `.avro` files that are named after `path`.

    Each bundle that has a summary gives one file, which can be read as soon as it appears.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, *summary_format(path))


class WriteRollingRejects(_WriteRolling):
    """The same for `rejected` or `late` records."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, *reject_format(path))


class _WriteParts(beam.DoFn):
    def __init__(self, path: str, encode: Encode, assemble: Assemble) -> None:
        self._path, self._encode, self._assemble = path, encode, assemble

    def start_bundle(self) -> None:
        self._rows: list[bytes] = []
        self._bytes = 0

    def process(self, element: Any) -> None:
        self._rows.append(self._encode(element))
        self._bytes += len(self._rows[-1])
        if self._bytes >= _FILE_BYTES:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._rows:
            write_part(self._path, self._assemble, self._rows)
        self.start_bundle()
