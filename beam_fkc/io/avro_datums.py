"""Many bare Avro datums of one schema, decoded at once and yet each on its own merits.

Datums carry no length, so one with bytes missing or left over would shift all that follow it. A
random number is therefore put after each, and read back as one more field: if every row ends with
it, every datum ended where its message did. If not, the batch is split until the culprits remain.
"""

import io
import json
import random
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fastavro.schema import to_parsing_canonical_form

from beam_fkc.io.avro_container import Block
from beam_fkc.io.read_avro import arrow_field, decode_by_columns, plain_record
from beam_fkc.records.json_text import to_json
from beam_fkc.records.origin import JSON_COLUMN

_END = "beam_fkc_end_of_datum"
_PARTS = 8
_PROBE_BYTES = 1 << 16


class DatumDecoder:
    """Decodes the fields among `names` that the record has; with None, all of them."""

    def __init__(self, record: dict[str, Any], names: Sequence[str] | None) -> None:
        every = [arrow_field(field) for field in record["fields"]]
        wanted = [field for field in every if names is None or field.name in names]
        lacking = names is not None and len(wanted) < len(names)
        # Where a column is missing, the reject is to list those that are there.
        self.schema = pa.schema(every if lacking else wanted)
        self._as_json = [field.name for field in self.schema if field.metadata == JSON_COLUMN]
        self._parsed = fastavro.parse_schema(plain_record(record, self._as_json))
        self._marked = record | {"fields": [*record["fields"], {"name": _END, "type": "double"}]}
        self._end = random.SystemRandom().random()
        self._decode = self._by_columns if self._suits_columns() else self._by_rows

    def decode(self, datums: pa.Array) -> tuple[pa.Table, list[int]]:
        """The sound datums as a table, in order, and the places of the others."""
        bad: list[int] = []
        tables = list(self._sift(datums, 0, bad))
        return pa.concat_tables(tables) if tables else self.schema.empty_table(), bad

    def fault(self, datum: bytes) -> str | None:
        """Why these bytes are not one whole datum, if that can be told."""
        try:
            self._read(datum)
        except ValueError as error:
            return str(error)
        return None

    def _sift(self, datums: pa.Array, start: int, bad: list[int]) -> Iterator[pa.Table]:
        if not len(datums):
            return
        if (table := self._decode(datums)) is not None:
            yield table
        elif len(datums) == 1:
            bad.append(start)
        else:
            step = -(-len(datums) // _PARTS)
            for first in range(0, len(datums), step):
                yield from self._sift(datums[first : first + step], start + first, bad)

    def _by_columns(self, datums: pa.Array) -> pa.Table | None:
        end, nothing = (pa.scalar(b, datums.type) for b in (struct.pack("<d", self._end), b""))
        marked = pc.binary_join_element_wise(datums, end, nothing)
        _, offsets, data = marked.buffers()
        size = int(np.frombuffer(offsets, np.int64, len(marked) + 1)[-1])
        block = Block(len(datums), data[:size].to_pybytes())
        schema = self.schema.append(pa.field(_END, pa.float64()))
        table = decode_by_columns(self._marked, [block], schema)
        if table is None or not (table[_END].to_numpy() == self._end).all():
            return None
        return table.drop_columns(_END)

    def _by_rows(self, datums: pa.Array) -> pa.Table | None:
        try:
            rows = [self._read(datum) for datum in datums.to_pylist()]
            columns = {name: [row[name] for row in rows] for name in self.schema.names}
            for name in self._as_json:
                columns[name] = [None if v is None else to_json(v) for v in columns[name]]
            return pa.table(columns, self.schema)
        except (ValueError, OverflowError, pa.ArrowException):
            return None

    def _read(self, datum: bytes) -> Any:
        stream = io.BytesIO(datum)
        try:
            row = fastavro.schemaless_reader(stream, self._parsed)
        except EOFError:
            raise ValueError("it ends too soon for its schema") from None
        except Exception:  # fastavro raises many kinds, with no common base
            raise ValueError("it does not fit its schema") from None
        if left := len(datum) - stream.tell():
            raise ValueError(f"its schema leaves {left} of its bytes over")
        return row

    def _suits_columns(self) -> bool:
        """Settled by the schema alone, on a datum of zeros, so that no batch decides it."""
        zeros = io.BytesIO(bytes(_PROBE_BYTES))
        try:
            fastavro.schemaless_reader(zeros, fastavro.parse_schema(self._bare()))
        except (EOFError, RecursionError):
            return False
        return self._by_columns(pa.array([bytes(zeros.tell())], pa.large_binary())) is not None

    def _bare(self) -> Any:
        """Without logical types, since zeros make no UUID."""
        return json.loads(to_parsing_canonical_form(self._parsed))
