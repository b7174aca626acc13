"""JSON Lines output: UTF-8, one compact object a line."""

import json
from collections.abc import Iterable
from itertools import islice
from typing import Any, BinaryIO

import orjson

_LINES_PER_WRITE = 256


def encode_json(value: Any) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:  # An integer past 64 bits, or text that UTF-8 cannot hold.
        return json.dumps(value, separators=(",", ":")).encode()


def assemble_lines(rows: Iterable[bytes], file: BinaryIO) -> None:
    rows = iter(rows)
    while lines := list(islice(rows, _LINES_PER_WRITE)):
        file.write(b"\n".join([*lines, b""]))
