"""Checks Avro data against its schema, before fastavro decodes it.

fastavro trusts its input: it reads a negative index from the end of a union or an enum, makes as
many empty items as an array declares, and follows a recursive record until the stack overflows.
"""

from typing import Any

from beam_fkc._formats.avro.schema import WriterSchema
from beam_fkc._formats.nested import MAX_NESTING

#: The items of arrays that a block or message may declare, beyond one for each of its bytes.
MAX_EMPTY_ITEMS = 1 << 16

SCHEMA_MISMATCH = "it does not fit its schema"
_TRUNCATED = "it ends too soon for its schema"
_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}


def check_datums(writer_schema: WriterSchema, data: bytes, rows: int) -> None:
    """Raises ValueError unless `data` is exactly `rows` records."""
    cursor = _Cursor(data, writer_schema.recursive)
    for _ in range(rows):
        cursor.skip(writer_schema.record, 0)
    if left := len(data) - cursor.offset:
        raise ValueError(f"its schema leaves {left} of its bytes over")


class _Cursor:
    def __init__(self, data: bytes, recursive: dict[str, Any]) -> None:
        self.offset = 0
        self._data, self._recursive = data, recursive
        self._items_left = len(data) + MAX_EMPTY_ITEMS

    def skip(self, avro: Any, depth: int) -> None:
        if type(avro) is list:
            avro = avro[self._index(len(avro))]
        if type(avro) is str:
            avro = self._recursive[avro]
        if depth > MAX_NESTING:
            raise ValueError(f"it nests deeper than {MAX_NESTING} levels, which is the limit")
        kind = avro["type"]
        if kind in _WIDTHS:
            self._advance(_WIDTHS[kind])
        elif kind in ("int", "long"):
            if self._long().bit_length() > (32 if kind == "int" else 64):
                raise ValueError(SCHEMA_MISMATCH)
        elif kind in ("string", "bytes"):
            self._advance(self._long())
        elif kind == "record":
            for field in avro["fields"]:
                self.skip(field["type"], depth + 1)
        elif kind == "enum":
            self._index(len(avro["symbols"]))
        elif kind == "fixed":
            self._advance(avro["size"])
        else:
            self._skip_items(avro, depth + 1)

    def _skip_items(self, avro: Any, depth: int) -> None:
        while count := self._long():
            if count < 0:
                self._long()  # the items' size in bytes
            self._items_left -= abs(count)
            if self._items_left < 0:
                raise ValueError(f"it declares {abs(count):,} items in {len(self._data):,} bytes")
            for _ in range(abs(count)):
                if "values" in avro:
                    self._advance(self._long())
                self.skip(avro["values"] if "values" in avro else avro["items"], depth)

    def _advance(self, size: int) -> None:
        self.offset += size
        if size < 0 or self.offset > len(self._data):
            raise ValueError(SCHEMA_MISMATCH if size < 0 else _TRUNCATED)

    def _index(self, size: int) -> int:
        if not 0 <= (index := self._long()) < size:
            raise ValueError(SCHEMA_MISMATCH)
        return index

    def _long(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            if self.offset >= len(self._data):
                raise ValueError(_TRUNCATED)
            byte = self._data[self.offset]
            self.offset += 1
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return (value >> 1) ^ -(value & 1)
        raise ValueError(SCHEMA_MISMATCH)
