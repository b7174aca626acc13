"""Chooses the reader of a text file."""

import io
import re

from beam_fkc._formats.dialect import Dialect
from beam_fkc._formats.read.text.csv_file import CsvFile
from beam_fkc._formats.read.text.json_file import JsonFile

_JSON_NAMES = (".jsonl", ".ndjson", ".json")
# Past any byte-order mark, and with the zero bytes of UTF-16 left out.
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xfe\xff]*\s*(?:(?:\[\s*)?\{\s*["}]|\[\s*\[\s*[-\d"])')


def open_text(
    name: str, stream: io.BufferedReader, dialect: Dialect | None = None
) -> CsvFile | JsonFile:
    """JSON is detected by its start or, in case the first line is bad, by its name."""
    start = stream.peek(256)[:256].replace(b"\0", b"")
    if _JSON_START.match(start) or name.endswith(_JSON_NAMES):
        return JsonFile(stream, dialect)
    return CsvFile(stream, dialect)
