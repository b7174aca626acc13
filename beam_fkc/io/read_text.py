"""Text files: which reader takes one."""

import io

from beam_fkc.io.dialect import Dialect
from beam_fkc.io.read_csv import CsvFile


def open_text(path: str, stream: io.BufferedReader, dialect: Dialect | None = None) -> CsvFile:
    return CsvFile(stream, dialect)
